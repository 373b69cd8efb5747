//! A whole OpenID federation. Its entities have names, and live under paths of one server.

use std::{
    collections::BTreeMap,
    ops::Deref,
    sync::{Arc, Mutex},
    time::{SystemTime, UNIX_EPOCH},
};

use super::{
    Answer, Ask, Folder, Proxy, Seen, Upstream, Value,
    anchor::{JWT, Key, error, part},
    encode, json,
};

pub const RESOLVER: &str = "https://gateway.example/federation";
pub const RP: &str = "openid_relying_party";
pub const OP: &str = "openid_provider";

/// Seconds for which every statement is valid.
pub const VALIDITY: u64 = 10 * 86_400;

/// One entity of a [`Tree`].
pub struct Node {
    pub key: Key,
    /// Claims that replace those of its configuration.
    pub own: Value,
    /// For each subordinate's identifier, the claims of the statement about it.
    pub subordinates: BTreeMap<String, Value>,
    pub superiors: Vec<String>,
    /// What it answers in place of its configuration.
    pub configuration: Option<Answer>,
    /// What it answers to everything, if it is out of order.
    pub failure: Option<Answer>,
    /// What it answers in place of these endpoints.
    pub instead: BTreeMap<&'static str, Answer>,
    /// Whether its list honours `intermediate=true`, and with whom.
    pub intermediates: Option<Vec<String>>,
    /// The trust marks that its status endpoint reports as revoked. None if it has no such endpoint.
    pub revoked_marks: Option<Vec<String>>,
}

/// A server with entities. Its root is the entity `anchor`.
pub struct Tree {
    upstream: Upstream,
    nodes: Arc<Mutex<BTreeMap<String, Node>>>,
}

impl Deref for Tree {
    type Target = Upstream;

    fn deref(&self) -> &Upstream {
        &self.upstream
    }
}

pub fn now() -> u64 {
    let since = SystemTime::now().duration_since(UNIX_EPOCH);
    since.unwrap().as_secs()
}

/// `base` with the members of `changes`. A null removes one.
fn with(mut base: Value, changes: &Value) -> Value {
    let members = base.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    base
}

impl Tree {
    pub fn new() -> Self {
        let tree = Self {
            upstream: Upstream::always(Answer::status(500)),
            nodes: Arc::default(),
        };
        tree.add("anchor", &[]);
        tree.recover();
        tree
    }

    /// The anchor, `middle` below it, and the relying party `leaf` below that.
    pub fn of_three() -> Self {
        let tree = Self::new();
        tree.add("middle", &["anchor"]);
        tree.add("leaf", &["middle"]);
        tree
    }

    pub fn recover(&self) {
        let nodes = Arc::clone(&self.nodes);
        let url = self.url.clone();
        self.script(move |seen| {
            let path = seen.path();
            let (name, rest) = path[1..].split_once('/').unwrap_or_default();
            match nodes.lock().unwrap().get(name) {
                Some(node) => node.answer(&format!("{url}{name}"), rest, seen),
                None => error(404, "not_found"),
            }
        });
    }

    pub fn id(&self, name: &str) -> String {
        format!("{}{name}", self.url)
    }

    pub fn ids(&self, names: &[&str]) -> Vec<String> {
        names.iter().map(|name| self.id(name)).collect()
    }

    /// Adds a relying party. It becomes an intermediate when it gets a subordinate.
    pub fn add(&self, name: &str, superiors: &[&str]) {
        let node = Node {
            key: Key::new(name),
            own: json!({}),
            subordinates: BTreeMap::new(),
            superiors: Vec::new(),
            configuration: None,
            failure: None,
            instead: BTreeMap::new(),
            intermediates: None,
            revoked_marks: None,
        };
        self.nodes.lock().unwrap().insert(name.into(), node);
        for superior in superiors {
            self.enrol(name, self, superior);
        }
    }

    /// Makes `name` a subordinate of `superior`, which lives on the server `other`.
    pub fn enrol(&self, name: &str, other: &Self, superior: &str) {
        let jwks = self.edit(name, |node| {
            node.superiors.push(other.id(superior));
            node.key.jwks()
        });
        other.edit(superior, |node| {
            node.subordinates
                .insert(self.id(name), json!({"jwks": jwks}))
        });
    }

    pub fn edit<T>(&self, name: &str, change: impl FnOnce(&mut Node) -> T) -> T {
        change(self.nodes.lock().unwrap().get_mut(name).unwrap())
    }

    /// Changes the claims in the configuration of `name`.
    pub fn claim(&self, name: &str, claims: &Value) {
        let claims = claims.as_object().unwrap().clone();
        self.edit(name, |node| {
            node.own.as_object_mut().unwrap().extend(claims)
        });
    }

    /// Changes the claims in the statement by `superior` about `name`.
    pub fn state(&self, superior: &str, name: &str, claims: &Value) {
        self.edit(superior, |node| {
            let stated = node.subordinates.get_mut(&self.id(name)).unwrap();
            stated
                .as_object_mut()
                .unwrap()
                .extend(claims.as_object().unwrap().clone());
        });
    }

    pub fn answer_at(&self, name: &str, endpoint: &'static str, answer: Answer) {
        self.edit(name, |node| node.instead.insert(endpoint, answer));
    }

    pub fn remove(&self, superior: &str, name: &str) {
        self.edit(superior, |node| node.subordinates.remove(&self.id(name)));
    }

    pub fn fail(&self, name: &str, answer: Answer) {
        self.edit(name, |node| node.failure = Some(answer));
    }

    /// A JWT by `name`, with `iss`, `iat` and these claims.
    pub fn sign(&self, name: &str, typ: &str, claims: &Value) -> String {
        let base = json!({"iss": self.id(name), "iat": now()});
        self.edit(name, |node| node.key.sign(typ, &with(base, claims)))
    }

    /// How many requests the entity `name` has had.
    pub fn requests_to(&self, name: &str) -> usize {
        let prefix = format!("/{name}/");
        self.seen()
            .iter()
            .filter(|seen| seen.path().starts_with(&prefix))
            .count()
    }

    /// A mount that resolves, with more `keys` for `resolver`. Keys that follow belong to its upstream.
    pub fn mount(&self, keys: &str) -> String {
        format!(
            "[[federation]]\nresolver.entity_id = '{RESOLVER}'\nresolver.key = 'resolver.key'\n{keys}\n\
             [[federation.upstream]]\nentity_id = '{}'\n",
            self.id("anchor")
        )
    }

    pub async fn proxy(&self) -> Proxy {
        start_resolver(&self.mount("")).await
    }

    pub fn resolve(&self, proxy: &Proxy, name: &str) -> Ask {
        self.resolve_id(proxy, &self.id(name))
    }

    pub fn resolve_id(&self, proxy: &Proxy, subject: &str) -> Ask {
        let anchor = encode(&self.id("anchor"));
        proxy.get(&format!(
            "/federation/resolve?trust_anchor={anchor}&sub={}",
            encode(subject)
        ))
    }

    /// The claims of the resolve response about `name`.
    pub async fn resolved(&self, proxy: &Proxy, name: &str) -> Value {
        let got = self.resolve(proxy, name).await;
        got.expect(200, "");
        part(got.text(), 1)
    }
}

/// A folder that has a `resolver.key`.
pub fn resolver_folder() -> Folder {
    let folder = Folder::new();
    folder.write(
        "resolver.key",
        rcgen::KeyPair::generate().unwrap().serialize_pem(),
    );
    folder
}

pub async fn start_resolver(toml: &str) -> Proxy {
    Proxy::start_in(&resolver_folder(), toml).await
}

impl Node {
    fn answer(&self, id: &str, endpoint: &str, seen: &Seen) -> Answer {
        if let Some(failure) = self.failure.as_ref().or(self.instead.get(endpoint)) {
            return failure.clone();
        }
        let base = json!({"iss": id, "sub": id, "iat": now(), "exp": now() + VALIDITY});
        let subject = seen.values("sub").concat();
        let claims = match (endpoint, self.subordinates.get(&subject)) {
            (".well-known/openid-federation", _) => match &self.configuration {
                Some(answer) => return answer.clone(),
                None => self.claims(id, base),
            },
            ("fetch", Some(stated)) => with(with(base, &json!({"sub": subject})), stated),
            ("list", _)
                if self.intermediates.is_some() && seen.values("intermediate") == ["true"] =>
            {
                return Answer::json(200, &json!(self.intermediates));
            }
            ("list", _) => return Answer::json(200, &self.subordinates.keys().cloned().collect()),
            ("status", _) => return self.status(id, seen),
            _ => return error(404, "not_found"),
        };
        Answer::new(200, JWT, self.key.sign("entity-statement+jwt", &claims))
    }

    fn claims(&self, id: &str, mut claims: Value) -> Value {
        claims["jwks"] = self.key.jwks();
        claims["metadata"] = json!({RP: {}});
        if !self.superiors.is_empty() {
            claims["authority_hints"] = json!(self.superiors);
        }
        let mut claims = with(claims, &self.own);
        let is_superior = !self.subordinates.is_empty();
        for (name, path, is_offered) in [
            ("federation_list_endpoint", "list", is_superior),
            ("federation_fetch_endpoint", "fetch", is_superior),
            (
                "federation_trust_mark_status_endpoint",
                "status",
                self.revoked_marks.is_some(),
            ),
        ] {
            if is_offered && claims["metadata"]["federation_entity"].get(name).is_none() {
                claims["metadata"]["federation_entity"][name] = json!(format!("{id}/{path}"));
            }
        }
        claims
    }

    fn status(&self, id: &str, seen: &Seen) -> Answer {
        let (_, mark) = form_urlencoded::parse(&seen.body).next().unwrap();
        let is_revoked = self
            .revoked_marks
            .iter()
            .flatten()
            .any(|revoked| *revoked == mark);
        let status = if is_revoked { "revoked" } else { "active" };
        let claims = json!({"iss": id, "iat": now(), "trust_mark": mark, "status": status});
        let typ = "trust-mark-status-response+jwt";
        Answer::new(
            200,
            &format!("application/{typ}"),
            self.key.sign(typ, &claims),
        )
    }
}
