//! The proxy's behaviour over real sockets. Each test is a short story: what the upstreams say, what
//! a client asks, and what both must see.

#![allow(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice,
    clippy::unwrap_used,
    reason = "a panic fails a test"
)]

mod access;
mod admin;
mod blame;
mod caching;
mod changed_files;
mod client_faults;
mod commands;
mod configuration;
mod connections;
mod disk;
mod engine;
mod federation;
mod fleet;
mod harness;
mod iiidap_names;
mod iiidap_routing;
mod mdq;
mod operation;
mod replies;
mod revalidation;
mod tls;
mod upstream_faults;
mod upstreams;
