//! The side toward clients: who may ask, what they get, and what they cannot do to each other.

mod access;
mod balancers;
mod client_faults;
mod replies;
mod tls;
