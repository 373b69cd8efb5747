//! The `[redis]` section, and the URL that names a server, a Sentinel group or a cluster.

use std::{fmt, str::FromStr, time::Duration};

use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::{
    Certificates, KeyPair, Secret,
    values::{HostAndPort, Timeout, parsed, require},
};

/// `[redis]`: the store that replicas share.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Redis {
    #[serde(deserialize_with = "parsed::<RedisUrl, _, _>")]
    pub url: RedisUrl,
    pub password: Option<Secret>,
    pub sentinel_password: Option<Secret>,
    pub ca: Option<Certificates>,
    pub identity: Option<KeyPair>,
    pub prefix: String,
    #[serde(deserialize_with = "parsed::<Timeout, _, _>")]
    pub timeout: Duration,
}

impl Default for Redis {
    fn default() -> Self {
        Self {
            url: RedisUrl::default(),
            password: None,
            sentinel_password: None,
            ca: None,
            identity: None,
            prefix: "metagate".into(),
            timeout: Duration::from_millis(500),
        }
    }
}

impl Redis {
    /// What only a restart can change. Passwords and certificates apply from the next connection.
    pub fn without_login(&self) -> Self {
        Self {
            url: self.url.clone(),
            prefix: self.prefix.clone(),
            timeout: self.timeout,
            ..Self::default()
        }
    }

    /// To be called once a flag has had its chance to give the URL.
    pub(super) fn validate(&self) -> Result<(), &'static str> {
        require(
            !self.url.hosts.is_empty(),
            "[redis] needs a url, or --redis",
        )?;
        require(
            !self.prefix.contains(['{', '}']),
            "redis.prefix must not hold braces",
        )?;
        require(
            self.url.tls || (self.ca.is_none() && self.identity.is_none()),
            "redis.ca and redis.identity need a rediss URL",
        )?;
        let has_sentinels = matches!(self.url.topology, Topology::Sentinel { .. });
        require(
            has_sentinels || self.sentinel_password.is_none(),
            "redis.sentinel_password needs a redis+sentinel URL",
        )
    }
}

/// A parsed `redis://` URL, which may name several hosts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RedisUrl {
    pub topology: Topology,
    pub tls: bool,
    pub hosts: Vec<(String, u16)>,
    pub database: u8,
    pub username: Option<String>,
    pub password: Option<Secret>,
}

/// How the hosts of a [`RedisUrl`] work together.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Topology {
    #[default]
    Standalone,
    Sentinel {
        master: String,
    },
    Cluster,
}

impl FromStr for RedisUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text.trim()).ok_or(
            "expected redis://HOST:PORT[/DB], redis+sentinel://HOST:PORT,…/MASTER[/DB] \
             or redis+cluster://HOST:PORT,… (rediss for TLS)",
        )
    }
}

impl RedisUrl {
    /// The url crate takes no list of hosts.
    fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://")?;
        let (scheme, kind) = scheme.split_once('+').unwrap_or((scheme, ""));
        let (user, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (username, password) = user.split_once(':').unwrap_or((user, ""));
        let mut parts = rest.trim_end_matches('/').split('/');
        let hosts = parts.next()?;
        let topology = match kind {
            "" if !hosts.contains(',') => Topology::Standalone,
            "sentinel" => Topology::Sentinel {
                master: parts.next()?.into(),
            },
            "cluster" => Topology::Cluster,
            _ => return None,
        };
        let tls = match scheme {
            "redis" => false,
            "rediss" => true,
            _ => return None,
        };
        let hosts = hosts.split(',').map(|host| parse_host(host, &topology));
        let hosts = hosts.collect::<Option<_>>()?;
        let database = parts.next().map_or(Ok(0), str::parse).ok()?;
        if parts.next().is_some() || (database != 0 && topology == Topology::Cluster) {
            return None;
        }
        Some(Self {
            topology,
            tls,
            hosts,
            database,
            username: Some(decode(username)).filter(|name| !name.is_empty()),
            password: Secret::new(&decode(password)),
        })
    }
}

fn parse_host(text: &str, topology: &Topology) -> Option<(String, u16)> {
    let default_port = match topology {
        Topology::Sentinel { .. } => 26379,
        Topology::Standalone | Topology::Cluster => 6379,
    };
    let parsed = text
        .parse()
        .or_else(|_| format!("{text}:{default_port}").parse());
    let HostAndPort((host, port)) = parsed.ok()?;
    Some((host.to_string().trim_matches(['[', ']']).to_owned(), port))
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// The hosts alone, without credentials.
impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self
            .hosts
            .iter()
            .map(|(host, port)| format!("{host}:{port}"))
            .collect();
        f.write_str(&hosts.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_topology_has_its_url() {
        let url: RedisUrl = "rediss+sentinel://app:p%40ss@a,[::1]:7/main/2"
            .parse()
            .unwrap();
        assert_eq!(
            url.topology,
            Topology::Sentinel {
                master: "main".into()
            }
        );
        assert_eq!(url.hosts, [("a".into(), 26379), ("::1".into(), 7)]);
        assert_eq!(
            (url.tls, url.database, url.username.as_deref()),
            (true, 2, Some("app"))
        );
        assert_eq!(url.password.unwrap().reveal(), "p@ss");
        assert_eq!(
            "redis://a/".parse::<RedisUrl>().unwrap().to_string(),
            "a:6379"
        );
        for wrong in [
            "a:6379",
            "http://a",
            "redis://a,b",
            "redis+sentinel://a",
            "redis+cluster://a/1",
            "redis://",
        ] {
            assert!(wrong.parse::<RedisUrl>().is_err(), "{wrong}");
        }
    }
}
