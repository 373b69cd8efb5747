//! The IdPs that users may choose from, as JSON that is ready to send and to search.

use std::{ops::Range, time::Instant};

use serde::Serialize;

use super::{
    formats::{FeedItem, Row, is_hidden, keep_safe_urls, names},
    terms::{RowTerms, Terms},
};
use crate::{
    config::EntityRole,
    mdq::{
        accept::JSON,
        xml::{Description, Entity, Member},
    },
    reply::Representation,
    upstream::Failure,
};

/// A search gives so many rows at most. No one reads more: they type another letter.
const MOST_RESULTS: usize = 50;

/// The listed IdPs in pyFF's format, and the terms by which they are found.
pub struct Index {
    /// An array of all rows.
    pub list: Representation,
    /// Where each row lies in that.
    rows: Vec<Range<usize>>,
    terms: Terms,
}

/// A JSON array while it is written.
struct Array(Vec<u8>);

impl Index {
    pub fn build(members: &[Member<'_>]) -> Result<Self, Failure> {
        let started = Instant::now();
        let mut list = Array::new();
        let mut rows = Vec::new();
        let mut terms = Terms::default();
        for (entity, description) in listed(members) {
            let row = Row::new(entity, &description);
            rows.push(list.push(&row)?);
            terms.push(terms_of(row.title, &description), row.title);
        }
        terms.sort();
        let list = list.finish();
        let millis = u64::try_from(started.elapsed().as_millis()).unwrap_or(u64::MAX);
        tracing::info!(idps = rows.len(), millis, "the discovery index is built");
        Ok(Self { list, rows, terms })
    }

    /// An array of the rows that match `query`, the best first.
    pub fn search(&self, query: &str) -> Representation {
        let mut found = Array::new();
        for position in self.terms.search(query, MOST_RESULTS) {
            let range = self.rows.get(position).cloned().unwrap_or_default();
            found.separate();
            found
                .0
                .extend(self.list.body().get(range).unwrap_or_default());
        }
        found.finish()
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// The bytes of memory that it takes.
    pub fn weight(&self) -> usize {
        self.list.weight() + size_of_val(&self.rows[..]) + self.terms.weight()
    }
}

/// The listed IdPs in Shibboleth's format.
pub fn disco_feed(members: &[Member<'_>]) -> Result<Representation, Failure> {
    let mut feed = Array::new();
    for (entity, description) in listed(members) {
        feed.push(&FeedItem::new(entity, &description))?;
    }
    Ok(feed.finish())
}

/// Any one entity in pyFF's format.
pub fn one_row(member: Member<'_>) -> Result<Representation, Failure> {
    let description = describe(member).unwrap_or_default();
    let row = serde_json::to_vec(&Row::new(member.entity, &description));
    Ok(Representation::made(row.map_err(Failure::invalid)?, JSON))
}

/// The IdPs that are not hidden.
fn listed<'a>(members: &[Member<'a>]) -> impl Iterator<Item = (&'a Entity, Description)> {
    members
        .iter()
        .filter(|member| member.entity.has_role(EntityRole::Idp))
        .filter_map(|member| Some((member.entity, describe(*member)?)))
        .filter(|(_, description)| !is_hidden(description))
}

fn describe(member: Member<'_>) -> Option<Description> {
    let mut description = Description::of(member)?;
    keep_safe_urls(&mut description);
    Some(description)
}

fn terms_of(title: &str, description: &Description) -> RowTerms {
    let mut terms = RowTerms::default();
    terms.add_name(title);
    for domain in description.scopes.iter().chain(&description.domain_hints) {
        terms.add_domain(domain);
    }
    for name in names(description).into_iter().flatten() {
        if name.text != title {
            terms.add_name(&name.text);
        }
    }
    for keywords in &description.ui.keywords {
        terms.add_keywords(&keywords.text);
    }
    terms
}

impl Array {
    fn new() -> Self {
        Self(b"[".into())
    }

    /// Returns where the `item` has been written.
    fn push(&mut self, item: &impl Serialize) -> Result<Range<usize>, Failure> {
        self.separate();
        let start = self.0.len();
        serde_json::to_writer(&mut self.0, item).map_err(Failure::invalid)?;
        Ok(start..self.0.len())
    }

    fn separate(&mut self) {
        if self.0 != b"[" {
            self.0.push(b',');
        }
    }

    fn finish(mut self) -> Representation {
        self.0.push(b']');
        Representation::made(self.0, JSON)
    }
}
