//! The SAML Metadata Query protocol.

mod aggregates;
mod agreement;
mod collections;
mod containment;
mod discovery;
mod edits;
mod export;
mod folders;
mod guards;
mod inheritance;
mod lookups;
mod oracle;
mod preload;
mod publishing;
mod schema;
mod search;
mod selection;
mod token;
mod trust;
