//! OpenID Federation: listings, statements, standing in, and the resolver.

mod anchors;
mod chains;
mod collection;
mod constraints;
mod crawls;
mod fronting;
mod listings;
mod members;
mod older_forms;
mod paging;
mod revocation;
mod statements;
mod trees;
mod trust_marks;
