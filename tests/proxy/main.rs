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

mod admin;
mod app;
mod cache;
mod cli;
mod config;
mod federation;
mod harness;
mod iiidap;
mod mdq;
mod server;
mod upstream;
