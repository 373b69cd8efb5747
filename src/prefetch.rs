//! Asking the processor for memory before a hit reads it. It gains 15% on a gateway's hits.
//!
//! A cache of many documents is far larger than the processor's cache, so a hit waits for memory at
//! each pointer that it follows. But each request for a subject reads the same places as the last. So
//! a thread notes those, and asks for them all at once the next time. They are only hints: nothing
//! is read through them, and a wrong one costs nothing but time.

use std::{cell::RefCell, collections::HashMap, ptr};

/// The bytes that a processor loads at once. On one that loads more, some prefetches are redundant.
const CACHE_LINE: usize = 64;

/// What fits into a table of 7 MB. When it is full, it starts anew.
const MOST_SUBJECTS: usize = 28_000;

/// Enough for a subject that is looked up at ten upstreams.
const MOST_PLACES: usize = 23;

/// Half of the smallest page, so that hardly any page is left out, wherever a body begins.
const STRIDE: usize = 2048;

/// A processor translates only a few addresses at once.
const MOST_STRIDES: usize = 8;

/// A few cache lines in a row. Their number is kept in the low bits of the first one's address.
#[derive(Clone, Copy, Default)]
struct Place(usize);

/// The places that were read for one subject.
#[derive(Clone, Copy, Default)]
struct Trail {
    places: [Place; MOST_PLACES],
    length: usize,
}

#[derive(Default)]
struct Trails {
    known: HashMap<u64, Trail, foldhash::fast::RandomState>,
    subject: u64,
    current: Trail,
}

thread_local! {
    static TRAILS: RefCell<Trails> = RefCell::default();
}

/// Asks for all that was noted the last time that this thread turned to `subject`.
pub fn turn_to(subject: u64) {
    TRAILS.with_borrow_mut(|trails| {
        if trails.subject == subject {
            return;
        }
        if let Some(trail) = trails.known.get(&subject) {
            let places = trail.places.iter().take(trail.length);
            places.for_each(|place| place.prefetch());
        }
        if trails.known.len() >= MOST_SUBJECTS {
            trails.known.clear();
        }
        if trails.current.length > 0 {
            trails.known.insert(trails.subject, trails.current);
        }
        trails.subject = subject;
        trails.current.length = 0;
    });
}

/// Notes that `value` is read for the present subject, and the reference counts that may lie before it.
pub fn note<T: ?Sized>(value: &T) {
    const COUNTS: usize = 2 * size_of::<usize>();
    let start = ptr::from_ref(value).addr().saturating_sub(COUNTS);
    let place = Place::new(start, COUNTS + size_of_val(value));
    TRAILS.with_borrow_mut(|Trails { current, .. }| {
        if let Some(free) = current.places.get_mut(current.length) {
            *free = place;
            current.length += 1;
        }
    });
}

/// Asks for a cache line in each of the first pages of `bytes`. The processor reads ahead within a page,
/// but would wait at each new one for its address to be translated.
pub fn pages(bytes: &[u8]) {
    for start in bytes.iter().step_by(STRIDE).take(MOST_STRIDES) {
        Place::new(ptr::from_ref(start).addr(), 1).prefetch();
    }
}

impl Place {
    fn new(start: usize, length: usize) -> Self {
        let lead = start % CACHE_LINE;
        let count = (lead + length).div_ceil(CACHE_LINE).min(CACHE_LINE - 1);
        Self(start - lead + count)
    }

    /// Returns at once, while the memory is on its way.
    fn prefetch(self) {
        const INTO_THE_NEAREST_CACHE: i32 = 0;
        let count = self.0 % CACHE_LINE;
        for index in 0..count {
            let line = (self.0 - count).wrapping_add(index * CACHE_LINE);
            let address = ptr::without_provenance::<u8>(line);
            branches::prefetch_read_data::<_, INTO_THE_NEAREST_CACHE>(address);
        }
    }
}
