//! One upstream's whole listing: its pages as they came, and an index that sorts their rows.

use std::{borrow::Cow, sync::Arc};

use aws_lc_rs::digest::{Context, SHA256};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::value::RawValue;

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
#[derive(Default, Serialize, Deserialize)]
pub struct Page {
    /// Of the body that it was read from.
    pub digest: Digest,
    pub size: usize,
    pub next: Option<Cursor>,
    text: String,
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
    /// The page and row of each identifier, in bytewise order.
    order: Arc<[(u32, u32)]>,
    digest: Digest,
    pub has_timestamps: bool,
    pub has_statements: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Row<'a> {
    pub id: &'a str,
    /// The upstream's JSON object, or nothing if it held no more than the identifier.
    pub members: &'a str,
    pub changed: u64,
}

impl Page {
    pub fn from_plain(body: &[u8], nesting: usize) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        struct Identifier<'a>(#[serde(borrow)] Cow<'a, str>);
        let mut page = Self::default();
        for Identifier(id) in json::parse::<Vec<_>>(body, nesting).map_err(Failure::invalid)? {
            page.push(&id, "")?;
        }
        Ok(page.finish(body))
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
        let Body { immediate_subordinate_entities: rows, next_entity_id, next } =
            json::parse(body, nesting).map_err(Failure::invalid)?;
        let given = |cursor: Option<String>| cursor.filter(|cursor| !cursor.is_empty());
        let mut page = Self {
            next: given(next).map(Cursor::Opaque).or(given(next_entity_id).map(Cursor::EntityId)),
            ..Self::default()
        };
        for row in rows {
            let head: Head<'_> = json::parse(row.get().as_bytes(), nesting).map_err(Failure::invalid)?;
            page.has_statements |= head.subordinate_statement.is_some();
            page.push(&head.id, if keep_members || head.subordinate_statement.is_some() { row.get() } else { "" })?;
            let times = [head.registered, head.updated, head.revoked].into_iter().flatten();
            page.changed.extend(times.map(|time| time as u64).max().filter(|_| keep_members));
        }
        Ok(page.finish(body))
    }

    fn push(&mut self, id: &str, members: &str) -> Result<(), Failure> {
        let position = |length| u32::try_from(length).map_err(Failure::invalid);
        if id.is_empty() {
            return Err(Failure::invalid("it lists an empty identifier"));
        }
        self.rows.push((position(self.text.len())?, position(self.text.len() + id.len())?));
        self.text.extend([id, members]);
        Ok(())
    }

    fn finish(mut self, body: &[u8]) -> Self {
        if self.changed.len() < self.rows.len() {
            self.changed.clear();
        }
        self.text.shrink_to_fit();
        self.rows.shrink_to_fit();
        self.changed.shrink_to_fit();
        Self { digest: Digest::of(body), size: body.len(), ..self }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    fn row(&self, index: usize) -> Option<Row<'_>> {
        let (start, id_end) = self.rows.get(index).map(|(start, end)| (*start as usize, *end as usize))?;
        let end = self.rows.get(index + 1).map_or(self.text.len(), |next| next.0 as usize);
        let changed = self.changed.get(index).copied().unwrap_or(0);
        Some(Row { id: self.text.get(start..id_end)?, members: self.text.get(id_end..end)?, changed })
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
    /// Of an identifier that is listed twice, the first row counts.
    pub fn new(leaves: Vec<Leaf>, previous: Option<&Self>) -> Self {
        let pages = |leaves: &[Leaf]| leaves.iter().map(|leaf| leaf.page.digest).collect::<Vec<_>>();
        if let Some(previous) = previous.filter(|previous| pages(&previous.leaves) == pages(&leaves)) {
            return Self { leaves, order: Arc::clone(&previous.order), ..*previous };
        }
        let mut rows = Vec::with_capacity(leaves.iter().map(|leaf| leaf.page.len()).sum());
        for (leaf, page) in leaves.iter().zip(0..=u32::MAX) {
            let ids = (0..leaf.page.len())
                .zip(0..=u32::MAX)
                .filter_map(|(index, row)| Some((leaf.page.row(index)?.id, (page, row))));
            rows.extend(ids);
        }
        rows.sort_unstable();
        rows.dedup_by_key(|(id, _)| *id);
        let order = rows.into_iter().map(|(_, place)| place).collect();
        let has_timestamps = leaves.iter().all(|leaf| leaf.page.changed.len() == leaf.page.len());
        let has_statements = leaves.iter().any(|leaf| leaf.page.has_statements);
        let listing = Self { leaves, order, digest: Digest::NONE, has_timestamps, has_statements };

        // Over the sorted rows, since an upstream may shuffle its pages without changing anything.
        let (mut digest, mut buffer) = (Context::new(&SHA256), Vec::new());
        for row in listing.rows_from("") {
            // No UTF-8 text holds the byte 0xff.
            [row.id.as_bytes(), &[0xff], row.members.as_bytes(), &[0xff]]
                .iter()
                .for_each(|part| buffer.extend_from_slice(part));
            if buffer.len() > 32 * 1024 {
                digest.update(&buffer);
                buffer.clear();
            }
        }
        Self { digest: Fingerprint::new("listing").with(digest.finish()).with(buffer).finish(), ..listing }
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    /// The rows from the first identifier that is not below `start`. They lie all over the pages, so
    /// they are read in batches, which lets the processor wait for many cache lines at once.
    pub fn rows_from<'a>(&'a self, start: &str) -> impl Iterator<Item = Row<'a>> + use<'a> {
        let batches = self.order.get(self.seek(start)..).unwrap_or_default().chunks(32);
        batches.flat_map(|batch| batch.iter().filter_map(|place| self.at(place)).collect::<Vec<_>>())
    }

    fn at(&self, (page, row): &(u32, u32)) -> Option<Row<'_>> {
        self.leaves.get(*page as usize)?.page.row(*row as usize)
    }

    /// The position of the first identifier that is not below `id`.
    fn seek(&self, id: &str) -> usize {
        self.order.partition_point(|place| self.at(place).unwrap_or_default().id < id)
    }

    pub fn contains(&self, id: &str) -> bool {
        self.order.get(self.seek(id)).and_then(|place| self.at(place)).is_some_and(|row| row.id == id)
    }
}

impl Weigh for Listing {
    fn weight(&self) -> usize {
        8 * self.order.len() + self.leaves.iter().map(Leaf::weight).sum::<usize>()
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
