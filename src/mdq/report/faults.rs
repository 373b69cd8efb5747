//! What is wrong with single entities, in the same words for the status, the probe and explanations.

use std::{collections::HashMap, sync::Arc};

use crate::{
    clock::Timestamp,
    mdq::admit::Metadata,
    report::{Concern, Trouble},
    text::printable,
};

const CORRECT: &str = "correct the entity, or ask its registrar to";
const RENEW: &str = "renew or remove the entity, or ask its registrar to";
const REMOVE: &str = "remove one of the two";

/// A document, and the name of its upstream or file.
pub type Named = (String, Arc<Metadata>);

/// Something that is wrong with one entity.
pub struct Fault<'a> {
    pub entity: &'a str,
    /// The upstream or file that it stands in.
    pub place: &'a str,
    pub kind: FaultKind,
    /// It goes on from the entityID.
    problem: String,
}

/// What sort of thing is wrong.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum FaultKind {
    LeftOut,
    Expired,
    /// An earlier entity has the same entityID.
    Repeated,
    /// It breaks the schema, and is served all the same.
    Invalid,
}

/// Those in the `documents` of one upstream, which are in order of priority. They are sorted by kind.
pub fn faults(documents: &[Named], now: Timestamp) -> Vec<Fault<'_>> {
    let mut found = Vec::new();
    let mut first_places = HashMap::with_hasher(foldhash::fast::RandomState::default());
    for (place, document) in documents {
        let mut add = |entity, kind, problem| {
            found.push(Fault {
                entity,
                place,
                kind,
                problem,
            })
        };
        for entity in document.parsed.faulty() {
            add(
                &entity.id,
                FaultKind::LeftOut,
                format!("is left out: {}", entity.reason),
            );
        }
        // That a whole document has expired is a problem of its own.
        if document.bounds.expiry <= now {
            continue;
        }
        for entity in document.parsed.entities() {
            if entity.bounds.expiry <= now {
                add(
                    &entity.id,
                    FaultKind::Expired,
                    format!("expired at {}", entity.bounds.expiry),
                );
            } else if let Some(first) = first_places.get(&entity.hash) {
                let problem =
                    format!("stands twice: the one in {place} is ignored for the first in {first}");
                add(&entity.id, FaultKind::Repeated, problem);
            } else {
                first_places.insert(entity.hash, place);
                if let Some(mistake) = &entity.invalid {
                    add(&entity.id, FaultKind::Invalid, invalid(mistake));
                }
            }
        }
    }
    found.sort_by_key(|fault| fault.kind);
    found
}

/// The concern about an entity that an `upstream` has given by itself, with this `mistake` in it.
pub fn of_invalid_answer(upstream: &str, entity: &str, mistake: &str) -> Concern {
    let fault = Fault {
        entity,
        place: upstream,
        kind: FaultKind::Invalid,
        problem: invalid(mistake),
    };
    fault.concern(upstream)
}

fn invalid(mistake: &str) -> String {
    format!("breaks the schema, so clients may refuse it and any merge with it: {mistake}")
}

impl Fault<'_> {
    pub fn text(&self) -> String {
        printable(&format!("{} {}", self.entity, self.problem))
    }

    pub fn remedy(&self) -> &'static str {
        match self.kind {
            FaultKind::LeftOut => CORRECT,
            FaultKind::Expired => RENEW,
            FaultKind::Repeated => REMOVE,
            FaultKind::Invalid => {
                "correct the entity, ask its registrar to, or leave it out with schema = \"enforce\""
            }
        }
    }

    pub fn concern(&self, upstream: &str) -> Concern {
        let kind = match self.kind {
            FaultKind::Invalid => Trouble::EntitiesInvalid,
            _ => Trouble::EntitiesLeftOut,
        };
        let mut cause = self.text();
        if self.place != upstream && self.kind != FaultKind::Repeated {
            cause += &format!(", in {}", printable(self.place));
        }
        Concern {
            is_logged: self.kind == FaultKind::LeftOut,
            ..Concern::warning(kind, upstream, cause, self.remedy()).about([self.entity])
        }
    }
}
