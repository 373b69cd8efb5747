//! A trust chain, validated link by link from the anchor down (Federation 1.0, section 10.2).
//!
//! Nothing is fetched here. Each document that comes in has passed the cache's check: it is signed
//! by a key in its issuer's own configuration, is about the right entity, and has not expired.

use std::{fmt, sync::Arc};

use serde_json::Number;

use super::{
    claims::Claims,
    constraints::Restriction,
    policy::{Metadata, Policy},
};
use crate::{
    cache::Document,
    clock::Timestamp,
    federation::{
        configuration::Configuration,
        jws::{Keys, Token},
        statement::text,
    },
    text::printable,
    upstream::{Cause, Failure},
};

/// The chain from a trust anchor down to its subject. Every link in it holds.
pub struct Chain {
    /// The subject's configuration.
    pub configuration: Arc<Document<Configuration>>,
    pub claims: Claims,
    /// None if the subject is the anchor.
    link: Option<SignedLink>,
}

/// What ties the subject of a chain to its immediate superior.
pub struct SignedLink {
    superior: Arc<Chain>,
    statement: Arc<Document<()>>,
    claims: Claims,
    /// The subject's keys, as its superior states them.
    keys: Keys,
}

/// Why a chain is invalid, and where.
#[derive(Clone, Debug)]
pub struct Break {
    pub kind: BreakKind,
    pub reason: Arc<str>,
}

/// The specification's error code for a [`Break`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BreakKind {
    /// A configuration or a statement does not exist.
    NotFound,
    InvalidTrustChain,
    /// The same to a client, for a key that the issuer's superior does not vouch for.
    UnvouchedKey,
    /// Policies contradict each other, or the metadata does not meet them.
    InvalidMetadata,
}

/// What a document is judged by, besides its keys: the time, and the limit on the depth of JSON.
#[derive(Clone, Copy)]
pub struct Criteria {
    pub now: Timestamp,
    pub nesting: usize,
}

impl BreakKind {
    fn of(failure: &Failure) -> Self {
        match failure.cause {
            Cause::UnknownKey => Self::UnvouchedKey,
            _ => Self::InvalidTrustChain,
        }
    }
}

impl Break {
    pub fn new(kind: BreakKind, reason: impl fmt::Display) -> Self {
        let reason = printable(&reason.to_string()).into();
        Self { kind, reason }
    }

    pub fn in_configuration(kind: BreakKind, entity: &str, problem: impl fmt::Display) -> Self {
        Self::new(kind, format!("the configuration of {entity}: {problem}"))
    }

    pub fn in_statement(
        kind: BreakKind,
        issuer: &str,
        subject: &str,
        problem: impl fmt::Display,
    ) -> Self {
        Self::new(
            kind,
            format!("the statement by {issuer} about {subject}: {problem}"),
        )
    }
}

impl Chain {
    /// The chain whose subject is the trust anchor itself.
    pub fn of_anchor(
        configuration: Arc<Document<Configuration>>,
        criteria: Criteria,
    ) -> Result<Self, Break> {
        let claims = criteria.read(&configuration).map_err(|failure| {
            let anchor = &configuration.parsed.id;
            Break::in_configuration(BreakKind::InvalidTrustChain, anchor, failure)
        })?;
        Ok(Self {
            configuration,
            claims,
            link: None,
        })
    }

    /// Checks a statement by this chain's subject about its subordinate `subject`.
    pub fn vouch(
        self: Arc<Self>,
        subject: &str,
        statement: Arc<Document<()>>,
        criteria: Criteria,
    ) -> Result<SignedLink, Break> {
        self.admit(subject)?;
        let (claims, keys) = self
            .read_statement(&statement, criteria)
            .map_err(|failure| {
                Break::in_statement(BreakKind::of(&failure), self.subject(), subject, failure)
            })?;
        Ok(SignedLink {
            superior: self,
            statement,
            claims,
            keys,
        })
    }

    /// Returns its claims, and the keys that it vouches for.
    fn read_statement(
        &self,
        statement: &Document<()>,
        criteria: Criteria,
    ) -> Result<(Claims, Keys), Failure> {
        let published = &self.configuration.parsed.keys;
        let vouched = self.link.as_ref().map_or(&**published, |link| &link.keys);
        let claims = criteria.read_bound(statement, published, vouched)?;
        let keys = Keys::read(&claims.jwks)
            .ok_or_else(|| Failure::invalid("its jwks holds no usable signing key"))?;
        if let Some(constraints) = &claims.constraints {
            constraints
                .admit(&claims.sub, 0)
                .map_err(Failure::invalid)?;
        }
        Ok((claims, keys))
    }

    /// Checks a `subordinate` of its subject against the constraints in this chain.
    pub fn admit(&self, subordinate: &str) -> Result<(), Break> {
        for (stated, restriction) in self.restrictions() {
            let verdict = restriction
                .constraints
                .admit(subordinate, restriction.intermediates);
            verdict.map_err(|problem| {
                Break::in_statement(
                    BreakKind::InvalidTrustChain,
                    &stated.iss,
                    &stated.sub,
                    problem,
                )
            })?;
        }
        Ok(())
    }

    /// What bears on the subordinates of its subject, each with the statement that it is from.
    pub fn restrictions(&self) -> impl Iterator<Item = (&Claims, Restriction)> {
        let stated = self.links().map(|link| &link.claims).zip(1..);
        // Older drafts let the anchor set constraints in its own configuration.
        let of_anchor = (&self.anchor().claims, self.links().count());
        stated
            .chain([of_anchor])
            .filter_map(|(claims, intermediates)| {
                let restriction = Restriction {
                    constraints: Arc::clone(claims.constraints.as_ref()?),
                    intermediates,
                };
                Some((claims, restriction))
            })
    }

    pub fn subject(&self) -> &str {
        &self.claims.sub
    }

    /// The entities in it whose configuration a superior has supplied with `ec_location`.
    pub fn hosted(&self) -> impl Iterator<Item = &str> {
        let hosting = self.links().filter(|link| link.location().is_some());
        hosting.map(|link| link.claims.sub.as_str())
    }

    /// The chain of its subject's immediate superior.
    pub fn superior(&self) -> Option<&Self> {
        Some(&self.link.as_ref()?.superior)
    }

    /// The start of this chain, whose subject is the anchor.
    pub fn anchor(&self) -> &Self {
        self.links().last().map_or(self, |link| &link.superior)
    }

    /// From the statement about the subject up to that by the anchor.
    fn links(&self) -> impl Iterator<Item = &SignedLink> {
        std::iter::successors(self.link.as_ref(), |link| link.superior.link.as_ref())
    }

    /// The JWTs of the chain: the subject's configuration, the statements, and the anchor's
    /// configuration.
    pub fn statements(&self) -> Vec<&str> {
        let mut statements = vec![jwt(&self.configuration)];
        statements.extend(self.links().map(|link| jwt(&link.statement)));
        if self.link.is_some() {
            statements.push(jwt(&self.anchor().configuration));
        }
        statements
    }

    /// The `exp` of each of [`Self::statements`].
    pub fn expiries(&self) -> impl Iterator<Item = &Number> {
        let stated = self.links().map(|link| &link.claims.exp);
        stated.chain([&self.claims.exp, &self.anchor().claims.exp])
    }

    /// The bytes in all its statements, which is what resolving it costs.
    pub fn size(&self) -> usize {
        self.statements().into_iter().map(str::len).sum()
    }

    /// The subject's metadata, under the constraints and policies of all its superiors.
    pub fn resolve(&self) -> Result<Metadata, Break> {
        let mut metadata = self.metadata_as_stated();
        let mut policy = Policy::default();
        let mut links: Vec<_> = self.links().map(|link| &link.claims).collect();
        links.reverse();

        // No constraint binds the anchor itself.
        for (_, restriction) in self.restrictions().filter(|_| self.link.is_some()) {
            restriction
                .constraints
                .remove_forbidden_types(&mut metadata);
        }
        for stated in links {
            if let Some(claim) = &stated.metadata_policy {
                let merged = Policy::read(claim).and_then(|lower| policy.merge(lower));
                merged.map_err(|error| {
                    let problem = format!("its metadata_policy for {error}");
                    Break::in_statement(
                        BreakKind::InvalidMetadata,
                        &stated.iss,
                        &stated.sub,
                        problem,
                    )
                })?;
            }
        }
        policy.apply(&mut metadata).map_err(|error| {
            let reason = format!("{} does not meet the policy for {error}", self.subject());
            Break::new(BreakKind::InvalidMetadata, reason)
        })?;
        Ok(metadata)
    }

    /// The subject's own metadata, overridden by its immediate superior's. That adds no entity type.
    fn metadata_as_stated(&self) -> Metadata {
        let mut metadata = self.claims.metadata.clone().unwrap_or_default();
        let stated = self
            .link
            .iter()
            .filter_map(|link| link.claims.metadata.as_ref());
        for (entity_type, parameters) in stated.flatten() {
            if let Some(own) = metadata.get_mut(entity_type) {
                own.extend(parameters.clone());
            }
        }
        metadata
    }
}

impl SignedLink {
    /// Where the superior says that the subject's configuration is.
    pub fn location(&self) -> Option<&str> {
        self.claims.ec_location.as_deref()
    }

    /// The chain for the subject of this link, if its `configuration` agrees with it.
    pub fn complete(
        self,
        configuration: Arc<Document<Configuration>>,
        criteria: Criteria,
    ) -> Result<Chain, Break> {
        let claims = self
            .read_configuration(&configuration, criteria)
            .map_err(|failure| {
                Break::in_configuration(BreakKind::of(&failure), &self.claims.sub, failure)
            })?;
        Ok(Chain {
            configuration,
            claims,
            link: Some(self),
        })
    }

    fn read_configuration(
        &self,
        configuration: &Document<Configuration>,
        criteria: Criteria,
    ) -> Result<Claims, Failure> {
        let claims = criteria.read_bound(configuration, &configuration.parsed.keys, &self.keys)?;
        let superior = self.superior.subject();
        if !claims.names_as_superior(superior) {
            return Err(Failure::invalid(format!(
                "its authority_hints do not name {superior}"
            )));
        }
        Ok(claims)
    }
}

impl Criteria {
    fn read<P>(self, document: &Document<P>) -> Result<Claims, Failure> {
        Claims::read(&Token::parse(jwt(document), self.nesting)?, self.now)
    }

    /// Reads a document that verifies under its issuer's `published` keys, if it also does so under those
    /// that the issuer's superior has `vouched` for. Most often they are the same.
    fn read_bound<P>(
        self,
        document: &Document<P>,
        published: &Keys,
        vouched: &Keys,
    ) -> Result<Claims, Failure> {
        let token = Token::parse(jwt(document), self.nesting)?;
        if published.digest != vouched.digest {
            token.verify(vouched).map_err(|failure| {
                let reason = format!(
                    "it is not signed by a key that the issuer's superior vouches for ({failure})"
                );
                Failure::new(Cause::UnknownKey, reason)
            })?;
        }
        // The cache's check lets a key without a `kid` match any, which a chain must not.
        if token.key_id().is_some_and(|kid| !vouched.has_id(kid)) {
            return Err(Failure::new(
                Cause::UnknownKey,
                "no key of its issuer has its kid",
            ));
        }
        Claims::read(&token, self.now)
    }
}

fn jwt<P>(document: &Document<P>) -> &str {
    text(document.representation.body())
}
