//! A federation mount's part in `/explain`, and the ends of its anchors' configurations.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    Federation,
    crawl::Listing,
    entity::{About, Entity},
    jws::Token,
    readable,
    resolver::{Resolver, Walked},
    statement,
};
use crate::{
    cache::{Document, Value},
    digest::Fingerprint,
    report::{Expiry, Inspection, Part, Perishable, TrustChain},
    search::{Finder, Match, RowTerms},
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

    /// Searches the resolved entities by their names, and all that are listed by their identifiers.
    pub async fn find(&self, typed: &str) -> Vec<Match> {
        let walks: Vec<_> = self.resolver.iter().flat_map(Resolver::walks).collect();
        let answers = self
            .members
            .iter()
            .filter_map(|member| member.everyone.peek());
        let listings: Vec<_> = answers
            .filter_map(|answer| answer.value().cloned())
            .collect();
        let inputs = Fingerprint::new("finder")
            .with_all(walks.iter().map(|walked| walked.serial.to_le_bytes()))
            .with_all(listings.iter().map(|listing| listing.digest()))
            .finish();
        let job = move |_: Option<&Finder>| Ok(finder(&walks, &listings));
        let built = self.finder.get(&inputs, || job).await;
        built
            .ok()
            .and_then(|own| Some(own.value().ok()?.find(typed)))
            .unwrap_or_default()
    }

    pub(super) fn expiries(&self) -> impl Iterator<Item = Expiry> {
        self.members
            .iter()
            .filter_map(|member| expiry(&member.entity))
    }
}

fn finder(walks: &[Arc<Walked>], listings: &[Arc<Listing>]) -> Finder {
    let mut entries = BTreeMap::new();
    for walked in walks {
        entries.extend(walked.tree.ids.iter().map(|id| (&**id, None)));
    }
    for listing in listings {
        entries.extend(listing.index.identifiers().map(|id| (id, None)));
    }
    for catalogue in walks.iter().flat_map(|walked| &walked.catalogue) {
        entries.extend(
            catalogue
                .entries
                .iter()
                .map(|entry| (&*entry.id, Some(entry))),
        );
    }
    Finder::new(entries.into_iter().map(|(id, entry)| match entry {
        Some(resolved) => resolved.row(),
        None => (
            Match {
                identifier: id.into(),
                name: None,
                kinds: Vec::new(),
            },
            RowTerms::default(),
        ),
    }))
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
