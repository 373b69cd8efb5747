//! The bytes of an answer.

use std::{io::IoSlice, sync::Arc};

use bytes::{Buf, Bytes};

use super::{Owner, representation::Pieces};
use crate::prefetch;

/// All that is to be sent.
#[derive(Default)]
pub struct Body {
    first: Piece,
    /// The pieces after the first, which are made as the client takes them.
    rest: Option<Box<dyn Iterator<Item = Bytes> + Send + Sync>>,
    remaining: usize,
}

/// One stretch of memory, or a few that are sent in one write. So a signed entity needs no copy of the
/// document that it was made from, nor of its signer's certificate.
#[derive(Default)]
pub struct Piece {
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

impl From<Bytes> for Piece {
    fn from(bytes: Bytes) -> Self {
        Self {
            length: bytes.len(),
            content: Content::Own(bytes),
            sent: 0,
        }
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self::of(bytes.into())
    }
}

impl Body {
    /// The representation of `owner`. `gzip` is for one whose gzip form has been made.
    pub(super) fn shared(owner: Arc<dyn Owner>, gzip: bool) -> Self {
        Self::of(Piece::shared(owner, gzip))
    }

    /// The `pieces` must have this `length` together.
    pub fn in_pieces(
        length: usize,
        pieces: impl Iterator<Item = Bytes> + Send + Sync + 'static,
    ) -> Self {
        Self {
            first: Piece::default(),
            rest: Some(Box::new(pieces)),
            remaining: length,
        }
    }

    fn of(first: Piece) -> Self {
        Self {
            remaining: first.length,
            first,
            rest: None,
        }
    }

    /// The length of the pieces that have yet to be taken.
    pub fn remaining(&self) -> usize {
        self.remaining
    }

    pub fn next_piece(&mut self) -> Option<Piece> {
        let piece = match self.first.length {
            0 => self.rest.as_mut()?.next()?.into(),
            _ => std::mem::take(&mut self.first),
        };
        self.remaining = self.remaining.saturating_sub(piece.length);
        Some(piece)
    }
}

impl Piece {
    fn shared(owner: Arc<dyn Owner>, gzip: bool) -> Self {
        let representation = owner.representation();
        prefetch::note(representation);
        // Nothing else in a hit touches these bytes. They arrive while its head is being written.
        for piece in representation.pieces(gzip) {
            prefetch::pages(piece);
        }
        Self {
            length: representation.len(gzip),
            content: Content::Shared { owner, gzip },
            sent: 0,
        }
    }

    /// The stretches that have yet to be sent, of which none is empty.
    fn unsent(&self) -> impl Iterator<Item = &[u8]> {
        let pieces: Pieces<'_> = match &self.content {
            Content::Own(bytes) => [bytes, &[], &[], &[]],
            Content::Shared { owner, gzip } => owner.representation().pieces(*gzip),
        };
        let mut to_skip = self.sent;
        pieces.into_iter().filter_map(move |piece| {
            let rest = piece.get(to_skip..);
            to_skip = to_skip.saturating_sub(piece.len());
            rest.filter(|rest| !rest.is_empty())
        })
    }
}

impl Buf for Piece {
    fn remaining(&self) -> usize {
        self.length.saturating_sub(self.sent)
    }

    fn chunk(&self) -> &[u8] {
        self.unsent().next().unwrap_or_default()
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let mut filled = 0;
        for (slice, piece) in slices.iter_mut().zip(self.unsent()) {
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
    fn a_body_in_pieces_goes_on_wherever_a_write_has_ended() {
        let source = Bytes::from_iter(0..100);
        let whole = [b"signature, certificate", &source[..]].concat();
        let made = Representation::made(whole.clone(), "text/xml");
        let made = Arc::new(made.sharing(&source, &Bytes::from("certificate")));
        assert_eq!(made.pieces(false).map(<[u8]>::len), [11, 11, 36, 64]);
        for sent in 0..=whole.len() {
            let mut body = Piece::shared(made.clone(), false);
            body.advance(sent);
            let mut slices = [IoSlice::new(&[]); 5];
            let filled = body.chunks_vectored(&mut slices);
            let vectored = slices[..filled].iter().flat_map(|slice| slice.to_vec());
            assert_eq!(vectored.collect::<Vec<_>>(), whole[sent..]);
            assert_eq!(body.copy_to_bytes(body.remaining()), whole[sent..]);
        }
    }
}
