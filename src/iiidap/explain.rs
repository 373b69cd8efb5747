//! An IIIDAP mount's part in `/explain`.

use percent_encoding::utf8_percent_encode;
use serde_json::Value;

use super::{Iiidap, changes, identifier::Identifier, node::Question};
use crate::{
    base_url::RESERVED,
    report::{Description, Inspection, Part, Route},
    upstream::Failure,
};

/// A description shows no more of an object's values than this.
const MOST_FACTS: usize = 100;

impl Iiidap {
    /// The path below the mount at which a client asks for `identifier`.
    pub fn lookup_target(identifier: &str) -> String {
        let parts = identifier.split('/');
        let parts: Vec<_> = parts
            .map(|part| utf8_percent_encode(part, RESERVED).to_string())
            .collect();
        format!("identifier/{}", parts.join("/"))
    }

    /// None if no node answers for its prefix.
    pub fn route(&self, identifier: &str) -> Option<Route> {
        let identifier = Identifier::new(identifier.into()).ok()?;
        let directory = self.directory.peek();
        let directory = directory.value().ok()?;
        let node = directory.route(identifier.prefix())?;
        let prefix = directory.longest_match(identifier.prefix());
        let source = match prefix {
            Some(prefix) if self.planner.overrides(prefix) => "configuration",
            Some(_) => "bootstrap table",
            None => "fallback",
        };
        Some(Route {
            prefix: prefix.map(Into::into),
            source,
            servers: node.servers().map(Into::into).collect(),
        })
    }

    /// What the node that `identifier` is routed to says about it.
    pub async fn inspect(&self, identifier: &str) -> Result<Inspection, Failure> {
        let unrouted = Inspection::bare(Part::OutOfScope, None);
        let Ok(identifier) = Identifier::new(identifier.into()) else {
            return Ok(unrouted);
        };
        let directory = self.directory.peek();
        let Some(node) = directory.value()?.route(identifier.prefix()) else {
            return Ok(unrouted);
        };
        let answer = (node.ask(&self.cache, &Question::Identifier(&identifier))).await?;
        Ok(answer.inspection(|object| describe(&changes::members(object))))
    }
}

fn describe(object: &Value) -> Description {
    let mut description = Description::default();
    let name = object.pointer("/node/name").and_then(Value::as_str);
    description.add_name(name.unwrap_or_default());
    add_facts(&mut description, "", object);
    description
}

/// Each value under its path, such as `node.name`. The parser's limit on depth bounds the recursion.
fn add_facts(description: &mut Description, path: &str, value: &Value) {
    if description.facts.len() >= MOST_FACTS {
        return;
    }
    match value {
        Value::Object(members) => {
            for (name, member) in members {
                let path = format!("{path}.{name}");
                add_facts(description, path.trim_start_matches('.'), member);
            }
        }
        Value::Array(items) => {
            for item in items {
                add_facts(description, path, item);
            }
        }
        Value::String(text) => description.add_fact(path, text),
        other => description.add_fact(path, &other.to_string()),
    }
}
