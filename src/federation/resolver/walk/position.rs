//! Whether a superior that a walk reaches once more has to be descended from again.

use crate::{
    federation::resolver::{constraints::Restriction, reader::Vouched, tree::MOST_PATHS},
    upstream::Reach,
};

/// Where one path puts a superior. From a better position, more may be found below it.
pub struct Position {
    depth: usize,
    reach: Reach,
    restrictions: Vec<Restriction>,
}

/// The positions from which one superior has been descended.
#[derive(Default)]
pub struct Positions(Vec<Position>);

impl Position {
    pub fn of(vouched: &Vouched, depth: usize) -> Self {
        let restrictions = vouched.chain.restrictions();
        Self {
            depth,
            reach: vouched.entity.reach(),
            restrictions: restrictions.map(|(_, restriction)| restriction).collect(),
        }
    }

    /// Whether a `max_path_length` allows no subordinate here.
    pub fn is_dead_end(&self) -> bool {
        self.restrictions.iter().any(Restriction::admits_nobody)
    }

    fn is_as_near_as(&self, other: &Self) -> bool {
        self.depth <= other.depth && self.reach >= other.reach
    }

    fn is_as_free_as(&self, other: &Self) -> bool {
        self.restrictions.iter().all(|own| {
            let mut others = other.restrictions.iter();
            others.any(|restriction| restriction.is_as_strict_as(own))
        })
    }
}

impl Positions {
    /// Adds `new`, unless all that can be found from it can be found from an earlier one. That ends
    /// circles. Past as many positions as chains are tried, other constraints no longer count.
    pub fn add(&mut self, new: Position) -> bool {
        let is_full = self.0.len() >= MOST_PATHS;
        let mut as_near = self.0.iter().filter(|old| old.is_as_near_as(&new));
        let is_covered = as_near.any(|old| is_full || old.is_as_free_as(&new));
        if !is_covered {
            self.0.push(new);
        }
        !is_covered
    }

    pub fn least_depth(&self) -> Option<usize> {
        self.0.iter().map(|position| position.depth).min()
    }
}
