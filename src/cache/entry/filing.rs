//! Which of two answers for one key is kept. Memory and both stores follow this one rule.

use serde::{Deserialize, Serialize};

use crate::clock::LogicalTime;

/// What decides an answer's rank among others for its key. It is part of the stores' format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Filing {
    /// When its fetch began.
    pub asked: LogicalTime,
    /// The form of the key that the upstream was asked in.
    pub form: u8,
    pub is_absence: bool,
    /// Documents that were asked for before this are withdrawn, in whatever form.
    pub withdrawn: LogicalTime,
}

impl Filing {
    /// The later fetch wins, however long each took. But a 404 in one form says nothing about
    /// the document of another form, unless the upstream has withdrawn that document too.
    pub fn replaces(&self, old: &Self) -> bool {
        let is_later = self.asked > old.asked;
        let is_same_form = self.form == old.form;
        match (self.is_absence, old.is_absence) {
            (false, false) => is_later,
            (true, true) => is_later || self.withdrawn > old.withdrawn,
            (true, false) => old.asked < self.withdrawn || (is_same_form && is_later),
            (false, true) => self.asked >= old.withdrawn && (!is_same_form || is_later),
        }
    }
}
