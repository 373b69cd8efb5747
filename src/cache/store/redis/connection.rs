//! Connections to a Redis server, a Sentinel group's master or a cluster.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::{StreamExt, future::select_ok, stream::FuturesUnordered};
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, Cmd, ConnectionAddr, ConnectionInfo,
    FromRedisValue, IntoConnectionInfo, RedisConnectionInfo, RedisResult, TlsCertificates,
    aio::MultiplexedConnection,
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    io::tcp::{TcpSettings, socket2::TcpKeepalive},
};
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use tokio::time::{Instant, timeout_at};

use crate::config::{KeyPair, Redis, Secret, Topology};

/// A host and a port.
pub type Address = (String, u16);

/// Longer than any limit that a command is given.
const NO_TIMEOUT: Duration = Duration::from_mins(15);

/// The idle time after which TCP looks whether the other end is still there.
const KEEPALIVE: Duration = Duration::from_secs(15);

/// One connection, or a cluster's set of them. Clones share it.
#[derive(Clone)]
pub enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    /// `master` is the one that the sentinels name. Commands get no time limit here: the caller sets
    /// one by their size.
    pub async fn open(settings: &Redis, master: Option<&Address>) -> RedisResult<Self> {
        let url = &settings.url;
        let mut login = RedisConnectionInfo::default().set_db(url.database.into());
        if let Some(username) = &url.username {
            login = login.set_username(username);
        }
        let login = with_password(login, settings.password.as_ref().or(url.password.as_ref()));
        let server = match url.topology {
            Topology::Standalone => url.hosts.first(),
            _ => master,
        };
        if let Some(server) = server {
            return Ok(Self::Single(connect(settings, server, login).await?));
        }
        let nodes = url
            .hosts
            .iter()
            .map(|host| address(settings, host, login.clone()));
        let mut cluster = ClusterClient::builder(nodes.collect::<RedisResult<Vec<_>>>()?)
            .retries(2)
            .min_retry_wait(10)
            .tcp_settings(tcp())
            .connection_timeout(connect_timeout(settings))
            .response_timeout(NO_TIMEOUT);
        if url.tls {
            cluster = cluster.certs(certificates(settings));
        }
        Ok(Self::Cluster(
            cluster.build()?.get_async_connection().await?,
        ))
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

/// The master that most sentinels name. None if there are no sentinels.
///
/// All are asked at once. After the first answer, a dead one is waited for only briefly.
pub async fn find_master(settings: &Redis) -> RedisResult<Option<Address>> {
    let Topology::Sentinel { master } = &settings.url.topology else {
        return Ok(None);
    };
    let hosts = &settings.url.hosts;
    let asking = hosts
        .iter()
        .map(|host| Box::pin(ask_sentinel(settings, host, master)));
    let (first, others) = select_ok(asking).await?;
    let mut others: FuturesUnordered<_> = others.into_iter().collect();
    let deadline = Instant::now() + settings.timeout / 2;
    let mut votes = vec![first];
    while leader(&votes).is_some_and(|(count, _)| 2 * count <= hosts.len())
        && let Ok(Some(answer)) = timeout_at(deadline, others.next()).await
    {
        votes.extend(answer);
    }
    Ok(leader(&votes).map(|(_, address)| address.clone()))
}

/// The address with the most `votes`, and their number. Of equals, it is always the same one.
fn leader(votes: &[Address]) -> Option<(usize, &Address)> {
    let count = |address| votes.iter().filter(|vote| *vote == address).count();
    votes.iter().map(|address| (count(address), address)).max()
}

async fn ask_sentinel(settings: &Redis, host: &Address, master: &str) -> RedisResult<Address> {
    let password = settings.sentinel_password.as_ref();
    let login = with_password(RedisConnectionInfo::default(), password);
    let mut sentinel = connect(settings, host, login).await?;
    let mut question = redis::cmd("SENTINEL");
    question.arg("get-master-addr-by-name").arg(master);
    question.query_async(&mut sentinel).await
}

async fn connect(
    settings: &Redis,
    host: &Address,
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
    (host, port): &Address,
    login: RedisConnectionInfo,
) -> RedisResult<ConnectionInfo> {
    let host = host.clone();
    let port = *port;
    let address = match settings.url.tls {
        true => ConnectionAddr::TcpTls {
            host,
            port,
            insecure: false,
            tls_params: None,
        },
        false => ConnectionAddr::Tcp(host, port),
    };

    Ok(address
        .into_connection_info()?
        .set_redis_settings(login)
        .set_tcp_settings(tcp()))
}

fn tcp() -> TcpSettings {
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE);
    TcpSettings::default()
        .set_nodelay(true)
        .set_keepalive(keepalive)
}

/// The roots are always given. The redis crate would load the system's even beside `redis.ca`, and
/// fail without them; its feature `tls-rustls-webpki-roots` is on only to keep it from that.
fn certificates(settings: &Redis) -> TlsCertificates {
    let roots = match &settings.ca {
        Some(ca) => certificates_pem(&ca.all),
        None => certificates_pem(&system_roots()),
    };
    TlsCertificates {
        client_tls: settings.identity.as_ref().map(client_tls),
        root_cert: Some(roots),
    }
}

/// Without those that rustls cannot use, for one of which the redis crate would refuse all.
fn system_roots() -> Vec<CertificateDer<'static>> {
    let mut roots = rustls_native_certs::load_native_certs().certs;
    roots.retain(|root| rustls::RootCertStore::empty().add(root.clone()).is_ok());
    roots
}

fn client_tls(identity: &KeyPair) -> ClientTlsConfig {
    let label = match *identity.key {
        PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
        PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
        _ => "PRIVATE KEY",
    };
    ClientTlsConfig {
        client_cert: certificates_pem(&identity.chain.all),
        client_key: pem(label, identity.key.secret_der()),
    }
}

fn certificates_pem(certificates: &[CertificateDer<'_>]) -> Vec<u8> {
    certificates
        .iter()
        .flat_map(|der| pem("CERTIFICATE", der))
        .collect()
}

/// The redis crate takes PEM only.
fn pem(label: &str, der: &[u8]) -> Vec<u8> {
    let base64 = BASE64_STANDARD.encode(der);
    format!("-----BEGIN {label}-----\n{base64}\n-----END {label}-----\n").into_bytes()
}
