//! The layout of a flat `EntitiesDescriptor`: which members stand in it, and how each is written.
//!
//! It holds none of their text. That is written from their own documents whenever it is needed.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
    sync::{Arc, OnceLock},
    time::Duration,
};

use super::{Publisher, root::bounds_attributes};
use crate::{
    cache::{Bounds, Memo},
    clock::Timestamp,
    digest::{Digest, Fingerprint},
    mdq::{
        admit::{Member, Style},
        choose::{Choice, Merge, Pick},
    },
    reply::Deflated,
    upstream::Failure,
};

/// A run ends after one member in so many, going by its hash. So a member that comes, goes or
/// changes leaves all other runs as they are.
const MEMBERS_PER_RUN: u8 = 128;

/// A run also ends once it has this many bytes.
const LONGEST_RUN: usize = 4 * 1024 * 1024;

/// The members of one merged document.
pub struct Aggregate {
    members: Vec<Placed>,
    pub(super) runs: Vec<Run>,
    /// Covers the text of all members.
    pub(super) digest: Digest,
    /// The length of that text.
    pub(super) length: usize,
    /// Those of the aggregates that its members come from.
    pub(super) bounds: Bounds,
    /// The layers of the merge that they come from.
    pub(super) layers: Vec<usize>,
    is_for_signing: bool,
    /// What new IDs are made from.
    salt: Digest,
    /// The gzip form of all runs, once a client has asked for it.
    pub(super) deflated: Memo<Deflated>,
}

struct Placed {
    pick: Pick,
    /// Whether one of its IDs is taken, so that it is given new ones.
    needs_new_ids: bool,
}

/// Some members in a row, which are compressed together.
pub(super) struct Run {
    pub members: Range<usize>,
    digest: Digest,
    /// Shared with the aggregate before this one, if that had the same run.
    pub deflated: Arc<OnceLock<Option<Deflated>>>,
}

impl Publisher {
    /// The aggregate of the `chosen` members. It takes over what the `previous` one has compressed.
    pub fn lay_out(
        &self,
        chosen: &[Choice<'_>],
        previous: Option<&Aggregate>,
    ) -> Result<Arc<Aggregate>, Failure> {
        let mut layers: Vec<_> = chosen.iter().map(|choice| choice.pick.layer).collect();
        layers.dedup();
        let sources = chosen.iter().map(|choice| choice.member.outline.bounds);
        let mut aggregate = Aggregate {
            members: place(chosen),
            runs: Vec::new(),
            digest: Digest::NONE,
            length: 0,
            bounds: sources.fold(Bounds::NONE, Bounds::and),
            layers,
            is_for_signing: self.signs(),
            salt: self.salt(chosen)?,
            deflated: Memo::default(),
        };
        aggregate.cut_into_runs(chosen);
        let runs = previous.iter().flat_map(|previous| &previous.runs);
        let known: HashMap<_, _> = runs.map(|run| (run.digest, &run.deflated)).collect();
        for run in &mut aggregate.runs {
            if let Some(deflated) = known.get(&run.digest) {
                run.deflated = Arc::clone(deflated);
            }
        }
        Ok(Arc::new(aggregate))
    }

    /// A digest of all members, so that none can guess another's new IDs. Since each member gets a
    /// copy of what its groups hand down, a small feed could make a merge of any size: that fails.
    fn salt(&self, chosen: &[Choice<'_>]) -> Result<Digest, Failure> {
        let mut salt = Fingerprint::new("salt");
        let mut length = 0;
        for Choice { member, .. } in chosen {
            salt = salt.with(member.digest());
            length += member.length(Style::default());
            if length > self.size_limit {
                let limit = (self.size_limit, "limits.aggregate for each upstream");
                return Err(Failure::too_large(limit).of("the merged aggregate"));
            }
        }
        Ok(salt.finish())
    }
}

/// An ID may stand only once in a document. The first member that has one keeps it.
fn place(chosen: &[Choice<'_>]) -> Vec<Placed> {
    let mut taken = HashSet::new();
    let mut placed = Vec::with_capacity(chosen.len());
    for Choice { pick, member } in chosen {
        let mut ids = member.entity.ids();
        placed.push(Placed {
            pick: *pick,
            needs_new_ids: !ids.all(|id| taken.insert(id)),
        });
    }
    placed
}

impl Aggregate {
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// The memory that it may come to take, with its gzip form.
    pub fn weight(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.members[..]) + self.length / 3
    }

    /// Appends the member at `index`, and a line end. `merge` is one that it was laid out from.
    pub(super) fn write(&self, index: usize, merge: &Merge, out: &mut Vec<u8>) {
        if let Some(placed) = self.members.get(index)
            && let Some(member) = merge.member(placed.pick)
        {
            member.write(out, self.style(placed, &self.attributes(member)));
            out.push(b'\n');
        }
    }

    fn cut_into_runs(&mut self, chosen: &[Choice<'_>]) {
        let fresh = Fingerprint::new("run").with([u8::from(self.is_for_signing)]);
        let mut digest = fresh.clone();
        let mut start = 0;
        let mut length = 0;
        for (index, (placed, Choice { member, .. })) in self.members.iter().zip(chosen).enumerate()
        {
            let attributes = self.attributes(*member);
            let style = self.style(placed, &attributes);
            digest = digest
                .with(member.digest())
                .with(&attributes)
                .with_all(style.new_ids);
            length += member.length(style) + "\n".len();
            let [first_byte, ..] = member.entity.hash.0;
            let end = index + 1;
            if first_byte % MEMBERS_PER_RUN == 0 || length >= LONGEST_RUN || end == chosen.len() {
                self.runs.push(Run {
                    members: start..end,
                    digest: std::mem::replace(&mut digest, fresh.clone()).finish(),
                    deflated: Arc::default(),
                });
                self.length += std::mem::take(&mut length);
                start = end;
            }
        }
        let runs = self.runs.iter().map(|run| run.digest);
        self.digest = Fingerprint::new("aggregate").with_all(runs).finish();
    }

    fn style<'a>(&self, placed: &Placed, attributes: &'a str) -> Style<'a> {
        Style {
            attributes,
            extension: "",
            is_for_signing: self.is_for_signing,
            new_ids: placed.needs_new_ids.then_some(self.salt),
        }
    }

    /// The bounds of `member` that are tighter than the root's. The others need not be repeated, and
    /// would change every member each time that its feed is published anew.
    fn attributes(&self, member: Member<'_>) -> String {
        let mut bounds = member.entity.bounds;
        if bounds.expiry >= self.bounds.expiry {
            bounds.expiry = Timestamp::NEVER;
        }
        if bounds.max_lifetime >= self.bounds.max_lifetime {
            bounds.max_lifetime = Duration::MAX;
        }
        bounds_attributes(bounds)
    }
}
