//! The rules of `select` and `exclude`, and the collections that are made with them.

use std::fmt;

use serde::Deserialize;

use super::{
    Publish,
    values::{OneOrMany, require, validated},
};

/// One table of `select` or `exclude`. Every key must hold, and in a list one member.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(remote = "Self", default, deny_unknown_fields)]
#[serde(expecting = "a table such as { role = \"idp\" }, or a list of tables")]
pub struct EntityRule {
    pub entity_id: OneOrMany<String>,
    pub role: OneOrMany<EntityRole>,
    pub registrar: OneOrMany<String>,
    pub category: OneOrMany<String>,
    pub attribute: OneOrMany<AttributeRule>,
}

/// A role that a SAML entity may have.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EntityRole {
    Idp,
    Sp,
    /// An attribute authority.
    Aa,
}

/// An entity attribute of this name, with one of these values. Without any, every value will do.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table of name and value")]
pub struct AttributeRule {
    pub name: String,
    #[serde(default)]
    pub value: OneOrMany<String>,
}

/// `[[mdq.collection]]`: a part of a mount's entities, served at `entities/<name>`.
#[derive(Debug, Default, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
pub struct MdqCollection {
    pub name: String,
    #[serde(default)]
    pub select: OneOrMany<EntityRule>,
    #[serde(default)]
    pub exclude: OneOrMany<EntityRule>,
    #[serde(default)]
    pub publish: Publish,
}

impl EntityRule {
    /// Whether it has any key but `entity_id`.
    pub fn looks_inside(&self) -> bool {
        !self.role.0.is_empty() || self.reads_extensions()
    }

    pub fn reads_extensions(&self) -> bool {
        !(self.registrar.0.is_empty() && self.category.0.is_empty() && self.attribute.0.is_empty())
    }

    fn validate(&self) -> Result<(), &'static str> {
        require(
            !self.entity_id.0.is_empty() || self.looks_inside(),
            "expected at least one of entity_id, role, registrar, category and attribute",
        )
    }
}

impl MdqCollection {
    /// Such a name needs no percent-encoding, and cannot be an entityID.
    fn validate(&self) -> Result<(), &'static str> {
        let are_plain = self.name.split('/').all(|segment| {
            let mut characters = segment.chars();
            !matches!(segment, "" | "." | "..")
                && characters.all(|c| c.is_ascii_alphanumeric() || "-._~".contains(c))
        });
        require(
            are_plain,
            "expected a name such as \"idps/all\": letters, digits and -._~ between slashes",
        )
    }
}

validated!(EntityRule, MdqCollection);

/// As it would be written in the file, since that is how the operator knows it.
impl fmt::Display for EntityRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let roles = self.role.0.iter();
        let attributes = self.attribute.0.iter().map(AttributeRule::to_string);
        f.write_str(&table([
            ("entity_id", quoted(&self.entity_id)),
            (
                "role",
                roles
                    .map(|role| format!("\"{role:?}\"").to_lowercase())
                    .collect(),
            ),
            ("registrar", quoted(&self.registrar)),
            ("category", quoted(&self.category)),
            ("attribute", attributes.collect()),
        ]))
    }
}

impl fmt::Display for AttributeRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = vec![format!("{:?}", self.name)];
        f.write_str(&table([("name", name), ("value", quoted(&self.value))]))
    }
}

fn quoted(texts: &OneOrMany<String>) -> Vec<String> {
    texts.0.iter().map(|text| format!("{text:?}")).collect()
}

/// An inline table of the keys that have values.
fn table<const N: usize>(keys: [(&str, Vec<String>); N]) -> String {
    let mut pairs = Vec::new();
    for (key, values) in keys {
        match &values[..] {
            [] => {}
            [value] => pairs.push(format!("{key} = {value}")),
            _ => pairs.push(format!("{key} = [{}]", values.join(", "))),
        }
    }
    format!("{{ {} }}", pairs.join(", "))
}
