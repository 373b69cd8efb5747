//! The bytes of an answer.

use std::io::IoSlice;

use bytes::{Buf, Bytes};

/// One piece of memory, or two that are sent in one write. The second lets an answer end with
/// bytes of the document that it was made from, without a copy of them.
#[derive(Clone, Debug, Default)]
pub struct Body {
    pub(super) head: Bytes,
    pub(super) tail: Bytes,
}

impl From<Bytes> for Body {
    fn from(head: Bytes) -> Self {
        Self {
            head,
            tail: Bytes::new(),
        }
    }
}

impl Buf for Body {
    fn remaining(&self) -> usize {
        self.head.len() + self.tail.len()
    }

    fn chunk(&self) -> &[u8] {
        if self.head.is_empty() {
            &self.tail
        } else {
            &self.head
        }
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let filled = self.head.chunks_vectored(slices);
        filled
            + self
                .tail
                .chunks_vectored(slices.get_mut(filled..).unwrap_or_default())
    }

    fn advance(&mut self, count: usize) {
        let in_head = count.min(self.head.len());
        self.head.advance(in_head);
        self.tail.advance(count - in_head);
    }
}
