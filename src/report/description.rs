//! An entity in readable form, whatever its protocol. All of it is text from outside.

use serde::Serialize;

use super::{CertificateSummary, Comparable};
use crate::digest::{Digest, Fingerprint};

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
        let mut keys = Vec::new();
        let mut endpoints = Vec::new();
        for role in &self.roles {
            for key in &role.keys {
                let purpose = key.purpose.as_deref().unwrap_or_default();
                keys.push(Fingerprint::new(&role.name).with(purpose).with(key.digest));
            }
            for endpoint in &role.endpoints {
                let binding = endpoint.binding.as_deref().unwrap_or_default();
                let parts = [&endpoint.service, binding, &endpoint.location];
                endpoints.push(Fingerprint::new(&role.name).with_all(parts));
            }
        }
        Comparable {
            whole,
            keys: of_set(keys),
            endpoints: of_set(endpoints),
        }
    }
}

fn of_set(members: Vec<Fingerprint>) -> Digest {
    let mut digests: Vec<_> = members.into_iter().map(Fingerprint::finish).collect();
    digests.sort_unstable_by_key(Digest::short::<16>);
    Fingerprint::new("set").with_all(digests).finish()
}
