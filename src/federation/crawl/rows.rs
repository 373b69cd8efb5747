//! The body of one page of an upstream's listing, parsed and packed.

use std::{borrow::Cow, sync::Arc};

use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::value::RawValue;

use crate::{digest::Digest, json, upstream::Failure};

/// Where the next page starts, in the dialect that the upstream answered in.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Cursor {
    /// Draft 02.
    EntityId(String),
    /// Later drafts.
    Opaque(String),
}

/// The rows of one page, in the upstream's order. They lie in one string, so that a subordinate
/// costs little more than its identifier. The fields and their order are part of the stores' format.
#[derive(Serialize, Deserialize)]
pub struct Rows {
    /// The digest of the body that they were read from.
    pub digest: Digest,
    /// The length of that body.
    pub size: usize,
    pub next: Option<Cursor>,
    text: Arc<str>,
    /// Where each row's identifier starts and ends. Its members, if kept, reach to the next row.
    identifiers: Vec<(u32, u32)>,
    /// The latest audit timestamp of each row, in whole seconds. It is empty unless every row has one.
    changed: Vec<u64>,
    pub has_statements: bool,
}

/// Where a row lies in the text of its page. Its members follow its identifier.
#[derive(Clone, Copy, Default)]
pub struct Span {
    start: u32,
    id_end: u32,
    end: u32,
}

/// The audit timestamps of a row.
#[derive(Default, Deserialize)]
pub struct Audit {
    registered: Option<f64>,
    updated: Option<f64>,
    revoked: Option<f64>,
}

/// The rows of a page while it is being read.
#[derive(Default)]
struct Packer {
    text: String,
    identifiers: Vec<(u32, u32)>,
    changed: Vec<u64>,
    has_statements: bool,
}

#[derive(Deserialize)]
struct Identifier<'a>(#[serde(borrow)] Cow<'a, str>);

#[derive(Deserialize)]
struct ExtendedBody<'a> {
    /// It must be there, but a real server sends null for an empty list.
    #[serde(borrow, deserialize_with = "Option::deserialize")]
    immediate_subordinate_entities: Option<Vec<&'a RawValue>>,
    next_entity_id: Option<String>,
    next: Option<String>,
}

/// The members of a row that are read during the crawl.
#[derive(Deserialize)]
struct Head<'a> {
    #[serde(borrow)]
    id: Cow<'a, str>,
    subordinate_statement: Option<IgnoredAny>,
    registered: Option<f64>,
    updated: Option<f64>,
    revoked: Option<f64>,
}

impl Rows {
    /// Reads a plain list, which is an array of identifiers. A real server sends null for none.
    pub fn from_plain(body: &[u8], nesting: usize) -> Result<Self, Failure> {
        let identifiers: Option<Vec<_>> = json::parse(body, nesting).map_err(Failure::invalid)?;
        let mut packer = Packer::default();
        for Identifier(id) in identifiers.into_iter().flatten() {
            packer.push(&id, "")?;
        }
        Ok(packer.finish(body, None))
    }

    /// Reads a page of an extended listing. Without `keep_members`, only the rows that have a
    /// statement or are revoked keep theirs.
    pub fn from_extended(body: &[u8], keep_members: bool, nesting: usize) -> Result<Self, Failure> {
        let page: ExtendedBody<'_> = json::parse(body, nesting).map_err(Failure::invalid)?;
        let mut packer = Packer::default();
        for row in page.immediate_subordinate_entities.iter().flatten() {
            let members = row.get();
            let head: Head<'_> =
                json::parse(members.as_bytes(), nesting).map_err(Failure::invalid)?;
            let has_statement = head.subordinate_statement.is_some();
            packer.has_statements |= has_statement;
            let audit = Audit {
                registered: head.registered,
                updated: head.updated,
                revoked: head.revoked,
            };
            if keep_members || has_statement || audit.is_revoked() {
                packer.push(&head.id, members)?;
            } else {
                packer.push(&head.id, "")?;
            }
            if keep_members {
                packer
                    .changed
                    .extend(audit.changed().map(|time| time as u64));
            }
        }
        Ok(packer.finish(body, page.cursor()))
    }

    pub fn len(&self) -> usize {
        self.identifiers.len()
    }

    pub fn text(&self) -> &Arc<str> {
        &self.text
    }

    pub fn span(&self, row: u32) -> Option<Span> {
        let &(start, id_end) = self.identifiers.get(row as usize)?;
        let end = match self.identifiers.get(row as usize + 1) {
            Some(&(next_start, _)) => next_start,
            None => self.text.len().try_into().ok()?,
        };
        Some(Span { start, id_end, end })
    }

    pub fn changed(&self, row: u32) -> Option<u64> {
        self.changed.get(row as usize).copied()
    }

    /// Whether every row has an audit timestamp.
    pub fn has_timestamps(&self) -> bool {
        self.changed.len() == self.len()
    }

    pub fn weight(&self) -> usize {
        self.text.len() + size_of_val(&*self.identifiers) + size_of_val(&*self.changed)
    }
}

impl Span {
    /// The identifier and the members. None only in a damaged record.
    pub fn read(self, text: &str) -> Option<(&str, &str)> {
        let id = text.get(self.start as usize..self.id_end as usize)?;
        let members = text.get(self.id_end as usize..self.end as usize)?;
        Some((id, members))
    }
}

impl ExtendedBody<'_> {
    /// An empty cursor is none. An upstream that sends both kinds is paged by the opaque one.
    fn cursor(self) -> Option<Cursor> {
        let opaque = self.next.filter(|next| !next.is_empty());
        let entity_id = self.next_entity_id.filter(|next| !next.is_empty());
        opaque
            .map(Cursor::Opaque)
            .or(entity_id.map(Cursor::EntityId))
    }
}

impl Audit {
    /// Reads them from the members of a row.
    pub fn of(members: &str) -> Self {
        serde_json::from_str(members).unwrap_or_default()
    }

    /// The latest of them.
    pub fn changed(&self) -> Option<f64> {
        let times = [self.registered, self.updated, self.revoked];
        times.into_iter().flatten().reduce(f64::max)
    }

    /// Some servers write zero for "never", and an entity may have been registered again since.
    pub fn is_revoked(&self) -> bool {
        self.revoked.is_some_and(|revoked| {
            revoked > 0.0
                && self
                    .registered
                    .is_none_or(|registered| registered <= revoked)
        })
    }
}

impl Packer {
    fn push(&mut self, id: &str, members: &str) -> Result<(), Failure> {
        if id.is_empty() {
            return Err(Failure::invalid("it lists an empty identifier"));
        }
        let start = self.position()?;
        self.text.push_str(id);
        self.identifiers.push((start, self.position()?));
        self.text.push_str(members);
        Ok(())
    }

    fn position(&self) -> Result<u32, Failure> {
        u32::try_from(self.text.len()).map_err(Failure::invalid)
    }

    fn finish(mut self, body: &[u8], next: Option<Cursor>) -> Rows {
        if self.changed.len() < self.identifiers.len() {
            self.changed.clear();
        }
        self.identifiers.shrink_to_fit();
        self.changed.shrink_to_fit();
        Rows {
            digest: Digest::of(body),
            size: body.len(),
            next,
            text: self.text.into(),
            identifiers: self.identifiers,
            changed: self.changed,
            has_statements: self.has_statements,
        }
    }
}
