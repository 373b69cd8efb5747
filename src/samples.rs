//! The demo's upstreams: tiny ones for all three protocols, behind one listener.

use aws_lc_rs::{
    digest::{SHA1_FOR_LEGACY_USE_ONLY, digest},
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};

use http::{HeaderValue, Response, StatusCode, header, request::Parts};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::{
    clock::Clock,
    reply::{Body, Reply, Representation},
    server::{Handler, Peer},
};

const METADATA: &str = "urn:oasis:names:tc:SAML:2.0:metadata";
const NORTH: [&str; 5] = ["oak", "ash", "fir", "birch", "elm"];
const SOUTH: [&str; 4] = ["palm", "cedar", "oak", "date"];

/// From the anchor down. All of them live on the listener, since the resolver contacts them.
pub const CHAIN: [&str; 3] = ["root", "campus", "library"];

const PAGE_SIZE: usize = 2;

/// An MDQ responder, a bootstrap table with two nodes, two federation anchors, and a federation of
/// three levels.
pub struct Samples {
    base: String,
    key: EcdsaKeyPair,
}

/// The domain and the name of each IdP of the responder.
const IDPS: [(&str, &str); 3] = [
    ("example.org", "Example Institute"),
    ("north.example", "University of the North"),
    ("sud.example", "Université du Sud"),
];

/// The responder's first entity.
pub fn entity() -> String {
    idp(IDPS[0])
}

fn idp((domain, name): (&str, &str)) -> String {
    format!(
        r#"<EntityDescriptor xmlns="{METADATA}" entityID="https://idp.{domain}/idp">
  <IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">
    <Extensions>
      <Scope xmlns="urn:mace:shibboleth:metadata:1.0">{domain}</Scope>
      <UIInfo xmlns="urn:oasis:names:tc:SAML:metadata:ui"><DisplayName xml:lang="en">{name}</DisplayName></UIInfo>
    </Extensions>
    <SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect" Location="https://idp.{domain}/sso"/>
  </IDPSSODescriptor>
</EntityDescriptor>
"#
    )
}

/// One answer of a sample upstream.
struct Document {
    media_type: &'static str,
    body: String,
}

impl Document {
    fn json(value: &Value) -> Self {
        Self {
            media_type: "application/json",
            body: format!("{value}\n"),
        }
    }

    fn reply_to(self, head: &Parts) -> Reply {
        let tag = Representation::made(self.body.clone(), self.media_type).etag(false);
        let reply = if head.headers.get(header::IF_NONE_MATCH) == Some(&tag) {
            Reply::bare(StatusCode::NOT_MODIFIED, self.media_type, "")
        } else {
            Reply::bare(StatusCode::OK, self.media_type, self.body)
        };
        reply.with(header::ETAG, tag)
    }
}

impl Handler for Samples {
    async fn handle(&self, head: &Parts, _: Incoming, _: &Peer) -> Response<Body> {
        let path = percent_decode_str(head.uri.path()).decode_utf8_lossy();
        let reply = match self.document(&path, head.uri.query().unwrap_or_default()) {
            None => Reply::text(StatusCode::NOT_FOUND, "not found"),
            Some(document) => document.reply_to(head),
        };
        tracing::info!(
            "sample upstream: {} for {}",
            reply.response.status().as_u16(),
            head.uri
        );
        reply
            .with(
                header::CACHE_CONTROL,
                HeaderValue::from_static("max-age=300"),
            )
            .response
    }
}

impl Samples {
    pub fn new(base: &str) -> Option<Self> {
        Some(Self {
            base: base.into(),
            key: EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).ok()?,
        })
    }

    fn document(&self, path: &str, query: &str) -> Option<Document> {
        let (server, resource) = path.strip_prefix('/')?.split_once('/')?;
        match server {
            "mdq" => responder(resource),
            "tln" => Some(self.table()),
            "node-a" | "node-b" => node(server, resource),
            "north" => self.anchor(server, &NORTH, resource, query),
            "south" => self.anchor(server, &SOUTH, resource, query),
            _ => self.chain_member(server, resource, query),
        }
    }

    fn table(&self) -> Document {
        let services = [("86.100", "node-a"), ("86.100.7", "node-b")]
            .map(|(prefix, node)| json!([[prefix], [format!("{}/{node}/", self.base)]]));
        Document::json(&json!({"version": "1.0", "services": services}))
    }

    fn anchor(&self, name: &str, trees: &[&str], resource: &str, query: &str) -> Option<Document> {
        let anchor = format!("{}/{name}", self.base);
        let members: Vec<_> = trees
            .iter()
            .map(|tree| format!("https://{tree}.example"))
            .collect();
        match resource {
            ".well-known/openid-federation" => {
                let endpoints = json!({
                    "federation_extended_list_endpoint": format!("{anchor}/list_extended"),
                    "federation_fetch_endpoint": format!("{anchor}/fetch"),
                });
                self.statement(
                    &anchor,
                    &anchor,
                    json!({"metadata": {"federation_entity": endpoints}}),
                )
            }
            "fetch" => {
                let subject =
                    parameter(query, "sub").filter(|subject| members.contains(subject))?;
                let metadata = json!({"federation_entity": {"organization_name": subject}});
                self.statement(&anchor, &subject, json!({"metadata": metadata}))
            }
            "list_extended" => page(&members, query),
            _ => None,
        }
    }

    /// The library offers a grant type that its superiors' policy takes away.
    fn chain_member(&self, name: &str, resource: &str, query: &str) -> Option<Document> {
        let ids = CHAIN.map(|name| format!("{}/{name}", self.base));
        let level = CHAIN.iter().position(|other| *other == name)?;
        let id = ids.get(level)?;
        match (resource, ids.get(level + 1)) {
            (".well-known/openid-federation", subordinate) => {
                let metadata = match subordinate {
                    Some(_) => json!({"federation_entity": {
                        "organization_name": name,
                        "federation_list_endpoint": format!("{id}/list"),
                        "federation_fetch_endpoint": format!("{id}/fetch"),
                    }}),
                    None => json!({"openid_relying_party": {
                        "client_name": "The library",
                        "grant_types": ["authorization_code", "implicit"],
                    }}),
                };
                let claims = match level.checked_sub(1).and_then(|above| ids.get(above)) {
                    Some(superior) => json!({"metadata": metadata, "authority_hints": [superior]}),
                    None => json!({"metadata": metadata}),
                };
                self.statement(id, id, claims)
            }
            ("list", Some(subordinate)) => Some(Document::json(&json!([subordinate]))),
            ("fetch", Some(subordinate)) if parameter(query, "sub")? == *subordinate => {
                let policy = json!({"grant_types": {"subset_of": ["authorization_code"]}});
                self.statement(
                    id,
                    subordinate,
                    json!({"metadata_policy": {"openid_relying_party": policy}}),
                )
            }
            _ => None,
        }
    }

    fn statement(&self, issuer: &str, subject: &str, mut claims: Value) -> Option<Document> {
        let (x, y) = self
            .key
            .public_key()
            .as_ref()
            .get(1..)?
            .split_at_checked(32)?;
        let jwk = json!({
            "kty": "EC", "crv": "P-256", "kid": "demo",
            "x": BASE64.encode(x), "y": BASE64.encode(y),
        });
        let now = Clock::default().now().seconds();
        let header = json!({"alg": "ES256", "kid": "demo", "typ": "entity-statement+jwt"});
        let registered = json!({
            "iss": issuer, "sub": subject, "iat": now, "exp": now + 86_400, "jwks": {"keys": [jwk]},
        });
        claims
            .as_object_mut()?
            .extend(registered.as_object()?.clone());
        let signed = [header, claims]
            .map(|part| BASE64.encode(part.to_string()))
            .join(".");
        let signature = self
            .key
            .sign(&SystemRandom::new(), signed.as_bytes())
            .ok()?;
        Some(Document {
            media_type: "application/entity-statement+jwt",
            body: format!("{signed}.{}", BASE64.encode(signature)),
        })
    }
}

fn responder(resource: &str) -> Option<Document> {
    let body = match resource.strip_prefix("entities")?.trim_start_matches('/') {
        "" => {
            let all = IDPS.map(idp).concat();
            format!("<EntitiesDescriptor xmlns=\"{METADATA}\">\n{all}</EntitiesDescriptor>\n")
        }
        identifier => {
            let mut idps = IDPS.into_iter();
            idp(idps.find(|(domain, _)| is_named(identifier, domain))?)
        }
    };
    Some(Document {
        media_type: "application/samlmetadata+xml",
        body,
    })
}

fn is_named(identifier: &str, domain: &str) -> bool {
    let entity_id = format!("https://idp.{domain}/idp");
    let hash = digest(&SHA1_FOR_LEGACY_USE_ONLY, entity_id.as_bytes());
    identifier == entity_id || identifier == format!("{{sha1}}{}", hex::encode(hash))
}

fn node(name: &str, resource: &str) -> Option<Document> {
    let identifier = resource.strip_prefix("identifier/")?;
    Some(Document::json(&json!({
        "iiidapConformance": ["iiidap_level_0"],
        "identifier": identifier,
        "node": {"name": name},
    })))
}

fn page(members: &[String], query: &str) -> Option<Document> {
    let start = match parameter(query, "from_entity_id") {
        Some(first) => members.iter().position(|member| *member == first)?,
        None => 0,
    };
    let on_page = members.iter().skip(start).take(PAGE_SIZE);
    let rows: Vec<_> = on_page.map(|id| json!({"id": id})).collect();
    Some(Document::json(&json!({
        "immediate_subordinate_entities": rows,
        "next_entity_id": members.get(start + PAGE_SIZE),
    })))
}

fn parameter(query: &str, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(query.as_bytes());
    let (_, value) = pairs.find(|(key, _)| key == name)?;
    Some(value.into_owned())
}
