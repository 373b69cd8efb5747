//! What is refreshed without a client: residents and the reserve. A `shelf` keeps the reserve from
//! eviction, and an `audit` sees to it that the stores hold both.

pub(super) mod audit;
pub(super) mod reserve;
pub(super) mod resident;
pub(super) mod shelf;
