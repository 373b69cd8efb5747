//! The configuration file and the flags, read into one validated [`Config`].
//!
//! Each value is checked by its type while it is deserialised, and each file that the
//! configuration names is read then too, so that a mistake comes with its line and key.

mod federation;
mod files;
mod flags;
mod iiidap;
mod mdq;
mod mounts;
mod pem;
mod redis;
mod sections;
mod upstream;
mod values;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::Path,
};

use serde::Deserialize;

pub(crate) use self::{
    federation::{FederationMount, FederationUpstream},
    files::{Location, Secret, TextFile},
    flags::Flags,
    iiidap::IiidapMount,
    mdq::{MdqMount, MdqUpstream},
    mounts::{Access, MountPoint},
    pem::{Certificates, KeyPair},
    redis::{Redis, Topology},
    sections::{CacheSettings, Limits, Log, LogFormat, LogLevel, Tls},
    upstream::{AuthScheme, Lifetimes, UpstreamSettings},
    values::{Address, EntityId, Network, Rate},
};
use self::{
    sections::{Admin, RateLimit},
    upstream::SharedKeys,
    values::parsed,
};

const SMALLEST_STORE: usize = 4_000_000;

/// A mistake in the configuration, with the place where it stands.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    place: String,
    problem: String,
}

impl ConfigError {
    pub(crate) fn new(place: impl ToString, problem: impl ToString) -> Self {
        Self {
            place: place.to_string(),
            problem: problem.to_string(),
        }
    }
}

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
        // toml's own rendering quotes the line, which may hold a misplaced secret.
        let mistake = |error: &toml::de::Error, key: Option<String>| {
            let before = error
                .span()
                .and_then(|span| text.get(..span.start))
                .unwrap_or_default();
            let line = before.matches('\n').count() + 1;
            let key = key.map(|key| format!(": {key}")).unwrap_or_default();
            let has_hidden_space = text
                .lines()
                .nth(line - 1)
                .is_some_and(|line| line.contains('\u{a0}'));
            let message = match error.message() {
                "invalid type: map, expected a sequence" => {
                    "expected a list of tables: start each with its name in double brackets"
                }
                _ if has_hidden_space => "this line holds a no-break space",
                other => other,
            };
            ConfigError::new(format!("{}:{line}{key}", path.display()), message)
        };
        let document = toml::Deserializer::parse(text).map_err(|error| mistake(&error, None))?;
        let mut config: Self =
            files::relative_to(path, || serde_path_to_error::deserialize(document))
                .map_err(|error| mistake(error.inner(), Some(error.path().to_string())))?;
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

    /// The settings that differ from those `in_force`, and that a reload cannot change.
    pub(crate) fn restart_needed(&self, in_force: &Self) -> impl Iterator<Item = &'static str> {
        let sizes = |cache: &CacheSettings| {
            (
                cache.memory,
                cache.negative_memory,
                cache.dir.clone(),
                cache.dir_size,
            )
        };
        let redis = |config: &Self| {
            config.redis.as_ref().map(|redis| {
                (
                    format!("{redis:?}"),
                    redis.url.clone(),
                    redis.password.clone(),
                )
            })
        };
        let changes = [
            (self.limits != in_force.limits, "[limits]"),
            (
                sizes(&self.cache) != sizes(&in_force.cache),
                "the cache's memory or dir",
            ),
            (redis(self) != redis(in_force), "[redis]"),
            (
                (self.log.level, self.log.format) != (in_force.log.level, in_force.log.format),
                "the log's level or format",
            ),
        ];
        changes
            .into_iter()
            .filter_map(|(differs, name)| differs.then_some(name))
    }

    /// The checks that involve several keys.
    fn validate(&self) -> Result<(), String> {
        let places: Vec<_> = self.mount_points().collect();
        if places.is_empty() {
            return Err(
                "nothing to serve: give --mdq, --iiidap-bootstrap or --federation, \
                        or a --config file with a mount"
                    .into(),
            );
        }
        for (index, place) in places.iter().enumerate() {
            if places
                .iter()
                .take(index)
                .any(|other| (other.host, other.path) == (place.host, place.path))
            {
                return Err(format!("two mounts stand at {place}"));
            }
            let Some(access) = place.access else { continue };
            if access.client_ca.is_some() && self.tls.is_none() {
                return Err(format!(
                    "the mount at {place} has access.client_ca, which needs a [tls] section"
                ));
            }
            if self.tls.is_none() && self.trusted_proxies.is_empty() {
                return Err(format!(
                    "the mount at {place} has access.htpasswd, which needs a [tls] section, \
                     or the TLS terminator in trusted_proxies"
                ));
            }
        }
        self.redis.as_ref().map_or(Ok(()), Redis::validate)?;
        if self.cache.dir_size < SMALLEST_STORE {
            return Err("expected a cache.dir_size of at least 4 MB".into());
        }
        if let Some(file) = self.cache.dir.as_ref().filter(|dir| dir.is_file()) {
            return Err(format!(
                "cannot use {} as cache.dir: it is a file",
                file.display()
            ));
        }
        let addresses: Vec<_> = self
            .listeners()
            .into_iter()
            .filter_map(|(_, address)| address)
            .filter(|address| address.port() > 0)
            .collect();
        if let Some(address) = addresses
            .iter()
            .find(|address| addresses.iter().filter(|other| other == address).count() > 1)
        {
            return Err(format!("two listeners have the address {address}"));
        }
        match self.admin.listen {
            Some(address) if !address.ip().is_loopback() && self.admin.token.is_none() => {
                Err(format!(
                    "the admin listener at {address} is not on loopback, so it needs admin.token \
                 or METAGATE_ADMIN_TOKEN"
                ))
            }
            _ => Ok(()),
        }
    }
}

/// For the fuzzer: no value may cause a panic.
#[cfg(fuzzing)]
pub fn exercise(input: &[u8]) {
    for line in crate::text::decode(input).unwrap_or_default().lines() {
        let _ = (
            line.parse::<values::Span>(),
            line.parse::<values::Size>(),
            line.parse::<redis::RedisUrl>(),
        );
        let _ = (
            line.parse::<Rate>(),
            line.parse::<values::HostAndPort>(),
            line.parse::<values::MountPath>(),
        );
    }
}
