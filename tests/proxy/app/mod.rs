//! The process as an operator meets it: signals, reloads, readiness and the log.

mod changed_files;
mod operation;
