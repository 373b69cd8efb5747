//! An entity in readable form, whatever its protocol. All of it is text from outside.

use std::fmt;

use serde::Serialize;

use super::{CertificateSummary, Comparable};
use crate::digest::Digest;

/// What a person wants to know of an entity.
#[derive(Debug, Default, Serialize)]
pub struct Description {
    /// Its display names, in all its languages.
    pub names: Vec<String>,
    pub facts: Vec<Fact>,
    pub roles: Vec<Role>,
}

/// Anything else that is worth a line, such as its organisation or a contact.
#[derive(Debug, PartialEq, Serialize)]
pub struct Fact {
    pub name: String,
    pub value: String,
}

/// One capacity in which an entity acts, such as that of an identity provider.
#[derive(Debug, Default, Serialize)]
pub struct Role {
    pub name: String,
    pub endpoints: Vec<Endpoint>,
    pub keys: Vec<RoleKey>,
}

/// A URL at which a role offers a service.
#[derive(Debug, Serialize)]
pub struct Endpoint {
    pub service: String,
    pub binding: Option<String>,
    pub location: String,
}

/// A public key of a role.
#[derive(Debug, Serialize)]
pub struct RoleKey {
    /// What it may be used for. None stands for any use.
    #[serde(rename = "use")]
    pub purpose: Option<String>,
    /// The identifier and type of a key that has no certificate.
    pub name: Option<String>,
    pub certificate: Option<CertificateSummary>,
    /// Of the key as it was published.
    #[serde(skip)]
    pub digest: Digest,
}

impl Description {
    /// Adds a name, unless it is empty or known.
    pub fn add_name(&mut self, name: &str) {
        let name = name.trim();
        if !name.is_empty() && !self.names.iter().any(|known| known == name) {
            self.names.push(name.into());
        }
    }

    /// Adds a fact, unless it is empty.
    pub fn add_fact(&mut self, name: &str, value: &str) {
        if !value.trim().is_empty() {
            self.facts.push(Fact {
                name: name.into(),
                value: value.trim().into(),
            });
        }
    }

    /// `whole` is the digest of all that matters in it. The order of keys and endpoints does not.
    pub fn comparable(&self, whole: Digest) -> Comparable {
        let mut comparable = Comparable::opaque(whole);
        for Role {
            name,
            keys,
            endpoints,
        } in &self.roles
        {
            comparable
                .keys
                .extend(keys.iter().map(|key| format!("{name}, {key}")));
            comparable.endpoints.extend(
                endpoints
                    .iter()
                    .map(|endpoint| format!("{name}, {endpoint}")),
            );
        }
        comparable
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.service, self.location)?;
        self.binding
            .iter()
            .try_for_each(|binding| write!(f, " ({binding})"))
    }
}

/// It differs for any two keys.
impl fmt::Display for RoleKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "key for {}: ",
            self.purpose.as_deref().unwrap_or("any use")
        )?;
        match &self.certificate {
            Some(own) => write!(
                f,
                "{}, until {}, SHA-256 {}",
                own.subject, own.not_after, own.sha256
            ),
            None => {
                let name = self.name.as_deref().unwrap_or_default();
                write!(f, "{name} ({})", hex::encode(self.digest.short::<16>()))
            }
        }
    }
}
