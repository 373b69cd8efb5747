//! A body that is ready to send: hashed once, and compressed at most once.

use std::{cell::RefCell, io::Write, sync::OnceLock};

use bytes::Bytes;
use flate2::{Crc, write::DeflateEncoder};
use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use http::HeaderValue;
use memchr::memmem;

use super::{
    pieces::{GZIP_HEADER, LEVEL},
    tag::Tag,
};
use crate::{digest::Digest, work};

/// A body in the order in which it is sent. Any piece may be empty.
pub(super) type Pieces<'a> = [&'a [u8]; 4];

type Compressing = Shared<BoxFuture<'static, Option<Bytes>>>;

/// A body with its media type, its ETag and its gzip form.
pub struct Representation {
    parts: Parts,
    content_type: HeaderValue,
    digest: Digest,
    pub(super) tag: Tag,
    /// Unset until a client asks for it, and None if compressing failed.
    gzip: OnceLock<Option<Bytes>>,
    compressing: OnceLock<Compressing>,
}

/// A body, of which two parts may lie in memory that it shares with others.
#[derive(Clone, Default)]
struct Parts {
    own: Bytes,
    /// Shared, and stands within `own` at `inset_position`.
    inset: Bytes,
    inset_position: usize,
    /// Shared, and follows `own`.
    tail: Bytes,
}

impl Parts {
    fn pieces(&self) -> Pieces<'_> {
        let halves = self.own.split_at_checked(self.inset_position);
        let (before, after) = halves.unwrap_or_default();
        [before, &self.inset, after, &self.tail]
    }

    fn len(&self) -> usize {
        self.own.len() + self.inset.len() + self.tail.len()
    }
}

impl Representation {
    pub fn new(body: Bytes, content_type: HeaderValue) -> Self {
        Self::with_digest(Digest::of(&body), body, content_type)
    }

    /// For a `body` that this `digest` stands for.
    pub fn with_digest(digest: Digest, body: Bytes, content_type: HeaderValue) -> Self {
        Self {
            tag: Tag::of(&digest),
            gzip: OnceLock::new(),
            compressing: OnceLock::new(),
            parts: Parts {
                own: body,
                ..Parts::default()
            },
            content_type,
            digest,
        }
    }

    /// For a body made here. Spare capacity is given back, since the cache counts lengths.
    pub fn made(body: impl Into<Vec<u8>>, content_type: &'static str) -> Self {
        Self::new(
            body.into().into_boxed_slice().into(),
            HeaderValue::from_static(content_type),
        )
    }

    /// For one that was made from `source`. As far as it ends like that, it shares its memory. So it
    /// does with `inset`, such as a signer's certificate, if it holds that before.
    pub fn sharing(mut self, source: &Bytes, inset: &Bytes) -> Self {
        let mut before = self.parts.own;
        let shared = common_ending(&before, source);
        before.truncate(before.len() - shared);
        let (inset, after) = match find(&before, inset) {
            Some(position) => {
                let after = before.split_off(position).slice(inset.len()..);
                (inset.clone(), after)
            }
            None => (Bytes::new(), Bytes::new()),
        };
        self.parts = Parts {
            own: [&before[..], &after].concat().into(),
            inset,
            inset_position: before.len(),
            tail: source.slice(source.len() - shared..),
        };
        self
    }

    /// The whole body, unless it is [sharing](Self::sharing) parts of it.
    pub fn body(&self) -> &Bytes {
        &self.parts.own
    }

    /// The gzip form if that is asked for and has been made, else the plain one.
    pub(super) fn pieces(&self, gzip: bool) -> Pieces<'_> {
        if gzip && let Some(packed) = self.packed() {
            return [packed, &[], &[], &[]];
        }
        self.parts.pieces()
    }

    /// The length of those pieces together.
    pub(super) fn len(&self, gzip: bool) -> usize {
        match self.packed() {
            Some(packed) if gzip => packed.len(),
            _ => self.parts.len(),
        }
    }

    /// The pieces joined, for a representation that has no owner to keep it alive.
    pub(super) fn to_bytes(&self, gzip: bool) -> Bytes {
        match self.packed() {
            Some(packed) if gzip => packed.clone(),
            _ if self.parts.len() == self.body().len() => self.body().clone(),
            _ => self.parts.pieces().concat().into(),
        }
    }

    pub(super) fn packed(&self) -> Option<&Bytes> {
        self.gzip.get()?.as_ref()
    }

    pub fn content_type(&self) -> &HeaderValue {
        &self.content_type
    }

    pub fn digest(&self) -> &Digest {
        &self.digest
    }

    /// The memory of its own that it takes now, beside its fields.
    pub fn heap_size(&self) -> usize {
        allocated(self.body().len()) + self.packed().map_or(0, |packed| allocated(packed.len()))
    }

    /// The memory that it may come to take, for an owner that is not weighed again when it grows.
    pub fn weight(&self) -> usize {
        let room_for_gzip = if self.packed().is_some() {
            0
        } else {
            self.body().len() / 2
        };
        size_of::<Self>() + self.heap_size() + room_for_gzip
    }

    pub fn etag(&self, gzip: bool) -> HeaderValue {
        self.tag.header(gzip)
    }

    /// Makes the gzip form, unless that has been done or has failed.
    pub(super) async fn compress(&self) {
        if self.gzip.get().is_some() || self.parts.len() < work::SMALL_INPUT {
            self.gzip.get_or_init(|| gzip(&self.parts));
            return;
        }
        let compressing = self.compressing.get_or_init(|| self.start_compressing());
        let packed = compressing.clone().await;
        self.gzip.get_or_init(|| packed);
    }

    /// Compresses in a task of its own, which goes on if its clients leave.
    fn start_compressing(&self) -> Compressing {
        let parts = self.parts.clone();
        let task = tokio::spawn(work::by_size(parts.len(), move || gzip(&parts)));
        task.map(|done| done.ok()?.ok()?).boxed().shared()
    }
}

/// Where `part` first stands in `whole`. Only its start is searched for, since preparing a search for
/// a whole certificate takes longer than the search.
fn find(whole: &[u8], part: &[u8]) -> Option<usize> {
    const START: usize = 32;
    let start = part.get(..START).unwrap_or(part);
    memmem::find_iter(whole, start).find(|position| {
        whole
            .get(*position..)
            .is_some_and(|rest| rest.starts_with(part))
    })
}

/// How many bytes at their ends are equal. A few more may be.
fn common_ending(one: &[u8], other: &[u8]) -> usize {
    const STEP: usize = 64;
    let pairs = one.rchunks_exact(STEP).zip(other.rchunks_exact(STEP));
    STEP * pairs.take_while(|(ours, theirs)| ours == theirs).count()
}

/// What the allocator takes for `length` bytes. It has four sizes to each doubling, and touches the
/// pages of a large one only as they are needed.
fn allocated(length: usize) -> usize {
    const PAGE: usize = 4096;
    let step = (length.next_power_of_two() / 8).clamp(16, PAGE);
    length.next_multiple_of(step)
}

fn gzip(parts: &Parts) -> Option<Bytes> {
    thread_local! {
        /// Setting up an encoder costs as much as compressing an entity.
        static ENCODER: RefCell<DeflateEncoder<Vec<u8>>> =
            RefCell::new(DeflateEncoder::new(Vec::new(), LEVEL));
    }
    let mut packed = ENCODER.with_borrow_mut(|encoder| {
        *encoder.get_mut() = Vec::with_capacity(parts.len() / 2 + 64);
        encoder.get_mut().extend(GZIP_HEADER);
        let mut pieces = parts.pieces().into_iter();
        let written = pieces.try_for_each(|piece| encoder.write_all(piece));
        written.and(encoder.reset(Vec::new())).ok()
    })?;
    let mut crc = Crc::new();
    for piece in parts.pieces() {
        crc.update(piece);
    }
    packed.extend(crc.sum().to_le_bytes());
    packed.extend(crc.amount().to_le_bytes());
    Some(packed.into_boxed_slice().into())
}
