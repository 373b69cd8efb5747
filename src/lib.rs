//! A caching aggregation proxy for SAML MDQ, IIIDAP and OpenID Federation metadata.
//!
//! The product is the `metagate` binary. This library exports only what that and the tests need:
//! [`run`] is the command line, and a [`Server`] is a proxy started from a [`Config`] and a [`Clock`].
//!
//! The modules stand in layers, and imports point down:
//!
//! | Layer | Modules | Job |
//! |---|---|---|
//! | Process | `cli`, `app`, `admin`, `samples` | Commands, start and reload, the operator's listener, the demo's upstreams |
//! | Server | `server` | Listeners, TLS, client authentication, rate limits, choosing the mount |
//! | Protocols | `mdq`, `iiidap`, `federation` | Parse the request, choose upstreams, check and merge answers |
//! | Cache | `cache` | Freshness, positive and negative memory, one fetch per key, stores |
//! | Reply | `reply` | Negotiation, conditional requests, cache headers |
//! | Upstream | `upstream` | Redirects, address policy, size and time limits, health, budgets |
//! | Base | `config`, `report`, `logging` and the single files | Settings, what the operator is told, time, digests, text |

mod admin;
mod app;
mod backoff;
mod base_url;
mod budget;
mod cache;
mod cli;
mod clock;
mod config;
mod digest;
mod federation;
mod iiidap;
mod json;
mod logging;
mod mdq;
mod prefetch;
mod reply;
mod report;
mod samples;
mod search;
mod server;
mod signing;
mod text;
mod upstream;
mod work;

pub use crate::{
    app::{Server, StartError},
    cli::run,
    clock::Clock,
    config::{Config, ConfigError},
};

/// Entry points for the fuzz targets. No ordinary build has them.
#[cfg(fuzzing)]
pub mod fuzz {
    pub use crate::{
        cache::fuzzing::{headers, record},
        config::exercise as config,
        federation::{exercise as federation, exercise_policy as policy},
        iiidap::exercise as iiidap,
        mdq::fuzzing::{description, signature, writing as mdq},
    };
}

/// Property tests run the same cases every time.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
