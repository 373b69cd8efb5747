//! The bytes of an answer.

use std::{io::IoSlice, sync::Arc};

use bytes::{Buf, Bytes};

use super::Owner;

/// One piece of memory, or two that are sent in one write. The second lets an answer end with
/// bytes of the document that it was made from, without a copy of them.
#[derive(Default)]
pub struct Body {
    content: Content,
    length: usize,
    sent: usize,
}

enum Content {
    Own(Bytes),
    /// Kept alive by its owner's reference count, which a hit has in the processor's cache already.
    /// Counting on the bytes themselves would cost a wait for memory for each piece.
    Shared {
        owner: Arc<dyn Owner>,
        gzip: bool,
    },
}

impl Default for Content {
    fn default() -> Self {
        Self::Own(Bytes::new())
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self {
            length: bytes.len(),
            content: Content::Own(bytes),
            sent: 0,
        }
    }
}

impl Body {
    /// The representation of `owner`. `gzip` is for one whose gzip form has been made.
    pub(super) fn shared(owner: Arc<dyn Owner>, gzip: bool) -> Self {
        let [head, tail] = owner.representation().pieces(gzip);
        Self {
            length: head.len() + tail.len(),
            content: Content::Shared { owner, gzip },
            sent: 0,
        }
    }

    fn unsent(&self) -> [&[u8]; 2] {
        let [head, tail]: [&[u8]; 2] = match &self.content {
            Content::Own(bytes) => [bytes, &[]],
            Content::Shared { owner, gzip } => owner.representation().pieces(*gzip),
        };
        let sent_of_tail = self.sent.saturating_sub(head.len());
        [
            head.get(self.sent..).unwrap_or_default(),
            tail.get(sent_of_tail..).unwrap_or_default(),
        ]
    }
}

impl Buf for Body {
    fn remaining(&self) -> usize {
        self.length.saturating_sub(self.sent)
    }

    fn chunk(&self) -> &[u8] {
        let [head, tail] = self.unsent();
        if head.is_empty() { tail } else { head }
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let pieces = self.unsent().into_iter().filter(|piece| !piece.is_empty());
        let mut filled = 0;
        for (slice, piece) in slices.iter_mut().zip(pieces) {
            *slice = IoSlice::new(piece);
            filled += 1;
        }
        filled
    }

    fn advance(&mut self, count: usize) {
        self.sent += count;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reply::Representation;

    #[test]
    fn a_body_in_two_pieces_goes_on_wherever_a_write_has_ended() {
        let source = Bytes::from_iter(0..100);
        let whole = [b"signature", &source[..]].concat();
        let made = Representation::made(whole.clone(), "text/xml");
        let made = Arc::new(made.sharing(&source));
        assert!(made.body().len() < source.len());
        for sent in 0..=whole.len() {
            let mut body = Body::shared(made.clone(), false);
            body.advance(sent);
            let mut slices = [IoSlice::new(&[]); 3];
            let filled = body.chunks_vectored(&mut slices);
            let vectored = slices[..filled].iter().flat_map(|slice| slice.to_vec());
            assert_eq!(vectored.collect::<Vec<_>>(), whole[sent..]);
            assert_eq!(body.copy_to_bytes(body.remaining()), whole[sent..]);
        }
    }
}
