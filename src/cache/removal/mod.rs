//! What must not be served again: what an operator has purged, and what an upstream has withdrawn.

pub(super) mod purge;
pub(super) mod purged;
pub(super) mod withdrawals;
