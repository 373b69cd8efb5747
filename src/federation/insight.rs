//! A federation mount's part in `/explain`, and the ends of its anchors' configurations.

use super::{
    Federation,
    entity::{About, Entity},
    jws::Token,
    readable, statement,
};
use crate::{
    cache::Document,
    report::{Expiry, Inspection, Part, Perishable, TrustChain},
    upstream::Failure,
};

impl Federation {
    /// The path and query below the mount at which a client asks about `identifier`: to have it resolved
    /// under any upstream if the mount does that, else for the statement.
    pub fn lookup_target(&self, identifier: &str) -> String {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.append_pair("sub", identifier);
        if self.resolver.is_none() {
            return format!("fetch?{}", query.finish());
        }
        for member in &self.members {
            query.append_pair("trust_anchor", &member.entity.id);
        }
        format!("resolve?{}", query.finish())
    }

    pub async fn trust_chains(&self, identifier: &str) -> Vec<TrustChain> {
        match &self.resolver {
            Some(resolver) => resolver.trust_chains(identifier).await,
            None => Vec::new(),
        }
    }

    /// What the upstream at `rank` says about `identifier`.
    pub async fn inspect(&self, identifier: &str, rank: usize) -> Result<Inspection, Failure> {
        if let Some(resolver) = &self.resolver {
            return resolver.inspect(identifier, rank).await;
        }
        let Some(member) = self.members.get(rank) else {
            return Ok(Inspection::bare(Part::OutOfScope, None));
        };
        let anchor = &member.entity;
        if *anchor.id == *identifier {
            let reason = "this is the upstream itself";
            return Ok(Inspection::bare(Part::OutOfScope, Some(reason.into())));
        }
        let answer = anchor.statement(About::subject(identifier)).await?;
        let mut inspection = answer.inspection(|own| readable::describe(&readable::claims(own)));
        inspection.evidence.verified_by = answer.value().map(|own| signer(own, anchor));
        Ok(inspection)
    }

    pub(super) fn expiries(&self) -> impl Iterator<Item = Expiry> {
        self.members
            .iter()
            .filter_map(|member| expiry(&member.entity))
    }
}

fn signer<P>(document: &Document<P>, anchor: &Entity) -> String {
    let token = Token::parse(
        statement::text(document.representation.body()),
        readable::NESTING,
    );
    match token.ok().as_ref().and_then(Token::key_id) {
        Some(id) => format!("the key {id} of {}", anchor.id),
        None => format!("a key of {}", anchor.id),
    }
}

/// A configuration that is only fetched on demand is not kept fresh, so its end says nothing.
fn expiry(anchor: &Entity) -> Option<Expiry> {
    let configured = anchor
        .configured()
        .filter(|own| own.advertises_endpoints())?;
    let configuration = &configured.configuration;
    Some(Expiry {
        issued: readable::issued(&*configuration.last_known()?),
        ..configuration.expiry(Perishable::EntityConfiguration)?
    })
}
