//! Asking the processor for memory before it is read.
//!
//! A cache of many documents is far larger than the processor's cache, so a hit waits for memory at
//! each pointer that it follows. Waits that begin together take about as long as one.

use std::{future::poll_fn, ops::DerefMut, pin::Pin, ptr};

/// The bytes that a processor loads at once. On one that loads more, some prefetches are redundant.
const CACHE_LINE: usize = 64;

/// Half of the smallest page, so that hardly any page is left out, wherever a body begins.
const STRIDE: usize = 2048;

/// A processor translates only a few addresses at once.
const MOST_STRIDES: usize = 8;

/// Where something lay in memory, as far as its first few kilobytes.
///
/// It is a hint and no pointer: nothing is read through it, so it may outlive what lay there. The
/// number of cache lines is kept in the low bits of the first one's address, which bounds it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Extent(usize);

impl Extent {
    pub fn of<T: ?Sized>(value: &T) -> Self {
        Self::new(ptr::from_ref(value).addr(), size_of_val(value))
    }

    /// For a `value` in an `Arc`, whose two reference counts lie before it.
    pub fn of_shared<T: ?Sized>(value: &T) -> Self {
        Self::of_shared_start(value, size_of_val(value))
    }

    /// The same for its first `length` bytes.
    pub fn of_shared_start<T: ?Sized>(value: &T, length: usize) -> Self {
        const COUNTS: usize = 2 * size_of::<usize>();
        let start = ptr::from_ref(value).addr().saturating_sub(COUNTS);
        Self::new(start, COUNTS + length)
    }

    fn new(start: usize, length: usize) -> Self {
        let lead = start % CACHE_LINE;
        let count = (lead + length).div_ceil(CACHE_LINE).min(CACHE_LINE - 1);
        Self(start - lead + count)
    }

    /// Returns at once, while the memory is on its way.
    pub fn prefetch(self) {
        const INTO_THE_NEAREST_CACHE: i32 = 0;
        for line in self.lines() {
            let address = ptr::without_provenance::<u8>(line);
            branches::prefetch_read_data::<_, INTO_THE_NEAREST_CACHE>(address);
        }
    }

    fn lines(self) -> impl Iterator<Item = usize> {
        let count = self.0 % CACHE_LINE;
        let first = self.0 - count;
        (0..count).map(move |index| first.wrapping_add(index * CACHE_LINE))
    }
}

/// Asks for a cache line in each of the first pages of `bytes`. The processor reads ahead within a page,
/// but would wait at each new one for its address to be translated.
pub fn pages(bytes: &[u8]) {
    for start in bytes.iter().step_by(STRIDE).take(MOST_STRIDES) {
        Extent::of(start).prefetch();
    }
}

/// Asks for all of `future` each time that it is polled. While it waited, other tasks have pushed it
/// out of the processor's cache, and its nested states would be read one after another.
pub fn before_polls<F: Future>(
    mut future: Pin<impl DerefMut<Target = F>>,
) -> impl Future<Output = F::Output> {
    poll_fn(move |context| {
        Extent::of::<F>(&future).prefetch();
        future.as_mut().poll(context)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(extent: Extent) -> Vec<usize> {
        extent.lines().collect()
    }

    #[test]
    fn an_extent_has_each_line_that_its_bytes_touch() {
        assert_eq!(lines(Extent::new(640, 64)), [640]);
        assert_eq!(lines(Extent::new(703, 2)), [640, 704]);
        assert!(lines(Extent::default()).is_empty());
    }

    #[test]
    fn a_long_extent_keeps_its_start() {
        let lines = lines(Extent::new(640, 1 << 20));
        assert_eq!((lines[0], lines.len()), (640, 63));
    }
}
