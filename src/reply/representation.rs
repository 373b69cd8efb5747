//! A body that is ready to send: hashed once, and compressed at most once.

use std::{cell::RefCell, io::Write, sync::OnceLock};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use bytes::Bytes;
use flate2::{Compression, Crc, write::DeflateEncoder};
use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use http::HeaderValue;

use crate::{
    digest::{Digest, leading},
    work,
};

const GZIP_SUFFIX: &[u8] = b".gz";

type Compressing = Shared<BoxFuture<'static, Option<Bytes>>>;

/// A body with its media type, its ETag and its gzip form.
///
/// The fields keep their order, so that what a hit reads comes first.
#[repr(C)]
pub struct Representation {
    body: Bytes,
    content_type: HeaderValue,
    digest: Digest,
    /// The ETag without quotes. It is kept in place: a shared header value costs each hit two cache misses.
    tag: [u8; 24],
    /// Unset until a client asks for it, and None if compressing failed.
    gzip: OnceLock<Option<Bytes>>,
    compressing: OnceLock<Compressing>,
}

impl Representation {
    pub fn new(body: Bytes, content_type: HeaderValue) -> Self {
        let digest = Digest::of(&body);
        let tag = leading(
            BASE64_URL_SAFE_NO_PAD
                .encode(digest.short::<18>())
                .as_bytes(),
        );
        Self {
            tag,
            gzip: OnceLock::new(),
            compressing: OnceLock::new(),
            body,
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

    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The gzip form if that is asked for and has been made, else the plain one.
    pub(super) fn encoded(&self, gzip: bool) -> &Bytes {
        if gzip && let Some(Some(packed)) = self.gzip.get() {
            return packed;
        }
        &self.body
    }

    pub fn content_type(&self) -> &HeaderValue {
        &self.content_type
    }

    pub fn digest(&self) -> &Digest {
        &self.digest
    }

    /// The memory that it takes. Room for the gzip form is counted before any client asks for it.
    pub fn weight(&self) -> usize {
        let packed = match self.gzip.get() {
            Some(Some(packed)) => packed.len(),
            _ => self.body.len() / 2,
        };
        size_of::<Self>() + 64 + self.body.len() + packed
    }

    pub fn etag(&self, gzip: bool) -> HeaderValue {
        let suffix = if gzip { GZIP_SUFFIX } else { b"" };
        let tag = [&b"\""[..], &self.tag, suffix, b"\""].concat();
        HeaderValue::from_maybe_shared(Bytes::from(tag)).unwrap_or(HeaderValue::from_static("\"\""))
    }

    /// Whether `etag` is that of either encoding.
    pub(super) fn has_etag(&self, etag: &str) -> bool {
        let suffix = etag.trim_matches('"').as_bytes().strip_prefix(&self.tag);
        matches!(suffix, Some(b"" | GZIP_SUFFIX))
    }

    pub(super) async fn gzipped(&self) -> Option<&Bytes> {
        if self.gzip.get().is_some() || self.body.len() < work::SMALL_INPUT {
            return self.gzip.get_or_init(|| gzip(&self.body)).as_ref();
        }
        let compressing = self.compressing.get_or_init(|| self.start_compressing());
        let packed = compressing.clone().await;
        self.gzip.get_or_init(|| packed).as_ref()
    }

    /// Compresses in a task of its own, which goes on if its clients leave.
    fn start_compressing(&self) -> Compressing {
        let body = self.body.clone();
        let task = tokio::spawn(work::offload(move || gzip(&body)));
        task.map(|done| done.ok()?.ok()?).boxed().shared()
    }
}

/// The header has no time or system in it, so every replica makes the same bytes.
fn gzip(plain: &[u8]) -> Option<Bytes> {
    const HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];
    thread_local! {
        /// Setting up an encoder costs as much as compressing an entity.
        static ENCODER: RefCell<DeflateEncoder<Vec<u8>>> =
            RefCell::new(DeflateEncoder::new(Vec::new(), Compression::new(4)));
    }
    let mut packed = ENCODER.with_borrow_mut(|encoder| {
        *encoder.get_mut() = Vec::with_capacity(plain.len() / 2 + 64);
        encoder.get_mut().extend(HEADER);
        let written = encoder.write_all(plain);
        written.and(encoder.reset(Vec::new())).ok()
    })?;
    let mut crc = Crc::new();
    crc.update(plain);
    packed.extend(crc.sum().to_le_bytes());
    packed.extend(crc.amount().to_le_bytes());
    Some(packed.into_boxed_slice().into())
}
