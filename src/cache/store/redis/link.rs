//! Connections to a Redis server, a Sentinel group's master or a cluster.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, Cmd, ConnectionAddr, ConnectionInfo,
    FromRedisValue, IntoConnectionInfo, RedisConnectionInfo, RedisResult, TlsCertificates,
    aio::MultiplexedConnection, cluster::ClusterClient, cluster_async::ClusterConnection,
};
use rustls_pki_types::PrivateKeyDer;

use crate::config::{Certificates, Redis, Secret, Topology};

/// One connection, or a cluster's set of them. Clones share it.
#[derive(Clone)]
pub enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    /// Commands get no time limit here: the caller sets one by their size.
    pub async fn open(settings: &Redis) -> RedisResult<Self> {
        let url = &settings.url;
        let mut login = RedisConnectionInfo::default().set_db(url.database.into());
        if let Some(username) = &url.username {
            login = login.set_username(username);
        }
        let login = with_password(login, settings.password.as_ref().or(url.password.as_ref()));
        match (&url.topology, url.hosts.first()) {
            (Topology::Sentinel { master }, _) => Ok(Self::Single(
                connect(settings, &find_master(settings, master).await?, login).await?,
            )),
            (Topology::Standalone, Some(host)) => {
                Ok(Self::Single(connect(settings, host, login).await?))
            }
            _ => {
                let nodes = url
                    .hosts
                    .iter()
                    .map(|host| address(settings, host, login.clone()));
                let mut cluster = ClusterClient::builder(nodes.collect::<RedisResult<Vec<_>>>()?)
                    .retries(2)
                    .min_retry_wait(10)
                    .connection_timeout(connect_timeout(settings))
                    .response_timeout(super::BULK_TIMEOUT);
                if url.tls {
                    cluster = cluster.certs(certificates(settings));
                }
                Ok(Self::Cluster(
                    cluster.build()?.get_async_connection().await?,
                ))
            }
        }
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self.clone() {
            Self::Single(mut connection) => command.query_async(&mut connection).await,
            Self::Cluster(mut connection) => command.query_async(&mut connection).await,
        }
    }
}

/// A connection takes several round trips.
pub fn connect_timeout(settings: &Redis) -> Duration {
    2 * settings.timeout
}

/// Asks all sentinels at once, so that a dead one costs no time.
async fn find_master(settings: &Redis, master: &str) -> RedisResult<(String, u16)> {
    let ask = async |host| {
        let login = with_password(
            RedisConnectionInfo::default(),
            settings.sentinel_password.as_ref(),
        );
        let mut sentinel = connect(settings, host, login).await?;
        redis::cmd("SENTINEL")
            .arg("get-master-addr-by-name")
            .arg(master)
            .query_async(&mut sentinel)
            .await
    };
    let asking: Vec<_> = settings
        .url
        .hosts
        .iter()
        .map(|host| Box::pin(ask(host)))
        .collect();
    futures_util::future::select_ok(asking)
        .await
        .map(|(address, _)| address)
}

async fn connect(
    settings: &Redis,
    host: &(String, u16),
    login: RedisConnectionInfo,
) -> RedisResult<MultiplexedConnection> {
    let address = address(settings, host, login)?;
    let client = if settings.url.tls {
        Client::build_with_tls(address, certificates(settings))
    } else {
        Client::open(address)
    };
    let limits = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(connect_timeout(settings)))
        .set_response_timeout(None);
    client?
        .get_multiplexed_async_connection_with_config(&limits)
        .await
}

fn with_password(login: RedisConnectionInfo, password: Option<&Secret>) -> RedisConnectionInfo {
    match password {
        Some(password) => login.set_password(password.reveal()),
        None => login,
    }
}

fn address(
    settings: &Redis,
    (host, port): &(String, u16),
    login: RedisConnectionInfo,
) -> RedisResult<ConnectionInfo> {
    let (host, port) = (host.clone(), *port);
    let address = match settings.url.tls {
        true => ConnectionAddr::TcpTls {
            host,
            port,
            insecure: false,
            tls_params: None,
        },
        false => ConnectionAddr::Tcp(host, port),
    };
    let tcp = redis::io::tcp::TcpSettings::default().set_nodelay(true);
    Ok(address
        .into_connection_info()?
        .set_redis_settings(login)
        .set_tcp_settings(tcp))
}

/// The redis crate takes PEM only.
fn certificates(settings: &Redis) -> TlsCertificates {
    let pem = |label: &str, der: &[u8]| {
        format!(
            "-----BEGIN {label}-----\n{}\n-----END {label}-----\n",
            BASE64_STANDARD.encode(der)
        )
        .into_bytes()
    };
    let chain = |chain: &Certificates| {
        chain
            .all
            .iter()
            .flat_map(|der| pem("CERTIFICATE", der))
            .collect()
    };
    let client_tls = settings.identity.as_ref().map(|identity| {
        let label = match *identity.key {
            PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
            PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
            _ => "PRIVATE KEY",
        };
        ClientTlsConfig {
            client_cert: chain(&identity.chain),
            client_key: pem(label, identity.key.secret_der()),
        }
    });
    TlsCertificates {
        client_tls,
        root_cert: settings.ca.as_ref().map(chain),
    }
}
