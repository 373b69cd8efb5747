//! Finding entities by their names and domains, as people type them. It knows no protocol.
//!
//! Each entity is a row with [`RowTerms`], and [`Terms`] ranks the rows for a query. Names and queries
//! are taken apart by the same rules in `words`. A [`Finder`] is the help desk's form of that: it
//! also finds an identifier that is nearly right.

mod finder;
mod query;
mod row;
mod terms;
mod words;

pub use self::{
    finder::{Finder, MOST_MATCHES, Match},
    query::Query,
    row::RowTerms,
    terms::Terms,
};
