//! The claims of an entity statement, checked for their form (Federation 1.0, section 3.2).

use std::sync::Arc;

use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Number, Value};

use super::{constraints::Constraints, older_forms, policy::Metadata};
use crate::{
    clock::Timestamp,
    federation::{
        jws::{Token, check_issued},
        statement::KIND,
    },
    upstream::Failure,
};

/// What a chain needs of an entity configuration or a subordinate statement.
#[derive(Deserialize)]
pub struct Claims {
    pub iss: String,
    pub sub: String,
    iat: f64,
    /// Kept as it was written, since a resolve response repeats it.
    pub exp: Number,
    pub jwks: Value,
    pub metadata: Option<Metadata>,
    crit: Option<Vec<String>>,

    // Only in an explicit registration, which is no part of a chain.
    aud: Option<IgnoredAny>,
    trust_anchor: Option<IgnoredAny>,

    // Only in an entity configuration.
    pub authority_hints: Option<Vec<String>>,
    trust_anchor_hints: Option<IgnoredAny>,
    pub trust_marks: Option<Vec<Value>>,
    pub trust_mark_issuers: Option<Value>,
    pub trust_mark_owners: Option<Value>,

    // Only in a subordinate statement.
    pub constraints: Option<Arc<Constraints>>,
    pub metadata_policy: Option<Value>,
    metadata_policy_crit: Option<Vec<String>>,
    source_endpoint: Option<IgnoredAny>,
    pub ec_location: Option<String>,
}

impl Claims {
    /// The signature, the parties and the expiry were checked when the statement was cached.
    pub fn read(token: &Token<'_>, now: Timestamp) -> Result<Self, Failure> {
        token.require_kind(KIND)?;
        let claims = Self::deserialize(older_forms::statement(token.claims()?));
        let claims = claims.map_err(|error| {
            Failure::invalid(format!("expected JSON claims of another form: {error}"))
        })?;
        check_issued(claims.iat, now)?;
        claims.check_form().map_err(Failure::invalid)?;
        Ok(claims)
    }

    fn check_form(&self) -> Result<(), String> {
        // We know no extension, and what the specification defines must not be named here.
        if let Some(claim) = self.crit.iter().flatten().next() {
            return Err(format!("its critical claim {claim} is not understood"));
        }
        if let Some(operator) = self.metadata_policy_crit.iter().flatten().next() {
            return Err(format!(
                "its critical policy operator {operator} is not understood"
            ));
        }
        if let Some(claim) = self.misplaced_claim() {
            return Err(format!("it must not have the claim {claim}"));
        }
        for (entity_type, parameters) in self.metadata.iter().flatten() {
            if let Some((name, _)) = parameters.iter().find(|(_, value)| value.is_null()) {
                return Err(format!("its metadata has a null for {entity_type}.{name}"));
            }
        }
        Ok(())
    }

    /// Real federations still put `constraints` into configurations and `trust_marks` into
    /// subordinate statements, as older drafts did. Those two are let through.
    fn misplaced_claim(&self) -> Option<&'static str> {
        let is_configuration = self.iss == self.sub;
        let is_subordinate = !is_configuration;
        let misplaced = [
            ("aud", self.aud.is_some()),
            ("trust_anchor", self.trust_anchor.is_some()),
            (
                "source_endpoint",
                is_configuration && self.source_endpoint.is_some(),
            ),
            (
                "trust_anchor_hints",
                is_subordinate && self.trust_anchor_hints.is_some(),
            ),
            (
                "metadata_policy",
                is_configuration && self.metadata_policy.is_some(),
            ),
            (
                "trust_mark_issuers",
                is_subordinate && self.trust_mark_issuers.is_some(),
            ),
            (
                "trust_mark_owners",
                is_subordinate && self.trust_mark_owners.is_some(),
            ),
        ];
        let (claim, _) = misplaced.into_iter().find(|(_, is_there)| *is_there)?;
        Some(claim)
    }

    pub fn names_as_superior(&self, entity_id: &str) -> bool {
        let mut hints = self.authority_hints.iter().flatten();
        hints.any(|hint| hint == entity_id)
    }
}
