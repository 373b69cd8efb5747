//! What a mount tells its operator: explanations, probes, the status and the log of changes.

mod expiry;
mod explain;
pub mod faults;
mod finder;
mod probe;
mod readable;
mod survey;

pub mod changes;

#[cfg(any(test, fuzzing))]
pub use self::readable::Readable;
