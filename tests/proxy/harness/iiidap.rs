//! IIIDAP nodes and their bootstrap table.

use serde_json::{Value, json};

use super::{Answer, Proxy, Upstream};

pub fn object(identifier: &str, name: &str) -> Value {
    json!({"identifier": identifier, "node": {"name": name}})
}

/// Knows every identifier, and signs its answers with `name`.
pub fn node(name: &'static str) -> Upstream {
    Upstream::new(move |seen| {
        Answer::json(
            200,
            &object(
                seen.path().split_once("identifier/").unwrap_or_default().1,
                name,
            ),
        )
    })
}

pub fn table(services: &Value) -> Value {
    json!({"version": "1.0", "publication": "2026-01-01T00:00:00Z", "services": services})
}

pub fn tln(services: &Value) -> Upstream {
    Upstream::always(Answer::json(200, &table(services)))
}

/// A mount at `/iiidap/`.
pub fn mount(tln: &Upstream) -> String {
    format!("[[iiidap]]\nbootstrap = '{}bootstrap.json'\n", tln.url)
}

impl<P> Proxy<P> {
    /// The name of the node that answers for `identifier`.
    pub async fn answerer(&self, identifier: &str) -> Value {
        self.get(&format!("/iiidap/identifier/{identifier}"))
            .await
            .json()["node"]["name"]
            .clone()
    }
}
