//! One upstream's whole listing: its pages as they came, and an index that sorts their rows.

use std::{borrow::Cow, sync::Arc};

use aws_lc_rs::digest::{Context, SHA256};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::value::RawValue;

use super::index::{Index, Span};
use crate::{
    cache::{Validators, Value, Weigh},
    clock::Timestamp,
    digest::{Digest, Fingerprint},
    json,
    upstream::Failure,
};

/// Where the next page starts, in the dialect that the upstream answered in.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Cursor {
    /// Draft 02.
    EntityId(String),
    /// Later drafts.
    Opaque(String),
}

/// Rows lie in one string, so that a subordinate costs little more than its identifier.
#[derive(Serialize, Deserialize)]
pub struct Page {
    /// Of the body that it was read from.
    pub digest: Digest,
    pub size: usize,
    pub next: Option<Cursor>,
    text: Arc<str>,
    /// Where each row's identifier starts and ends. Its members, if kept, reach to the next row.
    rows: Vec<(u32, u32)>,
    /// The latest timestamp of each row, if every row has one.
    changed: Vec<u64>,
    has_statements: bool,
}

/// A page, and what is needed to revalidate it.
#[derive(Serialize, Deserialize)]
pub struct Leaf {
    pub url: String,
    pub validators: Validators,
    pub page: Arc<Page>,
}

pub struct Listing {
    pub leaves: Vec<Leaf>,
    pub index: Index,
    digest: Digest,
    pub has_timestamps: bool,
    pub has_statements: bool,
}

/// A page that is being read.
#[derive(Default)]
struct Draft {
    text: String,
    rows: Vec<(u32, u32)>,
    changed: Vec<u64>,
    has_statements: bool,
}

impl Page {
    pub fn from_plain(body: &[u8], nesting: usize) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        struct Identifier<'a>(#[serde(borrow)] Cow<'a, str>);
        let mut page = Draft::default();
        for Identifier(id) in json::parse::<Vec<_>>(body, nesting).map_err(Failure::invalid)? {
            page.push(&id, "")?;
        }
        Ok(page.finish(body, None))
    }

    /// Without `keep_members`, only the rows that have a statement keep theirs.
    pub fn from_extended(body: &[u8], keep_members: bool, nesting: usize) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        struct Body<'a> {
            #[serde(borrow)]
            immediate_subordinate_entities: Vec<&'a RawValue>,
            next_entity_id: Option<String>,
            next: Option<String>,
        }
        #[derive(Deserialize)]
        struct Head<'a> {
            #[serde(borrow)]
            id: Cow<'a, str>,
            subordinate_statement: Option<IgnoredAny>,
            registered: Option<f64>,
            updated: Option<f64>,
            revoked: Option<f64>,
        }
        let Body {
            immediate_subordinate_entities: rows,
            next_entity_id,
            next,
        } = json::parse(body, nesting).map_err(Failure::invalid)?;
        let given = |cursor: Option<String>| cursor.filter(|cursor| !cursor.is_empty());
        let next = given(next)
            .map(Cursor::Opaque)
            .or(given(next_entity_id).map(Cursor::EntityId));
        let mut page = Draft::default();
        for row in rows {
            let head: Head<'_> =
                json::parse(row.get().as_bytes(), nesting).map_err(Failure::invalid)?;
            page.has_statements |= head.subordinate_statement.is_some();
            page.push(
                &head.id,
                if keep_members || head.subordinate_statement.is_some() {
                    row.get()
                } else {
                    ""
                },
            )?;
            let times = [head.registered, head.updated, head.revoked]
                .into_iter()
                .flatten();
            page.changed
                .extend(times.map(|time| time as u64).max().filter(|_| keep_members));
        }
        Ok(page.finish(body, next))
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn text(&self) -> &Arc<str> {
        &self.text
    }

    pub fn span(&self, row: u32) -> Option<Span> {
        let &(start, id_end) = self.rows.get(row as usize)?;
        let end = self.rows.get(row as usize + 1).map(|next| next.0).or(self
            .text
            .len()
            .try_into()
            .ok())?;
        Some(Span { start, id_end, end })
    }

    pub fn changed(&self, row: u32) -> Option<u64> {
        self.changed.get(row as usize).copied()
    }
}

impl Draft {
    fn push(&mut self, id: &str, members: &str) -> Result<(), Failure> {
        let position = |length| u32::try_from(length).map_err(Failure::invalid);
        if id.is_empty() {
            return Err(Failure::invalid("it lists an empty identifier"));
        }
        self.rows.push((
            position(self.text.len())?,
            position(self.text.len() + id.len())?,
        ));
        self.text.extend([id, members]);
        Ok(())
    }

    fn finish(self, body: &[u8], next: Option<Cursor>) -> Page {
        let Self {
            text,
            mut rows,
            mut changed,
            has_statements,
        } = self;
        if changed.len() < rows.len() {
            changed.clear();
        }
        rows.shrink_to_fit();
        changed.shrink_to_fit();
        Page {
            digest: Digest::of(body),
            size: body.len(),
            next,
            text: text.into(),
            rows,
            changed,
            has_statements,
        }
    }
}

impl Leaf {
    pub fn weight(&self) -> usize {
        let page = &self.page;
        512 + 2 * self.url.len()
            + self.validators.weight()
            + page.text.len()
            + 8 * (page.rows.len() + page.changed.len())
    }
}

impl Listing {
    pub fn new(leaves: Vec<Leaf>, previous: Option<&Self>) -> Self {
        let digests = |leaves: &[Leaf]| {
            leaves
                .iter()
                .map(|leaf| leaf.page.digest)
                .collect::<Vec<_>>()
        };
        let pages: Vec<_> = leaves.iter().map(|leaf| &*leaf.page).collect();
        if let Some(previous) =
            previous.filter(|previous| digests(&previous.leaves) == digests(&leaves))
        {
            return Self {
                index: previous.index.reused_for(&pages),
                leaves,
                ..*previous
            };
        }
        let index = Index::new(&pages);
        let has_timestamps = pages.iter().all(|page| page.changed.len() == page.len());
        let has_statements = pages.iter().any(|page| page.has_statements);

        // Over the sorted rows, since an upstream may shuffle its pages without changing anything.
        let (mut digest, mut buffer) = (Context::new(&SHA256), Vec::new());
        for row in index.rows_from("") {
            // No UTF-8 text holds the byte 0xff.
            [row.id.as_bytes(), &[0xff], row.members.as_bytes(), &[0xff]]
                .iter()
                .for_each(|part| buffer.extend_from_slice(part));
            if buffer.len() > 32 * 1024 {
                digest.update(&buffer);
                buffer.clear();
            }
        }
        let digest = Fingerprint::new("listing")
            .with(digest.finish())
            .with(buffer)
            .finish();
        Self {
            leaves,
            index,
            digest,
            has_timestamps,
            has_statements,
        }
    }
}

impl Weigh for Listing {
    fn weight(&self) -> usize {
        self.index.weight() + self.leaves.iter().map(Leaf::weight).sum::<usize>()
    }
}

impl Value for Listing {
    fn digest(&self) -> &Digest {
        &self.digest
    }

    /// A statement in it that has expired is fetched anew when its page is asked for.
    fn expiry(&self) -> Timestamp {
        Timestamp::NEVER
    }

    fn write_to(&self, record: Vec<u8>) -> postcard::Result<Vec<u8>> {
        postcard::to_extend(&self.leaves, record)
    }
}
