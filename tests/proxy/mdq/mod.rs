//! The SAML Metadata Query protocol.

mod aggregates;
mod collections;
mod containment;
mod discovery;
mod folders;
mod inheritance;
mod lookups;
mod preload;
mod selection;
mod trust;
