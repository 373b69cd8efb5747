//! The side toward upstreams: one polite client, which no upstream can harm.

mod blame;
mod connections;
mod faults;
mod manners;
mod networks;
