//! A federation mount's part in `/explain`, and the ends of its anchors' configurations.

use super::{
    Federation,
    entity::{About, Entity},
    jws::Token,
    readable, statement,
};
use crate::{
    cache::Document,
    report::{Expiry, Inspection, Part, Perishable},
    upstream::Failure,
};

impl Federation {
    /// The path and query below the mount at which a client asks for the statement on `identifier`.
    pub fn lookup_target(identifier: &str) -> String {
        let subject: String = form_urlencoded::byte_serialize(identifier.as_bytes()).collect();
        format!("fetch?sub={subject}")
    }

    /// What the upstream at `rank` says about `identifier`.
    pub async fn inspect(&self, identifier: &str, rank: usize) -> Result<Inspection, Failure> {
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
