//! The configuration file and the flags, read into one validated [`Config`].
//!
//! Each value is checked by its type while it is deserialised, and each file that the
//! configuration names is read then too, so that a mistake comes with its line and key. The
//! [`Sources`] of a configuration keep what was read, and tell when a file has changed.

mod doubts;
mod error;
mod federation;
mod files;
mod flags;
mod forms;
mod iiidap;
mod mdq;
mod mounts;
mod pem;
mod publishing;
mod redis;
mod sections;
mod selection;
mod signing;
mod snapshot;
mod upstream;
mod validate;
mod values;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::Path,
};

use serde::Deserialize;

pub use self::error::ConfigError;
pub(crate) use self::{
    federation::{FederationMount, FederationUpstream, ResolverSettings},
    files::{Location, Secret, TextFile},
    flags::{Flags, Sources},
    iiidap::IiidapMount,
    mdq::{AggregateLocation, MdqMount, MdqUpstream, SchemaCheck},
    mounts::{Access, MountPoint},
    pem::{Certificates, KeyPair},
    publishing::{Publish, Register, Strip},
    redis::{Redis, Topology},
    sections::{CacheSettings, Limits, Log, LogFormat, LogLevel, Tls},
    selection::{EntityRole, EntityRule, MdqCollection},
    signing::{PrivateKey, Signing, TokenUri},
    snapshot::Change,
    upstream::{AuthScheme, Lifetimes, UpstreamSettings},
    values::{Address, EntityId, Line, Network, Rate},
};
use self::{
    sections::{Admin, RateLimit},
    upstream::SharedKeys,
    values::parsed,
};

/// Everything that the proxy is told. `docs/configuration.md` describes each key.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "parsed::<Address, _, _>")]
    pub(crate) listen: SocketAddr,
    pub(crate) trusted_proxies: Vec<Network>,
    pub(crate) tls: Option<Tls>,
    pub(crate) admin: Admin,
    pub(crate) log: Log,
    pub(crate) cache: CacheSettings,
    pub(crate) redis: Option<Redis>,
    pub(crate) limits: Limits,
    pub(crate) rate_limit: RateLimit,
    /// Empty once it has been read into `upstream_defaults`.
    upstream: SharedKeys,
    /// The settings of an upstream that has none of its own.
    #[serde(skip)]
    pub(crate) upstream_defaults: UpstreamSettings,
    pub(crate) mdq: Vec<MdqMount>,
    pub(crate) iiidap: Vec<IiidapMount>,
    pub(crate) federation: Vec<FederationMount>,
    #[serde(skip)]
    pub(crate) sources: Sources,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8080).into(),
            trusted_proxies: Vec::new(),
            tls: None,
            admin: Admin::default(),
            log: Log::default(),
            cache: CacheSettings::default(),
            redis: None,
            limits: Limits::default(),
            rate_limit: RateLimit::default(),
            upstream: SharedKeys::default(),
            upstream_defaults: UpstreamSettings::default(),
            mdq: Vec::new(),
            iiidap: Vec::new(),
            federation: Vec::new(),
            sources: Sources::default(),
        }
    }
}

impl Config {
    /// Reads and validates a TOML file. Paths in it are relative to its folder.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Flags {
            config: Some(path.into()),
            ..Flags::default()
        }
        .load()
    }

    /// Reads `text` as the contents of the file at `path`, without the checks across keys.
    pub(crate) fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let document = toml::Deserializer::parse(text)
            .map_err(|error| ConfigError::in_toml(text, path, &error, None))?;
        let config = files::relative_to(path, || serde_path_to_error::deserialize(document));
        let mut config: Self = config.map_err(|error| {
            let key = error.path().to_string();
            ConfigError::in_toml(text, path, error.inner(), Some(&key))
        })?;
        let base = UpstreamSettings {
            lifetimes: config.cache.lifetimes(),
            ..Default::default()
        };
        config.upstream_defaults = std::mem::take(&mut config.upstream).over(&base);
        Ok(config)
    }

    /// Each listener's key, and its address if it is on.
    pub(crate) fn listeners(&self) -> [(&'static str, Option<SocketAddr>); 3] {
        let tls = self.tls.as_ref().and_then(|tls| tls.listen);
        [
            ("listen", Some(self.listen)),
            ("tls.listen", tls),
            ("admin.listen", self.admin.listen),
        ]
    }

    pub(crate) fn mount_points(&self) -> impl Iterator<Item = MountPoint<'_>> {
        (self.mdq.iter().map(MdqMount::point))
            .chain(self.iiidap.iter().map(IiidapMount::point))
            .chain(self.federation.iter().map(FederationMount::point))
    }

    /// The key of a listener that differs from those `in_force`, which a reload cannot change.
    pub(crate) fn changed_listener(&self, in_force: &Self) -> Option<&'static str> {
        for (key, address) in self.listeners() {
            if !in_force.listeners().contains(&(key, address)) {
                return Some(key);
            }
        }
        (self.tls.is_some() != in_force.tls.is_some()).then_some("tls")
    }

    /// The settings that differ from those `in_force`, and that wait for the next start.
    pub(crate) fn restart_needed(&self, in_force: &Self) -> Vec<&'static str> {
        let mut changed = Vec::new();
        if self.limits != in_force.limits {
            changed.push("[limits]");
        }
        if !self.cache.has_same_storage(&in_force.cache) {
            changed.push("the cache's memory or dir");
        }
        let without_login = |config: &Self| config.redis.as_ref().map(Redis::without_login);
        if without_login(self) != without_login(in_force) {
            changed.push("[redis]");
        }
        if self.log.format != in_force.log.format {
            changed.push("log.format");
        }
        changed
    }
}

/// For the fuzzer: no value may cause a panic.
#[cfg(fuzzing)]
pub fn exercise(input: &[u8]) {
    for line in crate::text::decode(input).unwrap_or_default().lines() {
        let _ = line.parse::<values::Span>();
        let _ = line.parse::<values::Size>();
        let _ = line.parse::<redis::RedisUrl>();
        let _ = line.parse::<Rate>();
        let _ = line.parse::<values::HostAndPort>();
        let _ = line.parse::<values::MountPath>();
    }
}
