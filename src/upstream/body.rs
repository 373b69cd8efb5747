//! Reading and decompressing a body within its size limit and the memory that all downloads share.

use std::{
    io::Read,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use flate2::bufread::MultiGzDecoder;
use http::header::CONTENT_ENCODING;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::{Bulk, Failure};
use crate::work;

/// The first bytes of each body are not counted, so that a few huge downloads cannot starve
/// ordinary lookups. The caps on concurrent requests bound their sum.
const UNCOUNTED: usize = 64 * 1024;

/// A bulk download of unknown length is given room for its limit once it has grown this large.
const LARGE: usize = 1024 * 1024;

/// The bytes of all bodies of one kind that are being read or checked.
#[derive(Debug)]
pub struct InFlight {
    limit: usize,
    used: AtomicUsize,
    /// For bulk downloads: the right to go beyond the limit, which they wait for in turn. Others fail there.
    overdraft: Option<Arc<Semaphore>>,
}

impl InFlight {
    pub fn new(limit: usize, bulk: Bulk) -> Arc<Self> {
        let overdraft = (bulk == Bulk::Aggregate).then(|| Arc::new(Semaphore::new(1)));
        Arc::new(Self {
            limit,
            used: AtomicUsize::new(0),
            overdraft,
        })
    }

    fn is_bulk(&self) -> bool {
        self.overdraft.is_some()
    }
}

/// One body's share of the bytes in flight, until it is dropped.
#[derive(Debug)]
pub struct Reservation {
    in_flight: Arc<InFlight>,
    counted: usize,
    overdraft: Option<OwnedSemaphorePermit>,
}

impl Reservation {
    /// Counts a body of this `length`, and returns what all bodies take then. It is zero if this one
    /// has not grown, or is too small to count.
    fn grow_to(&mut self, length: usize) -> usize {
        match length.saturating_sub(UNCOUNTED + self.counted) {
            0 => 0,
            more => {
                self.counted += more;
                self.in_flight.used.fetch_add(more, Relaxed) + more
            }
        }
    }

    /// Waits for its turn to go beyond the limit, if it is of a kind that does.
    async fn await_overdraft(&mut self, patience: Duration) -> Result<(), Failure> {
        if let (None, Some(turn)) = (&self.overdraft, &self.in_flight.overdraft) {
            let waiting = timeout(patience, Arc::clone(turn).acquire_owned());
            self.overdraft = waiting.await.map_err(|_| no_room())?.ok();
        }
        Ok(())
    }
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
}

impl Buffer {
    pub fn new(limit: (usize, &'static str), in_flight: &Arc<InFlight>) -> Self {
        let reservation = Reservation {
            in_flight: Arc::clone(in_flight),
            counted: 0,
            overdraft: None,
        };
        Self {
            bytes: Vec::new(),
            limit,
            reservation,
        }
    }

    /// Makes room at once for a body that is said to have this `length`, since growing step by step
    /// leaves as much again behind. Room is not counted until it is filled, so only bulk downloads,
    /// which are few, get more than the uncounted bytes ahead.
    fn expect(&mut self, length: usize) {
        let most = if self.reservation.in_flight.is_bulk() {
            self.limit.0
        } else {
            UNCOUNTED
        };
        let more = length.min(most).saturating_sub(self.bytes.len());
        let _ = self.bytes.try_reserve_exact(more);
    }

    /// Returns whether all bodies of its kind are still within their limit.
    fn push(&mut self, chunk: &[u8]) -> Result<bool, Failure> {
        let length = self.bytes.len() + chunk.len();
        if length > self.limit.0 {
            return Err(Failure::too_large(self.limit));
        }
        if length > self.bytes.capacity().max(LARGE) {
            self.expect(self.limit.0);
        }
        self.bytes.extend_from_slice(chunk);
        let used = self.reservation.grow_to(length);
        let in_flight = &self.reservation.in_flight;
        // One body may always reach its own limit.
        if !in_flight.is_bulk() && used > in_flight.limit.max(self.limit.0) {
            return Err(no_room());
        }
        Ok(used <= in_flight.limit)
    }

    /// An allocation of the exact size, since the cache counts lengths.
    fn finish(self) -> Body {
        Body {
            bytes: self.bytes.into_boxed_slice().into(),
            reservation: Some(self.reservation),
        }
    }

    /// The plain form takes over the reservation of the packed one.
    fn inflate(mut self) -> Result<Body, Failure> {
        let packed = std::mem::take(&mut self.bytes);
        self.unpack(&packed)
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

    /// It waits for its turn no longer than `patience`, so that another's slow server is not taken for its own.
    pub async fn read(
        mut self,
        response: &mut reqwest::Response,
        patience: Duration,
        on_error: impl Fn(&reqwest::Error) -> Failure,
    ) -> Result<Body, Failure> {
        let announced = response
            .content_length()
            .map_or(0, |length| usize::try_from(length).unwrap_or(usize::MAX));
        if announced > self.limit.0 {
            return Err(Failure::too_large(self.limit));
        }
        self.expect(announced);
        while let Some(chunk) = response.chunk().await.map_err(|error| on_error(&error))? {
            if !self.push(&chunk)? {
                self.reservation.await_overdraft(patience).await?;
            }
        }
        let encoding = response
            .headers()
            .get(CONTENT_ENCODING)
            .map(|value| value.as_bytes().to_ascii_lowercase());
        match encoding.as_deref() {
            None | Some(b"" | b"identity") => Ok(self.finish()),
            _ if self.bytes.is_empty() => Ok(Body::default()),
            Some(b"gzip" | b"x-gzip") => {
                if self.bytes.len() > UNCOUNTED {
                    self.reservation.await_overdraft(patience).await?;
                }
                work::by_size(8 * self.bytes.len(), move || self.inflate()).await?
            }
            Some(other) => Err(Failure::invalid(format!(
                "its Content-Encoding {} was not asked for",
                other.escape_ascii()
            ))),
        }
    }
}

fn no_room() -> Failure {
    Failure::busy("downloads under way fill limits.bodies_in_flight")
}

/// Unpacks a document that is itself a gzip file. Only `limit` bounds it, since it is no download.
pub fn gunzip(packed: &[u8], limit: (usize, &'static str)) -> Result<Bytes, Failure> {
    let plain = Buffer::new(limit, &InFlight::new(limit.0, Bulk::Aggregate));
    Ok(plain.unpack(packed)?.bytes)
}
