//! What each element may hold, after "Metadata for SAML 2.0" (section 2) and its extensions for user
//! interfaces, registration, entity attributes and discovery.

use std::fmt;

use super::values::Kind::{self, *};
use crate::mdq::xml::Vocabulary::{
    self, Assertion, Discovery, EntityAttributes, Metadata, Registration, Signature, Ui,
};

/// These lists come in groups, so that models can share them.
type Children = &'static [&'static [Particle]];
type Attributes = &'static [&'static [Attribute]];

/// The rules for one element.
pub struct Model {
    pub content: Content,
    pub attributes: Attributes,
    /// Whether it may also have attributes of other namespaces.
    pub is_open: bool,
}

/// What may stand between an element's tags.
#[derive(Clone, Copy)]
pub enum Content {
    Text(Kind),
    Elements(Children),
    /// Elements, with any text between them.
    Mixed(Children),
    Anything,
}

/// One place in a sequence of children.
pub struct Particle {
    vocabulary: Vocabulary,
    /// The local names that may stand there, with `|` between them.
    names: &'static str,
    /// Whether any element of another namespace than its parent's may too.
    takes_foreign: bool,
    pub is_required: bool,
    pub repeats: bool,
}

/// An attribute that an element may have.
pub struct Attribute {
    pub name: &'static str,
    pub kind: Kind,
    pub is_required: bool,
}

const AFFILIATION: &str = "AffiliationDescriptor";
const FOREIGN: Particle = many("").or_foreign();
const HEAD: &[Particle] = &[optional("Signature").of(Signature), optional("Extensions")];
const PEOPLE: &[Particle] = &[optional("Organization"), many("ContactPerson")];
const KEYS: &[Particle] = &[many("KeyDescriptor")];
const SSO: &[Particle] = &[
    many("ArtifactResolutionService"),
    many("SingleLogoutService"),
    many("ManageNameIDService"),
    many("NameIDFormat"),
];
const QUERIES: &[Particle] = &[many("AssertionIDRequestService"), many("NameIDFormat")];
const ATTRIBUTES: &[Particle] = &[many("AttributeProfile"), many("Attribute").of(Assertion)];
const VALUES: &[Particle] = &[many("AttributeValue").of(Assertion)];

const DATED: &[Attribute] = &[
    may("ID", Id),
    may("validUntil", DateTime),
    may("cacheDuration", Duration),
];
const ROLE: &[Attribute] = &[
    must("protocolSupportEnumeration", Uris),
    may("errorURL", Uri),
];
const ENDPOINT: &[Attribute] = &[
    must("Binding", Uri),
    must("Location", Uri),
    may("ResponseLocation", Uri),
];
const INDEXED: &[Attribute] = &[must("index", UnsignedShort), may("isDefault", Boolean)];
const LOCALIZED: &[Attribute] = &[must("xml:lang", Language)];
const NAMED: &[Attribute] = &[
    must("Name", Text),
    may("NameFormat", Uri),
    may("FriendlyName", Text),
];
const PUBLISHED: &[Attribute] = &[
    must("publisher", Text),
    may("creationInstant", DateTime),
    may("publicationId", Text),
];

/// None for an element that is not known.
pub fn model((vocabulary, name): (Vocabulary, &str)) -> Option<&'static Model> {
    Some(match (vocabulary, name) {
        (Metadata, "EntityDescriptor") => &ENTITY,
        (Metadata, "Extensions") => &EXTENSIONS,
        (Metadata, AFFILIATION) => &AFFILIATES,
        (Metadata, "KeyDescriptor") => &KEY,
        (Metadata, "EncryptionMethod") => &ENCRYPTION_METHOD,
        (Metadata, "Organization") => &ORGANIZATION,
        (Metadata, "ContactPerson") => &CONTACT,
        (Metadata, "AdditionalMetadataLocation") => &METADATA_LOCATION,
        (Metadata, "AttributeConsumingService") => &CONSUMING_SERVICE,
        (Metadata, "RequestedAttribute") => &REQUESTED_ATTRIBUTE,
        (Metadata, "AssertionConsumerService" | "ArtifactResolutionService") => &INDEXED_ENDPOINT,
        (Metadata, "SingleSignOnService" | "SingleLogoutService" | "ManageNameIDService") => {
            &PLAIN_ENDPOINT
        }
        (Metadata, "NameIDMappingService" | "AssertionIDRequestService") => &PLAIN_ENDPOINT,
        (Metadata, "AuthnQueryService" | "AuthzService" | "AttributeService") => &PLAIN_ENDPOINT,
        (Metadata, "OrganizationName" | "OrganizationDisplayName") => &LOCALIZED_TEXT,
        (Metadata, "ServiceName" | "ServiceDescription") => &LOCALIZED_TEXT,
        (Metadata, "OrganizationURL") => &LOCALIZED_URI,
        (Metadata, "Company" | "GivenName" | "SurName" | "TelephoneNumber") => &TEXT,
        (Metadata, "EmailAddress" | "NameIDFormat" | "AttributeProfile" | "AffiliateMember") => {
            &URI
        }
        (Metadata, _) => return role(name),
        (Ui, "UIInfo") => &UI_INFO,
        (Ui, "DiscoHints") => &HINTS,
        (Ui, "Logo") => &LOGO,
        (Ui, "DisplayName" | "Description" | "Keywords") => &LOCALIZED_TEXT,
        (Ui, "InformationURL" | "PrivacyStatementURL") => &LOCALIZED_URI,
        (Ui, "IPHint" | "DomainHint") => &TEXT,
        (Ui, "GeolocationHint") => &URI,
        (Registration, "RegistrationInfo") => &REGISTRATION_INFO,
        (Registration, "PublicationInfo") => &PUBLICATION_INFO,
        (Registration, "PublicationPath") => &PUBLICATION_PATH,
        (Registration, "Publication") => &PUBLICATION,
        (Registration, "RegistrationPolicy" | "UsagePolicy") => &LOCALIZED_URI,
        (EntityAttributes, "EntityAttributes") => &ENTITY_ATTRIBUTES,
        (Discovery, "DiscoveryResponse") => &INDEXED_ENDPOINT,
        (Assertion, "Attribute") => &ATTRIBUTE,
        (Signature, "KeyInfo") => &KEY_INFO,
        (Signature, "KeyValue") => &KEY_VALUE,
        (Signature, "X509Data") => &X509_DATA,
        (Signature, "X509IssuerSerial") => &ISSUER_SERIAL,
        (Signature, "X509Certificate") => &CERTIFICATE,
        _ => return None,
    })
}

/// The model of a role that SAML defines.
pub fn role(name: &str) -> Option<&'static Model> {
    Some(match name {
        "IDPSSODescriptor" => &IDP,
        "SPSSODescriptor" => &SP,
        "AuthnAuthorityDescriptor" => &AUTHN_AUTHORITY,
        "PDPDescriptor" => &PDP,
        "AttributeAuthorityDescriptor" => &ATTRIBUTE_AUTHORITY,
        _ => return None,
    })
}

/// The model of an element whose `xsi:type` is the metadata type with this name, if that type extends
/// the element's own.
pub fn derived(element: (Vocabulary, &str), type_name: &str) -> Option<&'static Model> {
    let own = model(element)?;
    let is_endpoint = own
        .attributes
        .iter()
        .copied()
        .flatten()
        .any(|each| each.name == "Binding");
    Some(match (type_name, own.content) {
        ("IndexedEndpoint", _) if is_endpoint => &INDEXED_ENDPOINT,
        ("RequestedAttribute", _) if element == (Assertion, "Attribute") => &REQUESTED_ATTRIBUTE,
        ("localizedName", Content::Text(Text)) => &LOCALIZED_TEXT,
        ("localizedURI", Content::Text(Uri)) => &LOCALIZED_URI,
        _ => return None,
    })
}

/// An entity has roles, or else one affiliation.
pub fn may_follow(first: &str, next: &str) -> bool {
    first != AFFILIATION && next != AFFILIATION
}

const ROLES: &str = "IDPSSODescriptor|SPSSODescriptor|AttributeAuthorityDescriptor|\
    AuthnAuthorityDescriptor|PDPDescriptor|RoleDescriptor|AffiliationDescriptor";

const ENTITY: Model = open(
    &[
        HEAD,
        &[some(ROLES)],
        PEOPLE,
        &[many("AdditionalMetadataLocation")],
    ],
    &[&[must("entityID", EntityId)], DATED],
);
const EXTENSIONS: Model = closed(&[&[some("").or_foreign()]], &[]);
const IDP: Model = open(
    &[
        HEAD,
        KEYS,
        PEOPLE,
        SSO,
        &[
            some("SingleSignOnService"),
            many("NameIDMappingService"),
            many("AssertionIDRequestService"),
        ],
        ATTRIBUTES,
    ],
    &[DATED, ROLE, &[may("WantAuthnRequestsSigned", Boolean)]],
);
const SP: Model = open(
    &[
        HEAD,
        KEYS,
        PEOPLE,
        SSO,
        &[
            some("AssertionConsumerService"),
            many("AttributeConsumingService"),
        ],
    ],
    &[
        DATED,
        ROLE,
        &[
            may("AuthnRequestsSigned", Boolean),
            may("WantAssertionsSigned", Boolean),
        ],
    ],
);
const AUTHN_AUTHORITY: Model = open(
    &[HEAD, KEYS, PEOPLE, &[some("AuthnQueryService")], QUERIES],
    &[DATED, ROLE],
);
const PDP: Model = open(
    &[HEAD, KEYS, PEOPLE, &[some("AuthzService")], QUERIES],
    &[DATED, ROLE],
);
const ATTRIBUTE_AUTHORITY: Model = open(
    &[
        HEAD,
        KEYS,
        PEOPLE,
        &[some("AttributeService")],
        QUERIES,
        ATTRIBUTES,
    ],
    &[DATED, ROLE],
);
const AFFILIATES: Model = open(
    &[HEAD, &[some("AffiliateMember")], KEYS],
    &[&[must("affiliationOwnerID", EntityId)], DATED],
);
const KEY: Model = closed(
    &[&[one("KeyInfo").of(Signature), many("EncryptionMethod")]],
    &[&[may("use", OneOf(&["signing", "encryption"]))]],
);
const ENCRYPTION_METHOD: Model = Model {
    content: Content::Anything,
    ..closed(&[], &[&[must("Algorithm", Uri)]])
};
const ORGANIZATION: Model = open(
    &[&[
        optional("Extensions"),
        some("OrganizationName"),
        some("OrganizationDisplayName"),
        some("OrganizationURL"),
    ]],
    &[],
);
const CONTACT_TYPES: Kind = OneOf(&["technical", "support", "administrative", "billing", "other"]);
const CONTACT: Model = open(
    &[&[
        optional("Extensions"),
        optional("Company"),
        optional("GivenName"),
        optional("SurName"),
        many("EmailAddress"),
        many("TelephoneNumber"),
    ]],
    &[&[must("contactType", CONTACT_TYPES)]],
);
const METADATA_LOCATION: Model = text(Uri, &[&[must("namespace", Uri)]]);
const CONSUMING_SERVICE: Model = closed(
    &[&[
        some("ServiceName"),
        many("ServiceDescription"),
        some("RequestedAttribute"),
    ]],
    &[INDEXED],
);
const REQUESTED_ATTRIBUTE: Model = open(&[VALUES], &[NAMED, &[may("isRequired", Boolean)]]);
const PLAIN_ENDPOINT: Model = open(&[&[FOREIGN]], &[ENDPOINT]);
const INDEXED_ENDPOINT: Model = open(&[&[FOREIGN]], &[ENDPOINT, INDEXED]);
const TEXT: Model = text(Text, &[]);
const URI: Model = text(Uri, &[]);
const LOCALIZED_TEXT: Model = text(Text, &[LOCALIZED]);
const LOCALIZED_URI: Model = text(Uri, &[LOCALIZED]);

const UI_PARTS: &str = "DisplayName|Description|Keywords|Logo|InformationURL|PrivacyStatementURL";
const UI_INFO: Model = closed(&[&[many(UI_PARTS).of(Ui).or_foreign()]], &[]);
const HINTS: Model = closed(
    &[&[many("IPHint|DomainHint|GeolocationHint")
        .of(Ui)
        .or_foreign()]],
    &[],
);
const LOGO: Model = text(
    Uri,
    &[&[
        must("height", PositiveInteger),
        must("width", PositiveInteger),
        may("xml:lang", Language),
    ]],
);

// The schema wants the policies first, but libxml2 takes them in any place.
const REGISTRATION_INFO: Model = open(
    &[&[many("RegistrationPolicy").of(Registration).or_foreign()]],
    &[&[
        must("registrationAuthority", Text),
        may("registrationInstant", DateTime),
    ]],
);
const PUBLICATION_INFO: Model = open(
    &[&[many("UsagePolicy").of(Registration).or_foreign()]],
    &[PUBLISHED],
);
const PUBLICATION_PATH: Model = closed(&[&[many("Publication").of(Registration)]], &[]);
const PUBLICATION: Model = closed(&[], &[PUBLISHED]);

const ENTITY_ATTRIBUTES: Model = closed(&[&[some("Attribute|Assertion").of(Assertion)]], &[]);
const ATTRIBUTE: Model = open(&[VALUES], &[NAMED]);

const KEY_FORMS: &str = "X509Data|KeyName|KeyValue|RetrievalMethod|PGPData|SPKIData|MgmtData";
const X509_PARTS: &str = "X509Certificate|X509SubjectName|X509IssuerSerial|X509SKI|X509CRL";
const KEY_INFO: Model = mixed(
    &[&[some(KEY_FORMS).of(Signature).or_foreign()]],
    &[&[may("Id", Id)]],
);
const X509_DATA: Model = closed(&[&[some(X509_PARTS).of(Signature).or_foreign()]], &[]);
const KEY_VALUE: Model = mixed(
    &[&[one("RSAKeyValue|DSAKeyValue").of(Signature).or_foreign()]],
    &[],
);
const ISSUER_SERIAL: Model = closed(
    &[&[
        one("X509IssuerName").of(Signature),
        one("X509SerialNumber").of(Signature),
    ]],
    &[],
);
const CERTIFICATE: Model = text(Base64, &[]);

const fn open(children: Children, attributes: Attributes) -> Model {
    Model {
        content: Content::Elements(children),
        attributes,
        is_open: true,
    }
}

const fn closed(children: Children, attributes: Attributes) -> Model {
    Model {
        is_open: false,
        ..open(children, attributes)
    }
}

const fn mixed(children: Children, attributes: Attributes) -> Model {
    Model {
        content: Content::Mixed(children),
        ..closed(children, attributes)
    }
}

const fn text(kind: Kind, attributes: Attributes) -> Model {
    Model {
        content: Content::Text(kind),
        ..closed(&[], attributes)
    }
}

const fn one(names: &'static str) -> Particle {
    Particle {
        vocabulary: Metadata,
        names,
        takes_foreign: false,
        is_required: true,
        repeats: false,
    }
}

const fn optional(names: &'static str) -> Particle {
    Particle {
        is_required: false,
        ..one(names)
    }
}

/// At least one.
const fn some(names: &'static str) -> Particle {
    Particle {
        repeats: true,
        ..one(names)
    }
}

/// Any number.
const fn many(names: &'static str) -> Particle {
    Particle {
        is_required: false,
        ..some(names)
    }
}

const fn must(name: &'static str, kind: Kind) -> Attribute {
    Attribute {
        name,
        kind,
        is_required: true,
    }
}

const fn may(name: &'static str, kind: Kind) -> Attribute {
    Attribute {
        is_required: false,
        ..must(name, kind)
    }
}

impl Particle {
    const fn of(self, vocabulary: Vocabulary) -> Self {
        Self { vocabulary, ..self }
    }

    const fn or_foreign(self) -> Self {
        Self {
            takes_foreign: true,
            ..self
        }
    }

    pub fn matches(&self, (vocabulary, name): (Vocabulary, &str), is_foreign: bool) -> bool {
        let is_named = || {
            self.names
                .as_bytes()
                .split(|byte| *byte == b'|')
                .any(|own| own == name.as_bytes())
        };
        (self.takes_foreign && is_foreign) || (vocabulary == self.vocabulary && is_named())
    }
}

impl fmt::Display for Particle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.names.split_once('|') {
            Some((first, _)) => write!(f, "an element such as {first}"),
            None if self.names.is_empty() => f.write_str("an element of another namespace"),
            None => f.write_str(self.names),
        }
    }
}
