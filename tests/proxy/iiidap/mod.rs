//! The IIIDAP front end.

mod names;
mod routing;
