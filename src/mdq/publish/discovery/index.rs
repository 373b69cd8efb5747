//! The IdPs that users may choose from, as JSON that is ready to send and to search.

use std::{collections::HashMap, ops::Range, sync::Arc, time::Instant};

use serde::Serialize;

use super::formats::{FeedItem, Row, is_hidden, keep_safe_urls, names};
use crate::{
    config::EntityRole,
    digest::Digest,
    mdq::{
        admit::{Description, Entity, Member},
        choose::Choice,
        request::JSON,
    },
    reply::Representation,
    search::{RowTerms, Terms},
    upstream::Failure,
};

/// A search gives so many rows at most. No one reads more: they type another letter.
const MOST_RESULTS: usize = 50;

/// The listed IdPs in pyFF's format, and the terms by which they are found.
pub struct Index {
    pub list: List,
    terms: Terms,
}

/// The IdPs that are not hidden, as a JSON array in one format.
pub struct List {
    pub json: Arc<Representation>,
    /// The digest of each row's entity, and where the row lies in the array.
    rows: Vec<(Digest, Range<usize>)>,
}

/// A JSON array while it is written.
struct Array(Vec<u8>);

/// Where a row of a new list comes from.
enum Origin<'a> {
    /// Its entity is unchanged, and had this position in the previous list.
    Kept(usize),
    New(&'a Entity, &'a Description),
}

impl List {
    /// In Shibboleth's format.
    pub fn disco_feed(chosen: &[Choice<'_>], previous: Option<&Self>) -> Result<Self, Failure> {
        Self::build(chosen, previous, |origin, array| match origin {
            Origin::Kept(_) => Ok(()),
            Origin::New(entity, description) => array.write(&FeedItem::new(entity, description)),
        })
    }

    /// `add` is told of each row, and writes those that are new. The others are copied.
    fn build(
        chosen: &[Choice<'_>],
        previous: Option<&Self>,
        mut add: impl FnMut(Origin<'_>, &mut Array) -> Result<(), Failure>,
    ) -> Result<Self, Failure> {
        let old_rows = previous
            .iter()
            .flat_map(|list| list.rows.iter().enumerate());
        let known: HashMap<_, _> = old_rows
            .map(|(position, (digest, _))| (digest, position))
            .collect();
        let mut array = Array::new();
        let mut rows = Vec::new();
        let members = chosen.iter().map(|choice| choice.member);
        for member in members.filter(|member| member.entity.has_role(EntityRole::Idp)) {
            let digest = member.digest();
            let start;
            if let Some((list, position)) = previous.zip(known.get(&digest)) {
                start = array.separate();
                array.0.extend(list.row(*position));
                add(Origin::Kept(*position), &mut array)?;
            } else if let Some(description) = describe(member).filter(|own| !is_hidden(own)) {
                start = array.separate();
                add(Origin::New(member.entity, &description), &mut array)?;
            } else {
                continue;
            }
            rows.push((digest, start..array.0.len()));
        }
        Ok(Self {
            json: Arc::new(array.finish()),
            rows,
        })
    }

    fn row(&self, position: usize) -> &[u8] {
        let range = self.rows.get(position).map(|(_, range)| range.clone());
        self.json
            .body()
            .get(range.unwrap_or_default())
            .unwrap_or_default()
    }
}

impl Index {
    /// Only the entities that the `previous` index lacks are read.
    pub fn build(chosen: &[Choice<'_>], previous: Option<&Self>) -> Result<Self, Failure> {
        let started = Instant::now();
        let mut terms = Terms::default();
        let mut moves = HashMap::new();
        let list = List::build(
            chosen,
            previous.map(|own| &own.list),
            |origin, array| match origin {
                Origin::Kept(old) => {
                    moves.insert(old, terms.leave_room());
                    Ok(())
                }
                Origin::New(entity, description) => {
                    let row = Row::new(entity, description);
                    terms.push(terms_of(row.title, description), row.title);
                    array.write(&row)
                }
            },
        )?;
        if let Some(previous) = previous {
            terms.take_over(&previous.terms, &moves);
        }
        terms.sort();
        let millis = u64::try_from(started.elapsed().as_millis()).unwrap_or(u64::MAX);
        tracing::info!(
            idps = list.rows.len(),
            millis,
            "the discovery index is built"
        );
        Ok(Self { list, terms })
    }

    /// An array of the rows that match `query`, the best first.
    pub fn search(&self, query: &str) -> Representation {
        let mut found = Array::new();
        for position in self.terms.search(query, MOST_RESULTS) {
            found.separate();
            found.0.extend(self.list.row(position));
        }
        found.finish()
    }

    pub fn len(&self) -> usize {
        self.list.rows.len()
    }

    /// The bytes of memory that it takes.
    pub fn weight(&self) -> usize {
        self.list.json.weight() + size_of_val(&self.list.rows[..]) + self.terms.weight()
    }
}

/// Any one entity in pyFF's format.
pub fn one_row(member: Member<'_>) -> Result<Representation, Failure> {
    let description = describe(member).unwrap_or_default();
    let row = serde_json::to_vec(&Row::new(member.entity, &description));
    Ok(Representation::made(row.map_err(Failure::invalid)?, JSON))
}

fn describe(member: Member<'_>) -> Option<Description> {
    let mut description = Description::of(member)?;
    keep_safe_urls(&mut description);
    Some(description)
}

pub fn terms_of(title: &str, description: &Description) -> RowTerms {
    let mut terms = RowTerms::default();
    terms.add_name(title);
    for domain in description.scopes.iter().chain(&description.domain_hints) {
        terms.add_domain(domain);
    }
    for pattern in &description.scope_patterns {
        terms.add_domain_pattern(pattern);
    }
    let [
        legal_names,
        organization_names,
        service_names,
        display_names,
    ] = names(description);
    for name in service_names.iter().chain(display_names) {
        if name.text != title {
            terms.add_name(&name.text);
        }
    }
    // People look for an IdP by its organisation's name. The many services of that must not hide it.
    for name in legal_names.iter().chain(organization_names) {
        if !description.is_ui_of_idp && !display_names.is_empty() {
            terms.add_keywords(&name.text);
        } else if name.text != title {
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

    fn write(&mut self, item: &impl Serialize) -> Result<(), Failure> {
        serde_json::to_writer(&mut self.0, item).map_err(Failure::invalid)
    }

    /// Returns where the next item starts.
    fn separate(&mut self) -> usize {
        if self.0 != b"[" {
            self.0.push(b',');
        }
        self.0.len()
    }

    fn finish(mut self) -> Representation {
        self.0.push(b']');
        Representation::made(self.0, JSON)
    }
}
