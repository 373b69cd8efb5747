//! What a mount writes into the metadata that it serves: `publish`, `strip` and `register`.

use serde::Deserialize;

use super::values::{Line, Timeout};

/// `publish`: what the root element of a document says about it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Publish {
    /// Only a merge has one.
    pub name: Option<Line>,
    pub cache_duration: Option<Timeout>,
    pub publisher: Option<Line>,
}

impl Publish {
    /// `base` with the keys that this table sets.
    pub fn over(&self, base: &Self) -> Self {
        let Self {
            name,
            cache_duration,
            publisher,
        } = self.clone();
        Self {
            name: name.or(base.name.clone()),
            cache_duration: cache_duration.or(base.cache_duration.clone()),
            publisher: publisher.or(base.publisher.clone()),
        }
    }
}

/// A part of an entity that `strip` can take out.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Strip {
    EntityAttributes,
    Registration,
    RoleDescriptor,
    Idp,
    Sp,
    Aa,
}

/// `register`: the registrar of the entities that have none.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Register {
    pub authority: Line,
    pub policy: Option<Line>,
}
