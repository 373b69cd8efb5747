//! The way of a request from a connection to a mount, under the configuration in force.

use std::{
    cmp::Reverse,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Response, StatusCode, request::Parts};
use hyper::body::Incoming;
use ipnet::IpNet;

use super::{Handler, Mount, Peer, body::read_body, mount::Front, tls::Terminator};
use crate::{
    budget::ClientBudgets,
    cache::Cache,
    config::{Config, ConfigError},
    federation::Role,
    reply::{self, Call, Problem, Reply, negotiate::items},
    upstream::{Network, via},
};

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// What the listeners serve. A reload swaps the gateway, and each request keeps the one it began with.
pub struct Proxy {
    pub cache: Arc<Cache>,
    pub gateway: ArcSwap<Gateway>,
    pub is_ready: AtomicBool,
}

/// All that is built from one configuration.
pub struct Gateway {
    /// Those with a host first, then those with longer paths.
    pub mounts: Vec<Arc<Mount>>,
    pub tls: Option<Terminator>,
    network: Arc<Network>,
    trusted_proxies: Vec<IpNet>,
    requests: Option<ClientBudgets>,
    costly: Option<ClientBudgets>,
    access_log: bool,
    /// Whether any mount is chosen by the request's host.
    reads_host: bool,
}

impl Handler for Proxy {
    async fn handle(&self, head: &Parts, body: Incoming, peer: &Peer) -> Response<Bytes> {
        match self.health(head.uri.path()) {
            Some(reply) => reply.response,
            None => self.gateway.load().handle(head, body, peer).await,
        }
    }

    fn tls(&self) -> Option<Arc<rustls::ServerConfig>> {
        self.gateway
            .load()
            .tls
            .as_ref()
            .map(|tls| Arc::clone(&tls.config))
    }
}

impl Proxy {
    /// The answer if `path` is `/healthz` or `/readyz`.
    pub fn health(&self, path: &str) -> Option<Reply> {
        match path {
            "/readyz" if !self.is_ready.load(Relaxed) => {
                Some(Reply::text(StatusCode::SERVICE_UNAVAILABLE, "not ready"))
            }
            "/readyz" | "/healthz" => Some(Reply::text(StatusCode::OK, "ok")),
            _ => None,
        }
    }
}

impl Gateway {
    pub fn new(
        config: &Config,
        cache: &Arc<Cache>,
        previous: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        let mut mounts = Mount::all(
            config,
            cache,
            previous.map_or(&[], |previous| &previous.mounts),
        )?;
        mounts.sort_by_key(|mount| {
            (
                mount.host.is_none(),
                Reverse(mount.path.matches('/').count()),
            )
        });
        let client_cas: Vec<_> = config
            .mount_points()
            .filter_map(|place| place.access?.client_ca.as_ref())
            .collect();
        let budgets = |rate| ClientBudgets::new(rate, &cache.network.clock);
        Ok(Self {
            tls: config
                .tls
                .as_ref()
                .map(|tls| Terminator::new(tls, &client_cas))
                .transpose()?,
            network: Arc::clone(&cache.network),
            trusted_proxies: config
                .trusted_proxies
                .iter()
                .map(|network| network.0)
                .collect(),
            requests: config.rate_limit.requests.map(budgets),
            costly: config.rate_limit.costly.map(budgets),
            access_log: config.log.access,
            reads_host: !config.federation.is_empty()
                || mounts.iter().any(|mount| mount.host.is_some()),
            mounts,
        })
    }

    pub fn forget_idle_clients(&self) {
        self.requests
            .iter()
            .chain(&self.costly)
            .for_each(ClientBudgets::tidy);
    }

    async fn handle(&self, head: &Parts, body: Incoming, peer: &Peer) -> Response<Bytes> {
        let clock = &self.network.clock;
        let arrived = clock.now();
        let Some((mount, path, role)) = self.route(head) else {
            return Reply::text(
                StatusCode::NOT_FOUND,
                "nothing is mounted at this host and path",
            )
            .response;
        };
        let (client, secure) = self.client(&head.headers, peer);
        let charge = || {
            self.costly
                .as_ref()
                .map_or(Ok(()), |budgets| budgets.spend(client))
        };
        let call = Call {
            head,
            path,
            clock,
            secure,
            private: mount.access.is_some(),
            charge: &charge,
            trail: None,
        };

        let answer = async {
            self.check(head, client)?;
            if let Some(access) = &mount.access {
                Box::pin(access.admit(&call, peer)).await?;
            }
            match (&mount.front, role, via::hops(&head.headers)) {
                (Front::Federation(federation), Some(role), hops) => {
                    let body = Box::pin(read_body(body, &self.network.limits)).await?;
                    Box::pin(via::after(
                        hops.unwrap_or_default(),
                        federation.stand_in(&call, *role, body),
                    ))
                    .await
                }
                (.., Some(hops)) => Box::pin(via::after(hops, mount.handle(&call))).await,
                (.., None) => mount.handle(&call).await,
            }
        };
        let Reply { response, outcome } = answer
            .await
            .unwrap_or_else(|problem| mount.refuse(&call, problem));

        let took = clock.now().since(arrived);
        mount.tally.count(outcome, response.status(), took);
        if self.access_log {
            tracing::info!(
                target: "access",
                %client,
                method = head.method.as_str(),
                mount = mount.name,
                path = head.uri.path_and_query().map(|target| target.as_str()),
                status = response.status().as_u16(),
                cache = outcome.label(),
                bytes = response.body().len(),
                micros = u64::try_from(took.as_micros()).unwrap_or(u64::MAX),
                "request"
            );
        }
        response
    }

    /// The mount, the path below it, and the upstream's endpoint if the mount stands in for that.
    fn route<'a>(&'a self, head: &'a Parts) -> Option<(&'a Mount, &'a str, Option<Box<Role>>)> {
        let (path, authority) = (
            head.uri.path(),
            self.reads_host.then(|| reply::authority(head)).flatten(),
        );
        let standing_in = |mount: &'a Arc<Mount>| match &mount.front {
            Front::Federation(federation) => Some((
                &**mount,
                "",
                Some(Box::new(federation.role(authority.as_ref()?, &head.uri)?)),
            )),
            _ => None,
        };
        let host = authority
            .as_ref()
            .map(|authority| authority.host().trim_end_matches('.'));
        let mounted = |mount: &'a Arc<Mount>| {
            let is_host = mount
                .host
                .as_ref()
                .is_none_or(|own| host.is_some_and(|host| host.eq_ignore_ascii_case(own)));
            Some((
                &**mount,
                path.strip_prefix(&mount.path).filter(|_| is_host)?,
                None,
            ))
        };
        self.mounts
            .iter()
            .find_map(standing_in)
            .or_else(|| self.mounts.iter().find_map(mounted))
    }

    /// The client's address, and whether it used TLS. Forwarding headers count only from trusted proxies.
    fn client(&self, headers: &HeaderMap, peer: &Peer) -> (IpAddr, bool) {
        let is_trusted = |address: &IpAddr| {
            self.trusted_proxies
                .iter()
                .any(|network| network.contains(address))
        };
        if !is_trusted(&peer.address) {
            return (peer.address, peer.tls);
        }
        // From the right, since a client can write anything to the left of what our proxies add.
        let mut client = peer.address;
        for hop in headers
            .get_all(FORWARDED_FOR)
            .iter()
            .rev()
            .flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','))
        {
            let hop = str::from_utf8(hop).unwrap_or_default().trim();
            match hop
                .parse::<IpAddr>()
                .or_else(|_| hop.parse::<SocketAddr>().map(|socket| socket.ip()))
            {
                Ok(address) if is_trusted(&client) => client = address.to_canonical(),
                _ => break,
            }
        }
        (
            client,
            items(headers, FORWARDED_PROTO)
                .last()
                .map_or(peer.tls, |scheme| scheme.eq_ignore_ascii_case("https")),
        )
    }

    fn check(&self, head: &Parts, client: IpAddr) -> Result<(), Problem> {
        let limits = &self.network.limits;

        if head
            .uri
            .path_and_query()
            .is_some_and(|target| target.as_str().len() > limits.request_target)
        {
            return Err(Problem::too_large(
                StatusCode::URI_TOO_LONG,
                "limits.request_target",
                limits.request_target,
            ));
        }
        if head
            .headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len() + 4)
            .sum::<usize>()
            > limits.request_headers
        {
            return Err(Problem::too_large(
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                "limits.request_headers",
                limits.request_headers,
            ));
        }
        if self.network.is_loop(&head.headers) {
            return Err(Problem::new(
                StatusCode::LOOP_DETECTED,
                "this request has passed this proxy before: it is its own upstream",
            ));
        }
        let spent = self
            .requests
            .as_ref()
            .map_or(Ok(()), |budgets| budgets.spend(client));
        spent.map_err(|spent| Problem::too_many("rate_limit.requests", spent))
    }
}
