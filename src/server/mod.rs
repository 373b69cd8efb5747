//! The side that faces clients: listeners, TLS, authentication, rate limits and choosing the mount.

mod access;
mod body;
mod connection;
mod gateway;
mod htpasswd;
mod listener;
mod mount;
mod tally;
mod tls;
mod traffic;

pub use self::{
    body::read_body,
    connection::{Handler, Peer},
    gateway::{Gateway, Proxy},
    listener::{Listener, Stop},
    mount::Mount,
    tally::{LATENCY_BOUNDS, Totals},
};
