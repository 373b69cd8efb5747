//! An MDQ mount's part in the search on the status page.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    config::EntityRole,
    digest::Fingerprint,
    mdq::{
        Mdq,
        admit::{Description, Member, Metadata},
        publish::discovery::{terms_of, title_of},
        source::Kind,
    },
    search::{Finder, Match, RowTerms},
};

impl Mdq {
    /// Searches its feeds, and the entities of its responders that are in memory. Nothing is fetched.
    pub async fn find(&self, typed: &str) -> Vec<Match> {
        let mut documents: Vec<Arc<Metadata>> = Vec::new();
        for provider in &self.providers {
            documents.extend(provider.held().into_iter().map(|(_, document)| document));
            if let Kind::Responder(_) = provider.kind {
                documents.extend(self.cache.values_in(&provider.namespace));
            }
        }
        let digests = documents.iter().map(|own| own.representation.digest());
        let inputs = Fingerprint::new("finder").with_all(digests).finish();
        let job = move |_: Option<&Finder>| Ok(finder(&documents));
        let built = self.finder.get(&inputs, || job).await;
        built
            .ok()
            .and_then(|own| Some(own.value().ok()?.find(typed)))
            .unwrap_or_default()
    }

    /// The feed, file or folder that has the entity `identifier`.
    pub fn feed_with(&self, identifier: &str) -> Option<&str> {
        let feed = self.feeds().find(|provider| {
            let documents = provider.held();
            let mut members = documents.iter().flat_map(|(_, own)| own.parsed.members());
            members.any(|member| *member.entity.id == *identifier)
        })?;
        Some(&feed.name)
    }
}

fn finder(documents: &[Arc<Metadata>]) -> Finder {
    let mut members = BTreeMap::new();
    for member in documents.iter().flat_map(|own| own.parsed.members()) {
        members.entry(&*member.entity.id).or_insert(member);
    }
    Finder::new(members.into_values().map(row))
}

fn row(member: Member<'_>) -> (Match, RowTerms) {
    let description = Description::of(member).unwrap_or_default();
    let title = title_of(&description);
    let roles = [
        (EntityRole::Idp, "IdP"),
        (EntityRole::Sp, "SP"),
        (EntityRole::Aa, "attribute authority"),
    ];
    let own = roles
        .into_iter()
        .filter(|(role, _)| member.entity.has_role(*role));
    let row = Match {
        identifier: member.entity.id.to_string(),
        name: title.map(Into::into),
        kinds: own.map(|(_, name)| name.into()).collect(),
    };
    (row, terms_of(title.unwrap_or_default(), &description))
}
