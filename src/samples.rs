//! The demo's upstreams: tiny ones for all three protocols, behind one listener.

use aws_lc_rs::{
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header, request::Parts};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::{
    clock::Clock,
    reply::{Reply, Representation},
    server::{Handler, Peer},
};

const ENTITY_ID: &str = "https://idp.example.org/idp";
const NORTH: [&str; 5] = ["oak", "ash", "fir", "birch", "elm"];
const SOUTH: [&str; 4] = ["palm", "cedar", "oak", "date"];
const PAGE_SIZE: usize = 2;

pub struct Samples {
    base: String,
    key: EcdsaKeyPair,
}

pub fn entity() -> String {
    format!(
        r#"<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" entityID="{ENTITY_ID}">
  <IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">
    <SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect" Location="https://idp.example.org/sso"/>
  </IDPSSODescriptor>
</EntityDescriptor>
"#
    )
}

impl Handler for Samples {
    async fn handle(&self, head: &Parts, _: Incoming, _: &Peer) -> Response<Bytes> {
        let path = percent_decode_str(head.uri.path()).decode_utf8_lossy();
        let reply = match self.document(&path, head.uri.query().unwrap_or_default()) {
            None => Reply::text(StatusCode::NOT_FOUND, "not found"),
            Some((kind, body)) => {
                let tag = Representation::made(body.clone(), kind).etag(false);
                let is_known = head.headers.get(header::IF_NONE_MATCH) == Some(&tag);
                let (status, body) = if is_known {
                    (StatusCode::NOT_MODIFIED, String::new())
                } else {
                    (StatusCode::OK, body)
                };
                Reply::bare(status, kind, body).with(header::ETAG, tag)
            }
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

    /// The media type and body at `path`.
    fn document(&self, path: &str, query: &str) -> Option<(&'static str, String)> {
        let json = |value: Value| Some(("application/json", format!("{value}\n")));
        let parameter = |name| {
            form_urlencoded::parse(query.as_bytes())
                .find(|pair| pair.0 == name)
                .map(|pair| pair.1.into_owned())
        };
        let (server, resource) = path.strip_prefix('/')?.split_once('/')?;
        let trees: &[&str] = if server == "north" { &NORTH } else { &SOUTH };
        let members: Vec<_> = trees
            .iter()
            .map(|tree| format!("https://{tree}.example"))
            .collect();
        let anchor = format!("{}/{server}", self.base);
        match (server, resource.split_once('/').unwrap_or((resource, ""))) {
            ("mdq", ("entities", "" | ENTITY_ID)) => {
                Some(("application/samlmetadata+xml", entity()))
            }
            ("tln", _) => {
                let service = |prefix, node| json!([[prefix], [format!("{}/{node}/", self.base)]]);
                json(
                    json!({"version": "1.0", "services": [service("86.100", "node-a"), service("86.100.7", "node-b")]}),
                )
            }
            ("node-a" | "node-b", ("identifier", identifier)) => json(
                json!({"iiidapConformance": ["iiidap_level_0"], "identifier": identifier, "node": {"name": server}}),
            ),
            ("north" | "south", (".well-known", _)) => {
                let endpoints = json!({
                    "federation_extended_list_endpoint": format!("{anchor}/list_extended"),
                    "federation_fetch_endpoint": format!("{anchor}/fetch"),
                });
                self.statement(&anchor, &anchor, &endpoints)
            }
            ("north" | "south", ("fetch", _)) => {
                let subject = parameter("sub").filter(|subject| members.contains(subject))?;
                self.statement(&anchor, &subject, &json!({"organization_name": subject}))
            }
            ("north" | "south", ("list_extended", _)) => {
                let start = parameter("from_entity_id").map_or(Some(0), |id| {
                    members.iter().position(|member| *member == id)
                })?;
                let rows: Vec<_> = members
                    .iter()
                    .skip(start)
                    .take(PAGE_SIZE)
                    .map(|id| json!({"id": id}))
                    .collect();
                json(
                    json!({"immediate_subordinate_entities": rows, "next_entity_id": members.get(start + PAGE_SIZE)}),
                )
            }
            _ => None,
        }
    }

    fn statement(
        &self,
        issuer: &str,
        subject: &str,
        metadata: &Value,
    ) -> Option<(&'static str, String)> {
        let (x, y) = self
            .key
            .public_key()
            .as_ref()
            .get(1..)?
            .split_at_checked(32)?;
        let jwk = json!({"kty": "EC", "crv": "P-256", "kid": "demo", "x": BASE64.encode(x), "y": BASE64.encode(y)});
        let now = Clock::default().now().seconds();
        let header = json!({"alg": "ES256", "kid": "demo", "typ": "entity-statement+jwt"});
        let claims = json!({
            "iss": issuer, "sub": subject, "iat": now, "exp": now + 86_400,
            "jwks": {"keys": [jwk]}, "metadata": {"federation_entity": metadata},
        });
        let signed = [header, claims]
            .map(|part| BASE64.encode(part.to_string()))
            .join(".");
        let signature = self
            .key
            .sign(&SystemRandom::new(), signed.as_bytes())
            .ok()?;
        Some((
            "application/entity-statement+jwt",
            format!("{signed}.{}", BASE64.encode(signature)),
        ))
    }
}
