//! A service provider with all that an operator looks at.

use base64::{Engine, prelude::BASE64_STANDARD};
use rcgen::date_time_ymd;

use crate::harness::{Authority, saml::MD};

/// The parts of its metadata that tests change. They are put into the XML as they are.
pub struct Portrait {
    pub id: String,
    pub name: String,
    pub location: String,
    /// In base64. It ends with the year 2030.
    pub certificate: String,
}

impl Portrait {
    pub fn new(id: &str) -> Self {
        let identity = Authority::new().issue_with("a.example", |parameters| {
            parameters.not_after = date_time_ymd(2031, 1, 1);
        });
        Self {
            id: id.into(),
            name: "Wiki".into(),
            location: "https://a.example/acs".into(),
            certificate: BASE64_STANDARD.encode(identity.certificate.der()),
        }
    }

    pub fn xml(&self) -> String {
        let Self {
            id,
            name,
            location,
            certificate,
        } = self;
        format!(
            "<EntityDescriptor xmlns='{MD}' entityID='{id}'>\
             <SPSSODescriptor protocolSupportEnumeration='urn:oasis:names:tc:SAML:2.0:protocol'>\
             <Extensions><ui:UIInfo xmlns:ui='urn:oasis:names:tc:SAML:metadata:ui'>\
             <ui:DisplayName xml:lang='en'>{name}</ui:DisplayName></ui:UIInfo></Extensions>\
             <KeyDescriptor use='signing'><KeyInfo xmlns='http://www.w3.org/2000/09/xmldsig#'>\
             <X509Data><X509Certificate>{certificate}</X509Certificate></X509Data>\
             </KeyInfo></KeyDescriptor>\
             <AssertionConsumerService index='1' Location='{location}' \
             Binding='urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST'/>\
             </SPSSODescriptor></EntityDescriptor>"
        )
    }
}
