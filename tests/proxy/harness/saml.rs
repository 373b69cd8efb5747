//! SAML metadata, and responders that serve it.

use std::time::{Duration, SystemTime};

use bergshamra_dsig::DsigContext;
use bergshamra_keys::{KeysManager, loader};

use super::{Answer, Folder, Identity, Proxy, Seen, Upstream};

pub const SAML: &str = "application/samlmetadata+xml";
pub const MD: &str = "urn:oasis:names:tc:SAML:2.0:metadata";
pub const A: &str = "https://a.example/sp";
pub const B: &str = "https://b.example/sp";
pub const C: &str = "urn:mace:example:c";

/// `mark` tells versions and upstreams apart.
pub fn entity(id: &str, mark: &str) -> String {
    entity_with(id, mark, "")
}

pub fn entity_with(id: &str, mark: &str, attributes: &str) -> String {
    format!(
        r#"<EntityDescriptor xmlns="{MD}" entityID="{id}" {attributes}><SPSSODescriptor errorURL="{mark}"/></EntityDescriptor>"#
    )
}

/// An entity that has all that the schema demands, as [`entity`] has not.
pub fn valid_entity(id: &str) -> String {
    let endpoint = "<AssertionConsumerService Binding='urn:b' Location='urn:l' index='0'/>";
    let role = format!(" protocolSupportEnumeration='urn:p'>{endpoint}</SPSSODescriptor>");
    entity(id, "valid").replace("/>", &role)
}

/// An entity of about `size` bytes.
pub fn padded(id: &str, size: usize) -> String {
    entity(id, &"x".repeat(size))
}

pub fn aggregate(attributes: &str, entities: &[String]) -> String {
    format!(
        r#"<EntitiesDescriptor xmlns="{MD}" {attributes}>{}</EntitiesDescriptor>"#,
        entities.concat()
    )
}

pub fn valid_for(seconds: u64) -> String {
    format!(
        r#"validUntil="{}""#,
        humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(seconds))
    )
}

pub fn metadata(body: impl Into<bytes::Bytes>) -> Answer {
    Answer::new(200, SAML, body)
}

pub fn hashed(id: &str) -> String {
    let hash =
        aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA1_FOR_LEGACY_USE_ONLY, id.as_bytes());
    hash.as_ref()
        .iter()
        .fold("{sha1}".into(), |text, byte| format!("{text}{byte:02x}"))
}

/// Knows `ids` by name and by hash, and has them all under `entities`.
pub fn knowing(ids: &[&str], mark: &str) -> impl Fn(&Seen) -> Answer + use<> {
    let entities: Vec<_> = ids
        .iter()
        .map(|id| ((*id).to_owned(), entity(id, mark)))
        .collect();
    move |seen| match seen.path().split_once("/entities/") {
        None => metadata(aggregate(
            "",
            &entities
                .iter()
                .map(|pair| pair.1.clone())
                .collect::<Vec<_>>(),
        )),
        Some((_, asked)) => match entities
            .iter()
            .find(|(id, _)| asked == id || asked == hashed(id))
        {
            Some((_, entity)) => metadata(entity.clone()),
            None => Answer::status(404),
        },
    }
}

pub fn responder(ids: &[&str], mark: &str) -> Upstream {
    Upstream::new(knowing(ids, mark))
}

/// A mount at `/mdq/`. Keys that follow it belong to its last upstream.
pub fn mount(urls: &[&str]) -> String {
    urls.iter().fold("[[mdq]]\n".into(), |toml, url| {
        format!("{toml}[[mdq.upstream]]\nurl = '{url}'\n")
    })
}

/// Keys for an upstream whose slowness is the subject of a test.
pub const IMPATIENT: &str = "slow_wait = '50ms'\nsilence_timeout = '1h'\ndocument_timeout = '1h'\n";

/// A proxy before one responder that always gives `answer`.
pub async fn before(answer: Answer) -> (Proxy, Upstream) {
    let upstream = Upstream::always(answer);
    (Proxy::start(&mount(&[&upstream.url])).await, upstream)
}

/// Keys for an upstream whose 401 or 403 withdraws a copy. Any variable does as the password.
pub const LOGIN: &str = "credentials = { username = 'gate', password.env = 'PATH' }\n";

/// Like [`before`], with a [`LOGIN`].
pub async fn logged_in_at(answer: Answer) -> (Proxy, Upstream) {
    let upstream = Upstream::always(answer);
    (
        Proxy::start(&(mount(&[&upstream.url]) + LOGIN)).await,
        upstream,
    )
}

/// The entityID and mark of each entity in `xml`, read with another parser than the proxy's.
pub fn contents(xml: &str) -> Vec<String> {
    let document = uppsala::parse(xml).unwrap();
    let describe = |entity| {
        let role = document
            .first_child_element_by_name_ns(entity, MD, "SPSSODescriptor")
            .unwrap();
        format!(
            "{} {}",
            document.get_attribute(entity, "entityID").unwrap(),
            document.get_attribute(role, "errorURL").unwrap()
        )
    };
    document
        .get_elements_by_tag_name_ns(MD, "EntityDescriptor")
        .into_iter()
        .map(describe)
        .collect()
}

/// Puts an ECDSA signature over `reference` after the first start tag of `xml`.
pub fn signed(xml: &str, reference: &str, signer: &Identity) -> String {
    let template = format!(
        r#"><Signature xmlns="http://www.w3.org/2000/09/xmldsig#"><SignedInfo>
<CanonicalizationMethod Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/>
<SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256"/>
<Reference URI="{reference}"><Transforms><Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/>
<Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/></Transforms>
<DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><DigestValue></DigestValue></Reference>
</SignedInfo><SignatureValue></SignatureValue></Signature>"#
    );
    let mut keys = KeysManager::new();
    keys.add_key(loader::load_pem_auto(signer.key.serialize_pem().as_bytes(), None).unwrap());
    bergshamra_dsig::sign::sign(&DsigContext::new(keys), &xml.replacen('>', &template, 1)).unwrap()
}

pub fn verifies(xml: &str, signer: &Identity) -> bool {
    let mut keys = KeysManager::new();
    keys.add_key(loader::load_x509_cert_der(signer.certificate.der()).unwrap());
    bergshamra_dsig::verify::verify(&DsigContext::new(keys), xml)
        .is_ok_and(|result| result.is_valid())
}

/// A mount at `/mdq/` with these keys, and these upstreams as the insides of inline tables.
pub fn mount_of(keys: &str, upstreams: &[&str]) -> String {
    let tables: Vec<_> = upstreams
        .iter()
        .map(|keys| format!("{{ {keys} }}"))
        .collect();
    format!("[[mdq]]\n{keys}\nupstream = [{}]\n", tables.join(", "))
}

/// The keys of an upstream at `url` that a signing mount trusts.
pub fn trusted(upstream: &Upstream) -> String {
    format!("url = '{}', trusted = true", upstream.url)
}

/// A new key pair in `folder`, and the mount's key that makes it sign with that.
pub fn signing(folder: &Folder) -> (Identity, String) {
    let identity = Identity::self_signed(&rcgen::PKCS_ECDSA_P256_SHA256);
    let key = format!("signing = {}", identity.save(folder, "own"));
    (identity, key)
}

/// `xml` with `child` as the first child of its root.
pub fn with_first_child(xml: &str, child: &str) -> String {
    xml.replacen('>', &format!(">{child}"), 1)
}

/// What [`contents`] gives for these entityIDs and marks.
pub fn marked(pairs: &[(&str, &str)]) -> Vec<String> {
    let lines = pairs.iter().map(|(id, mark)| format!("{id} {mark}"));
    lines.collect()
}

/// The contents of the document at `entities`, followed by `rest`.
pub async fn listed(proxy: &Proxy, rest: &str) -> Vec<String> {
    let got = proxy.get(&format!("/mdq/entities{rest}")).await;
    got.expect(200, "");
    contents(got.text())
}

pub const HIDDEN: &str = "http://refeds.org/category/hide-from-discovery";

/// An IdP at `https://idp.DOMAIN/idp`, with that domain as its scope.
#[derive(Clone, Default)]
pub struct Idp {
    pub domain: String,
    /// The entity's own extensions.
    pub extensions: String,
    /// The contents of its `UIInfo`, and of its `DiscoHints`.
    pub ui: String,
    pub hints: String,
}

impl Idp {
    /// `name` is XML text.
    pub fn new(domain: &str, name: &str) -> Self {
        let idp = Self {
            domain: domain.into(),
            ..Self::default()
        };
        idp.named("en", name)
    }

    pub fn id(&self) -> String {
        format!("https://idp.{}/idp", self.domain)
    }

    pub fn named(self, language: &str, name: &str) -> Self {
        self.showing(&format!(
            "<DisplayName xml:lang='{language}'>{name}</DisplayName>"
        ))
    }

    pub fn showing(mut self, ui: &str) -> Self {
        self.ui += ui;
        self
    }

    pub fn registered_by(mut self, registrar: &str) -> Self {
        self.extensions += &format!(
            "<RegistrationInfo xmlns='urn:oasis:names:tc:SAML:metadata:rpi' \
             registrationAuthority='{registrar}'/>"
        );
        self
    }

    pub fn in_category(self, category: &str) -> Self {
        self.with_attribute("http://macedir.org/entity-category", category)
    }

    pub fn with_attribute(mut self, name: &str, value: &str) -> Self {
        self.extensions += &format!(
            "<EntityAttributes xmlns='urn:oasis:names:tc:SAML:metadata:attribute'>\
             <Attribute xmlns='urn:oasis:names:tc:SAML:2.0:assertion' Name='{name}'>\
             <AttributeValue>\n {value}\n</AttributeValue></Attribute></EntityAttributes>"
        );
        self
    }

    pub fn xml(&self) -> String {
        let Self {
            domain,
            extensions,
            ui,
            hints,
        } = self;
        let mdui = "xmlns='urn:oasis:names:tc:SAML:metadata:ui'";
        format!(
            "<EntityDescriptor xmlns='{MD}' entityID='{}'><Extensions>{extensions}</Extensions>\
             <IDPSSODescriptor><Extensions>\
             <Scope xmlns='urn:mace:shibboleth:metadata:1.0'>{domain}</Scope>\
             <UIInfo {mdui}>{ui}</UIInfo><DiscoHints {mdui}>{hints}</DiscoHints>\
             </Extensions></IDPSSODescriptor></EntityDescriptor>",
            self.id()
        )
    }
}

/// The entityIDs in `xml`, in order.
pub fn entity_ids(xml: &str) -> Vec<String> {
    let document = uppsala::parse(xml).unwrap();
    let entities = document.get_elements_by_tag_name_ns(MD, "EntityDescriptor");
    let ids = entities.into_iter();
    ids.map(|entity| document.get_attribute(entity, "entityID").unwrap().into())
        .collect()
}
