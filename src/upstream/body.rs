//! Reading and decompressing a body within its size limit and the memory that all downloads share.

use std::{
    io::Read,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use flate2::bufread::MultiGzDecoder;
use http::header::CONTENT_ENCODING;

use super::Failure;
use crate::work;

/// The first bytes of each body are not counted, so that a few huge downloads cannot starve
/// ordinary lookups. The caps on concurrent requests bound their sum.
const UNCOUNTED: usize = 64 * 1024;

/// The bytes of all bodies that are being read or checked.
#[derive(Debug)]
pub struct InFlight {
    limit: usize,
    used: AtomicUsize,
}

impl InFlight {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            used: AtomicUsize::new(0),
        })
    }
}

/// One body's share of the bytes in flight, until it is dropped.
#[derive(Debug)]
pub struct Reservation {
    in_flight: Arc<InFlight>,
    counted: usize,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if self.counted > 0 {
            self.in_flight.used.fetch_sub(self.counted, Relaxed);
        }
    }
}

/// A whole body, decompressed.
#[derive(Default)]
pub struct Body {
    pub bytes: Bytes,
    pub reservation: Option<Reservation>,
}

/// A body that is still arriving.
pub struct Buffer {
    bytes: Vec<u8>,
    /// The most bytes that it may have, and the name of that setting.
    limit: (usize, &'static str),
    reservation: Reservation,
    /// What all downloads together may reach while this one grows.
    ceiling: usize,
}

impl Buffer {
    pub fn new(limit: (usize, &'static str), in_flight: &Arc<InFlight>) -> Self {
        // One body may always go on to its own limit, or an aggregate could never arrive.
        let ceiling = in_flight.limit.max(limit.0);
        Self {
            bytes: Vec::new(),
            limit,
            reservation: Reservation {
                in_flight: Arc::clone(in_flight),
                counted: 0,
            },
            ceiling,
        }
    }

    fn push(&mut self, chunk: &[u8]) -> Result<(), Failure> {
        let length = self.bytes.len() + chunk.len();
        if length > self.limit.0 {
            return Err(Failure::too_large(self.limit));
        }
        let Reservation { in_flight, counted } = &mut self.reservation;
        let more = length.saturating_sub(UNCOUNTED) - *counted;
        *counted += more;
        if more > 0 && in_flight.used.fetch_add(more, Relaxed) + more > self.ceiling {
            return Err(Failure::busy(
                "downloads under way fill limits.bodies_in_flight",
            ));
        }
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }

    /// An allocation of the exact size, since the cache counts lengths.
    fn finish(self) -> Body {
        Body {
            bytes: self.bytes.into_boxed_slice().into(),
            reservation: Some(self.reservation),
        }
    }

    fn inflate(self) -> Result<Body, Failure> {
        let mut plain = Self::new(self.limit, &self.reservation.in_flight);
        plain.ceiling += self.reservation.counted;
        plain.unpack(&self.bytes)
    }

    /// Fills it with what is `packed` in gzip.
    fn unpack(mut self, packed: &[u8]) -> Result<Body, Failure> {
        let mut decoder = MultiGzDecoder::new(packed);
        let mut chunk = [0; 16 * 1024];
        loop {
            let length = decoder
                .read(&mut chunk)
                .map_err(|error| Failure::invalid(format!("its gzip is damaged: {error}")))?;
            if length == 0 {
                return Ok(self.finish());
            }
            self.push(chunk.get(..length).unwrap_or_default())?;
        }
    }

    pub async fn read(
        mut self,
        response: &mut reqwest::Response,
        on_error: impl Fn(&reqwest::Error) -> Failure,
    ) -> Result<Body, Failure> {
        let announced = response
            .content_length()
            .map_or(0, |length| usize::try_from(length).unwrap_or(usize::MAX));
        if announced > self.limit.0 {
            return Err(Failure::too_large(self.limit));
        }
        self.bytes.reserve_exact(announced.min(UNCOUNTED));
        while let Some(chunk) = response.chunk().await.map_err(|error| on_error(&error))? {
            self.push(&chunk)?;
        }
        let encoding = response
            .headers()
            .get(CONTENT_ENCODING)
            .map(|value| value.as_bytes().to_ascii_lowercase());
        match encoding.as_deref() {
            None | Some(b"" | b"identity") => Ok(self.finish()),
            _ if self.bytes.is_empty() => Ok(Body::default()),
            Some(b"gzip" | b"x-gzip") => {
                work::by_size(8 * self.bytes.len(), move || self.inflate()).await?
            }
            Some(other) => Err(Failure::invalid(format!(
                "its Content-Encoding {} was not asked for",
                other.escape_ascii()
            ))),
        }
    }
}

/// Unpacks a document that is itself a gzip file. Only `limit` bounds it, since it is no download.
pub fn gunzip(packed: &[u8], limit: (usize, &'static str)) -> Result<Bytes, Failure> {
    let plain = Buffer::new(limit, &InFlight::new(limit.0));
    Ok(plain.unpack(packed)?.bytes)
}
