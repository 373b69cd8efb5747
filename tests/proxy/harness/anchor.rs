//! An OpenID Federation trust anchor.

use std::{
    collections::HashMap,
    ops::Deref,
    sync::{Arc, Mutex, MutexGuard},
    time::{SystemTime, UNIX_EPOCH},
};

use aws_lc_rs::{
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde_json::{Value, json};

use super::{Answer, Ask, Proxy, Seen, Upstream, encode};

pub const JWT: &str = "application/entity-statement+jwt";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    EntityId,
    Opaque,
    Plain,
}

pub fn member(number: usize) -> String {
    format!("https://e{number:03}.example")
}

pub fn members(numbers: impl IntoIterator<Item = usize>) -> Vec<String> {
    numbers.into_iter().map(member).collect()
}

pub struct Key {
    pub id: String,
    pair: EcdsaKeyPair,
}

impl Key {
    pub fn new(id: &str) -> Self {
        Self {
            id: id.into(),
            pair: EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap(),
        }
    }

    pub fn jwks(&self) -> Value {
        let (x, y) = self.pair.public_key().as_ref()[1..].split_at(32);
        json!({"keys": [{"kty": "EC", "crv": "P-256", "kid": self.id, "x": BASE64.encode(x), "y": BASE64.encode(y)}]})
    }

    pub fn sign(&self, typ: &str, claims: &Value) -> String {
        let header = json!({"alg": "ES256", "kid": self.id, "typ": typ});
        jwt(&header, claims, |message| {
            self.pair
                .sign(&SystemRandom::new(), message)
                .unwrap()
                .as_ref()
                .into()
        })
    }
}

pub fn jwt(header: &Value, claims: &Value, sign: impl FnOnce(&[u8]) -> Vec<u8>) -> String {
    let signed = [header, claims]
        .map(|part| BASE64.encode(part.to_string()))
        .join(".");
    format!("{signed}.{}", BASE64.encode(sign(signed.as_bytes())))
}

/// The header (part 0) or the claims (part 1) of a JWT.
pub fn part(jwt: &str, index: usize) -> Value {
    let encoded = jwt.split('.').nth(index).unwrap();
    serde_json::from_slice(&BASE64.decode(encoded).unwrap()).unwrap()
}

type Hook = Box<dyn FnMut(&Seen) -> Option<Answer> + Send>;

/// A member's `updated` is 2000 plus its number. Those with odd numbers are providers.
pub struct State {
    pub id: String,
    /// In listing order.
    pub numbers: Vec<usize>,
    /// These stay in the extended listing, but are gone from `list` and `fetch`.
    pub revoked: Vec<usize>,
    pub dialect: Dialect,
    pub page_size: usize,
    pub key: Key,
    pub statement_lifetime: u64,
    pub volunteers_statements: bool,
    pub listing_control: &'static str,
    pub statements: HashMap<String, String>,
    /// Answers in the anchor's place where it returns something.
    pub hook: Hook,
}

pub struct Anchor {
    pub id: String,
    upstream: Upstream,
    state: Arc<Mutex<State>>,
}

impl Deref for Anchor {
    type Target = Upstream;

    fn deref(&self) -> &Upstream {
        &self.upstream
    }
}

impl Anchor {
    pub fn new(numbers: impl IntoIterator<Item = usize>, dialect: Dialect) -> Self {
        let upstream = Upstream::always(Answer::status(500));
        let id = upstream.url.trim_end_matches('/').to_owned();
        let state = State {
            id: id.clone(),
            numbers: numbers.into_iter().collect(),
            revoked: Vec::new(),
            dialect,
            page_size: 3,
            key: Key::new("first"),
            statement_lifetime: 30 * 86_400,
            volunteers_statements: false,
            listing_control: "max-age=100",
            statements: HashMap::new(),
            hook: Box::new(|_| None),
        };
        let anchor = Self {
            id,
            upstream,
            state: Arc::new(state.into()),
        };
        anchor.recover();
        anchor
    }

    pub fn recover(&self) {
        let state = Arc::clone(&self.state);
        self.script(move |seen| state.lock().unwrap().answer(seen));
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn hook(&self, hook: impl FnMut(&Seen) -> Option<Answer> + Send + 'static) {
        self.state().hook = Box::new(hook);
    }

    pub fn statement(&self, number: usize) -> String {
        self.state().statement(&member(number))
    }

    /// Answers requests for `path` with `answer`, and all others as usual.
    pub fn answer_at(&self, path: &'static str, answer: Answer) {
        self.hook(move |seen| (seen.path() == path).then(|| answer.clone()));
    }

    pub fn asked(&self, path: &str) -> Vec<Seen> {
        self.seen()
            .into_iter()
            .filter(|seen| seen.path().ends_with(path))
            .collect()
    }
}

pub fn error(status: u16, code: &str) -> Answer {
    Answer::json(status, &json!({"error": code, "error_description": code}))
}

impl State {
    pub fn claims(&self, subject: &str, lifetime: u64) -> Value {
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap()
            .as_secs();
        let metadata = json!({"federation_entity": {"organization_name": subject}});
        json!({"iss": self.id, "sub": subject, "iat": now, "exp": now + lifetime, "jwks": self.key.jwks(), "metadata": metadata})
    }

    fn statement(&mut self, subject: &str) -> String {
        let fresh = self.key.sign(
            "entity-statement+jwt",
            &self.claims(subject, self.statement_lifetime),
        );
        self.statements
            .entry(subject.into())
            .or_insert(fresh)
            .clone()
    }

    fn answer(&mut self, seen: &Seen) -> Answer {
        if let Some(answer) = (self.hook)(seen) {
            return answer;
        }
        let kinds = seen.values("entity_type");
        let is_wanted = |number: &usize| {
            kinds.is_empty() || kinds.iter().any(|kind| kind == ["rp", "op"][number % 2])
        };
        let numbers: Vec<_> = self.numbers.iter().copied().filter(is_wanted).collect();
        let mut active = numbers.clone();
        active.retain(|number| !self.revoked.contains(number));
        match seen.path().as_str() {
            "/.well-known/openid-federation" => {
                Answer::new(200, JWT, self.configuration()).control("max-age=86400")
            }
            "/fetch" => match seen
                .values("sub")
                .pop()
                .filter(|subject| members(active).contains(subject))
            {
                Some(subject) => Answer::new(200, JWT, self.statement(&subject)),
                None => error(404, "not_found"),
            },
            "/list" => Answer::json(200, &json!(members(active))).control(self.listing_control),
            "/extended_list" => self.page(seen, &numbers).control(self.listing_control),
            _ => error(404, "not_found"),
        }
    }

    pub fn configuration(&self) -> String {
        let mut claims = self.claims(&self.id, 30 * 86_400);
        let names = ["list", "fetch", "resolve"]
            .into_iter()
            .chain((self.dialect != Dialect::Plain).then_some("extended_list"));
        for name in names {
            let query = if name == "fetch" { "?tenant=1" } else { "" };
            claims["metadata"]["federation_entity"][format!("federation_{name}_endpoint")] =
                json!(format!("{}/{name}{query}", self.id));
        }
        self.key.sign("entity-statement+jwt", &claims)
    }

    fn page(&mut self, seen: &Seen, numbers: &[usize]) -> Answer {
        let start = match (
            self.dialect,
            seen.values("from").pop(),
            seen.values("from_entity_id").pop(),
        ) {
            (Dialect::Opaque, Some(cursor), _) => cursor.parse().ok(),
            (Dialect::EntityId, _, Some(id)) => {
                numbers.iter().position(|number| member(*number) == id)
            }
            _ => Some(0),
        };
        let Some(start) = start else {
            return error(400, "entity_id_not_found");
        };
        let asks_statement = seen
            .values("claims")
            .iter()
            .any(|claims| claims.split(',').next() == Some("subordinate_statement"));
        let mut page = json!({"immediate_subordinate_entities": []});
        for number in numbers.iter().skip(start).take(self.page_size) {
            let mut row = json!({"id": member(*number)});
            if asks_statement || self.volunteers_statements {
                row["subordinate_statement"] = json!(self.statement(&member(*number)));
            }
            if seen.values("audit_timestamps") == ["true"] {
                row["registered"] = json!(1000);
                row["updated"] = json!(2000 + number);
                if self.revoked.contains(number) {
                    row["revoked"] = json!(3000);
                }
            }
            page["immediate_subordinate_entities"]
                .as_array_mut()
                .unwrap()
                .push(row);
        }
        match (numbers.get(start + self.page_size), self.dialect) {
            (Some(_), Dialect::Opaque) => {
                page["next"] = json!((start + self.page_size).to_string())
            }
            (Some(next), _) => page["next_entity_id"] = json!(member(*next)),
            (None, _) => {}
        }
        Answer::json(200, &page)
    }
}

/// A mount at `/federation/` with its own `keys`. Keys that follow it belong to its last upstream.
pub fn mount(keys: &str, anchors: &[&Anchor]) -> String {
    let upstream =
        |anchor: &&Anchor| format!("[[federation.upstream]]\nentity_id = '{}'\n", anchor.id);
    format!(
        "[[federation]]\n{keys}\n{}",
        anchors.iter().map(upstream).collect::<String>()
    )
}

impl<P> Proxy<P> {
    /// Asks the mount's own `fetch`.
    pub fn fetch(&self, subject: &str) -> Ask {
        self.get(&format!("/federation/fetch?sub={}", encode(subject)))
    }

    /// Every row of the merged extended listing, page by page.
    pub async fn walk_by(&self, query: &str, (parameter, next): (&str, &str)) -> Vec<Value> {
        let mut rows = Vec::new();
        let mut position = String::new();
        for _ in 0..1000 {
            let got = self
                .get(&format!("/federation/list_extended?{query}{position}"))
                .await;
            got.expect(200, "");
            let page = got.json();
            rows.extend(
                page["immediate_subordinate_entities"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .cloned(),
            );
            let Some(cursor) = page.get(next) else {
                return rows;
            };
            position = format!("&{parameter}={}", encode(cursor.as_str().unwrap()));
        }
        panic!("the listing never ends");
    }

    pub async fn walk(&self, query: &str) -> Vec<Value> {
        self.walk_by(query, ("from_entity_id", "next_entity_id"))
            .await
    }
}

pub fn ids(rows: &[Value]) -> Vec<String> {
    rows.iter()
        .map(|row| row["id"].as_str().unwrap().into())
        .collect()
}
