//! The SAML Metadata Query protocol.

mod aggregates;
mod collections;
mod containment;
mod folders;
mod inheritance;
mod lookups;
mod preload;
mod trust;
