//! What is refreshed without a client: residents and the reserve.

pub(super) mod reserve;
pub(super) mod resident;
