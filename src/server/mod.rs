//! The side that faces clients: listeners, TLS, authentication, rate limits and choosing the mount.
//!
//! A [`Listener`] accepts connections and hands each request to a [`Handler`]. For clients that is
//! the [`Proxy`], which lasts as long as the process. It passes the request to the [`Gateway`] of
//! the configuration in force. The gateway finds the [`Mount`], applies the limits and the access
//! rules, lets the mount's protocol answer, and counts the result.

mod access;
mod access_log;

mod arrival;
mod body;
mod certificates;
mod connection;
mod explain;
mod forwarded;
mod gateway;
mod htpasswd;
mod issuer;
mod listener;
mod mount;
mod outgoing;
mod peer;
mod places;
mod proxy;
mod socket;
mod tally;
mod tls;
mod traffic;

pub use self::{
    body::read_body,
    connection::Handler,
    gateway::Gateway,
    listener::{Listener, Stop},
    mount::Mount,
    peer::Peer,
    places::Places,
    proxy::Proxy,
    tally::{LATENCY_BOUNDS, RequestCount, Totals},
};
