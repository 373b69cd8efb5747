//! Flags and their variables, which override the file.

use std::{fmt, path::PathBuf};

use super::{
    Certificates, Config, ConfigError, EntityId, FederationMount, IiidapMount, Location, LogFormat,
    LogLevel, MdqMount, MdqUpstream, MountPoint, Redis, ResolverSettings, Secret, TextFile,
    snapshot::{Change, Snapshot},
    values::{Address, Size},
};
use crate::base_url::BaseUrl;

/// The flags of `serve` and `check`.
///
/// URLs are parsed after clap is done, because its errors would quote a password in one.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Flags {
    /// TOML file with any settings
    #[arg(long, short, env = "METAGATE_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Address for clients [default: 127.0.0.1:8080]
    #[arg(long, env = "METAGATE_LISTEN", value_name = "ADDR")]
    pub listen: Option<Address>,

    /// Address for the status page, metrics and purges [default: none]
    #[arg(long, env = "METAGATE_ADMIN_LISTEN", value_name = "ADDR")]
    pub admin_listen: Option<Address>,

    /// MDQ responder to serve under /mdq/; repeat in order of priority
    #[arg(
        long,
        env = "METAGATE_MDQ",
        value_name = "BASE_URL",
        value_delimiter = ',',
        hide_env_values = true
    )]
    pub mdq: Vec<String>,

    /// Certificate that must have signed what the --mdq responders say; repeat for a rollover
    #[arg(
        long,
        env = "METAGATE_MDQ_CERTIFICATE",
        value_name = "FILE",
        value_delimiter = ','
    )]
    pub mdq_certificate: Vec<String>,

    /// EntityID or pattern to keep in reserve from the --mdq responders; "*" is everything
    #[arg(
        long,
        env = "METAGATE_MDQ_PRELOAD",
        value_name = "PATTERN",
        value_delimiter = ','
    )]
    pub mdq_preload: Vec<String>,

    /// Only the demo sets it.
    #[arg(skip)]
    pub mdq_discovery: bool,

    /// IIIDAP bootstrap table whose nodes to serve under /iiidap/
    #[arg(
        long,
        env = "METAGATE_IIIDAP_BOOTSTRAP",
        value_name = "URL_OR_FILE",
        hide_env_values = true
    )]
    pub iiidap_bootstrap: Option<String>,

    /// OpenID Federation anchor to serve under /federation/; repeat in order of priority
    #[arg(
        long,
        env = "METAGATE_FEDERATION",
        value_name = "ENTITY_ID",
        value_delimiter = ',',
        hide_env_values = true
    )]
    pub federation: Vec<String>,

    /// Memory for cached documents [default: 256 MiB]
    #[arg(long, env = "METAGATE_CACHE_MEMORY", value_name = "SIZE")]
    pub cache_memory: Option<Size>,

    /// Folder in which the cache survives restarts
    #[arg(long, env = "METAGATE_CACHE_DIR", value_name = "DIR")]
    pub cache_dir: Option<PathBuf>,

    /// Redis through which replicas share their cache
    #[arg(
        long,
        env = "METAGATE_REDIS",
        value_name = "URL",
        hide_env_values = true
    )]
    pub redis: Option<String>,

    /// The least that is logged [default: info]
    #[arg(long, env = "METAGATE_LOG_LEVEL", value_name = "LEVEL")]
    pub log_level: Option<LogLevel>,

    /// Format of the log [default: text]
    #[arg(long, env = "METAGATE_LOG_FORMAT", value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,

    /// The demo's trust anchor, and its resolver. No flag sets this.
    #[arg(skip)]
    pub resolver: Option<(EntityId, ResolverSettings)>,
}

/// All that a configuration was made from.
#[derive(Clone, Default)]
pub struct Sources {
    flags: Flags,
    files: Snapshot,
}

impl Sources {
    /// The files that have changed since, except the configuration file: an edit of that waits for
    /// the operator's signal.
    pub fn changes(&self) -> Vec<Change> {
        self.files.changes(self.flags.config.as_deref())
    }

    /// The same configuration with these `changes` to its files, and no others.
    pub fn load_with(&self, changes: &[Change]) -> Result<Config, ConfigError> {
        self.flags.load_from(self.files.with(changes)?)
    }
}

/// Without the flags, since a URL in them may hold a password.
impl fmt::Debug for Sources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.files.fmt(f)
    }
}

impl Flags {
    /// The file, if there is one, with these flags laid over it.
    pub fn load(&self) -> Result<Config, ConfigError> {
        self.load_from(Snapshot::default())
    }

    fn load_from(&self, files: Snapshot) -> Result<Config, ConfigError> {
        let (config, files) = files.serve(|| self.read());
        let mut config = config?;
        config.sources = Sources {
            flags: self.clone(),
            files,
        };
        Ok(config)
    }

    fn read(&self) -> Result<Config, ConfigError> {
        let mut config = match &self.config {
            Some(path) => Config::parse(&TextFile::read(path.clone())?.text, path)?,
            None => Config::default(),
        };
        self.override_settings(&mut config)?;
        self.override_mounts(&mut config)?;
        if let Some((anchor, resolver)) = self.resolver.clone() {
            config
                .federation
                .push(FederationMount::resolving(anchor, resolver));
        }
        let place = self
            .config
            .as_ref()
            .map_or("settings".into(), |path| path.display().to_string());
        config
            .validate()
            .map_err(|problem| ConfigError::new(place, problem))?;
        Ok(config)
    }

    fn override_settings(&self, config: &mut Config) -> Result<(), ConfigError> {
        if let Some(address) = &self.listen {
            config.listen = address.0;
        }
        if let Some(address) = &self.admin_listen {
            config.admin.listen = Some(address.0);
        }
        // It has no flag, which would show the token in the process list.
        let token = std::env::var("METAGATE_ADMIN_TOKEN").unwrap_or_default();
        if let Some(token) = Secret::new(&token) {
            config.admin.token = Some(token);
        }
        if let Some(size) = &self.cache_memory {
            config.cache.memory = size.0;
        }
        if let Some(dir) = &self.cache_dir {
            config.cache.dir = Some(dir.clone());
        }
        config.log.level = self.log_level.unwrap_or(config.log.level);
        config.log.format = self.log_format.unwrap_or(config.log.format);
        if let Some(url) = parse_all("--redis", &self.redis)?.pop() {
            config.redis = Some(Redis {
                url,
                ..config.redis.take().unwrap_or_default()
            });
        }
        Ok(())
    }

    fn override_mdq(&self, config: &mut Config) -> Result<(), ConfigError> {
        let responders: Vec<BaseUrl> = parse_all("--mdq", &self.mdq)?;
        let paths: Vec<PathBuf> = parse_all("--mdq-certificate", &self.mdq_certificate)?;
        let preload: Vec<String> = parse_all("--mdq-preload", &self.mdq_preload)?;
        if responders.is_empty() {
            let problem = "it applies to the responders of --mdq, and there are none";
            return match (paths.is_empty(), preload.is_empty()) {
                (false, _) => Err(ConfigError::new("--mdq-certificate", problem)),
                (_, false) => Err(ConfigError::new("--mdq-preload", problem)),
                _ => Ok(()),
            };
        }
        let certificates = paths.into_iter().map(Certificates::read);
        let certificates: Vec<_> = certificates.collect::<Result<_, _>>()?;
        let mut mount = MdqMount::of(&responders, &certificates, &preload);
        mount.discovery = self.mdq_discovery;
        replace("--mdq", &mut config.mdq, mount, MdqMount::point, |old| {
            old.signing.is_some() || old.upstream.iter().any(MdqUpstream::is_checked)
        })
    }

    fn override_mounts(&self, config: &mut Config) -> Result<(), ConfigError> {
        self.override_mdq(config)?;
        let tables: Vec<Location> = parse_all("--iiidap-bootstrap", &self.iiidap_bootstrap)?;
        if let Some(table) = tables.first() {
            replace(
                "--iiidap-bootstrap",
                &mut config.iiidap,
                IiidapMount::of(table),
                IiidapMount::point,
                |_| false,
            )?;
        }
        let anchors: Vec<EntityId> = parse_all("--federation", &self.federation)?;
        if !anchors.is_empty() {
            let mount = FederationMount::of(&anchors);
            replace(
                "--federation",
                &mut config.federation,
                mount,
                FederationMount::point,
                |old| old.upstream.iter().any(|upstream| upstream.jwks.is_some()),
            )?;
        }
        Ok(())
    }
}

/// Skips empty values, such as a trailing comma leaves.
fn parse_all<'a, T: std::str::FromStr<Err: ToString>>(
    flag: &str,
    values: impl IntoIterator<Item = &'a String>,
) -> Result<Vec<T>, ConfigError> {
    let given = values.into_iter().filter(|value| !value.trim().is_empty());
    given
        .map(|value| value.parse().map_err(|error| ConfigError::new(flag, error)))
        .collect()
}

/// Puts a flag's mount in place of the file's, unless that would silently drop a protection.
fn replace<M>(
    flag: &str,
    mounts: &mut Vec<M>,
    new: M,
    point: fn(&M) -> MountPoint<'_>,
    has_keys: fn(&M) -> bool,
) -> Result<(), ConfigError> {
    let name = point(&new).to_string();
    for old in mounts.extract_if(.., |old| point(old).to_string() == name) {
        if point(&old).access.is_some() || has_keys(&old) {
            let problem = format!(
                "it would replace the file's mount at {name}, and drop its keys, scopes or access rules"
            );
            return Err(ConfigError::new(flag, problem));
        }
    }
    mounts.push(new);
    Ok(())
}
