//! The way of a request from a connection to a mount, under one configuration.

use std::{cmp::Reverse, net::IpAddr, sync::Arc};

use http::{Method, Response, StatusCode, request::Parts, uri::Authority};
use hyper::body::Incoming;
use tracing::Instrument;

use super::{
    Mount, Peer, access_log::AccessLine, body::read_body, certificates, forwarded::TrustedProxies,
    mount::Protocol, tls::Terminator,
};
use crate::{
    budget::{ClientBudgets, Spent},
    cache::Cache,
    config::{Config, ConfigError},
    federation::Role,
    reply::{self, Body, Call, Problem, Reply, Trail},
    report::{Expiry, Notices, Survey},
    upstream::{Hops, Network},
};

/// All that is built from one configuration.
pub struct Gateway {
    /// Those with a host first, then those with longer paths.
    pub mounts: Vec<Arc<Mount>>,
    pub tls: Option<Terminator>,
    /// The ends of the certificates in the configuration.
    certificates: Vec<Expiry>,
    network: Arc<Network>,
    notices: Arc<Notices>,
    trusted_proxies: TrustedProxies,
    /// Each client's allowance under `rate_limit.requests`.
    requests: Option<ClientBudgets>,
    /// Each client's allowance under `rate_limit.costly`.
    costly: Option<ClientBudgets>,
    access_log: bool,
    /// Whether any mount is chosen by the request's host.
    reads_host: bool,
}

/// Where a request goes.
struct Route<'a> {
    mount: &'a Mount,
    /// The path below the mount.
    path: &'a str,
    /// The upstream's endpoint, if the mount stands in for that.
    role: Option<Box<Role>>,
}

impl Gateway {
    /// The mounts take over the counters of those in the `previous` gateway.
    pub fn new(
        config: &Config,
        cache: &Arc<Cache>,
        previous: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        let previous_mounts = previous.map_or(&[][..], |previous| &previous.mounts);
        let mut mounts = Mount::all(config, cache, previous_mounts)?;
        mounts.sort_by_key(|mount| {
            let depth = mount.path.matches('/').count();
            (mount.host.is_none(), Reverse(depth))
        });
        let client_cas: Vec<_> = config
            .mount_points()
            .filter_map(|point| point.access?.client_ca.as_ref())
            .collect();
        let tls = (config.tls.as_ref()).map(|tls| Terminator::new(tls, &client_cas));
        let has_hosts = mounts.iter().any(|mount| mount.host.is_some());
        let clock = &cache.network.clock;
        let rates = &config.rate_limit;
        Ok(Self {
            mounts,
            tls: tls.transpose()?,
            certificates: certificates::expiries(config),
            network: Arc::clone(&cache.network),
            notices: Arc::clone(&cache.notices),
            trusted_proxies: TrustedProxies::new(config),
            requests: rates.requests.map(|rate| ClientBudgets::new(rate, clock)),
            costly: rates.costly.map(|rate| ClientBudgets::new(rate, clock)),
            access_log: config.log.access,
            reads_host: has_hosts || !config.federation.is_empty(),
        })
    }

    pub fn forget_idle_clients(&self) {
        for budgets in self.requests.iter().chain(&self.costly) {
            budgets.tidy();
        }
    }

    /// The end of each certificate that is in use.
    pub fn certificates(&self) -> Vec<Expiry> {
        self.certificates.clone()
    }

    pub fn survey(&self) -> Survey {
        let mut survey = Survey::default();
        survey.expiries.extend(self.certificates());
        survey.concerns.extend(self.notices.concerns());
        for mount in &self.mounts {
            mount.survey(&mut survey);
        }
        survey
    }

    /// Handles a request in a span, which marks each line that is logged on its way.
    pub(super) async fn follow(&self, head: &Parts, body: Incoming, peer: &Peer) -> Response<Body> {
        let id = match self.trusted_proxies.request_id(&head.headers, peer) {
            Some(id) => id.to_owned(),
            None => format!("{:08x}", fastrand::u32(..)),
        };
        let handling = async {
            let path = head.uri.path_and_query().map(|target| target.as_str());
            tracing::debug!(peer = %peer.address, method = head.method.as_str(), path, "received");
            let response = self.handle(head, body, peer).await;
            let cache = response.headers().get("cache-status");
            let cache = cache.and_then(|value| value.to_str().ok());
            tracing::debug!(status = response.status().as_u16(), cache, "answered");
            response
        };
        let span = tracing::debug_span!("request", id);
        handling.instrument(span).await
    }

    pub(super) async fn handle(&self, head: &Parts, body: Incoming, peer: &Peer) -> Response<Body> {
        let clock = &self.network.clock;
        let arrived = clock.now();
        let Some(route) = self.route(head) else {
            return self.unrouted(head).response;
        };
        let mount = route.mount;
        let client = self.trusted_proxies.client(&head.headers, peer);
        let trail = self.access_log.then(Trail::brief);
        let call = Call {
            head,
            path: route.path,
            clock,
            secure: client.secure,
            private: mount.access.is_some(),
            charge: &|| spend(self.costly.as_ref(), client.address),
            trail: trail.as_ref(),
        };

        let mut user = None;
        let answer = async {
            self.check_limits(head, client.address)?;
            if let Some(access) = &mount.access {
                user = Some(Box::pin(access.admit(&call, peer)).await?);
            }
            self.dispatch(route, &call, body).await
        };
        let mut reason = None;
        let reply = answer.await.unwrap_or_else(|problem| {
            reason = self.note_refusal(mount, &problem);
            mount.refuse(&call, problem)
        });

        let took = clock.now().since(arrived);
        let status = reply.response.status();
        mount.tally.count(reply.outcome, status, took);
        if let Some(trail) = trail {
            let upstream = trail.into_decider();
            let line = AccessLine {
                head,
                client: client.address,
                user: user.as_deref(),
                request_id: self.trusted_proxies.request_id(&head.headers, peer),
                mount: &mount.name,
                upstream: upstream.as_deref(),
                reason: reason.as_deref(),
                took,
            };
            line.write(&reply);
        }
        reply.response
    }

    /// Tells the mount's counters and the debug log. Returns the reason for the access line.
    fn note_refusal(&self, mount: &Mount, problem: &Problem) -> Option<String> {
        let reason = &*problem.description;
        tracing::debug!(reason, "refused");
        if problem.status.is_server_error() {
            mount.tally.note_failure(reason);
        }
        (self.access_log && problem.status != StatusCode::NOT_FOUND).then(|| reason.into())
    }

    /// The root lists the mounts that anyone may use at the host that was asked for.
    fn unrouted(&self, head: &Parts) -> Reply {
        if head.uri.path() != "/" || !matches!(head.method, Method::GET | Method::HEAD) {
            let description = "nothing is mounted at this host and path";
            return Reply::text(StatusCode::NOT_FOUND, description);
        }
        let authority = reply::authority(head);
        let asked = authority.as_ref().map_or("", Authority::host);
        let mut text = String::from("metagate");
        for mount in &self.mounts {
            let is_here = mount
                .host
                .as_ref()
                .is_none_or(|host| host.eq_ignore_ascii_case(asked));
            if is_here && mount.access.is_none() {
                text += &format!("\n{:<11}{}", mount.protocol(), mount.path);
            }
        }
        Reply::text(StatusCode::OK, &text)
    }

    /// Hands the call to the mount's protocol. The rarer ways are boxed, to keep a hit's future small.
    async fn dispatch(
        &self,
        route: Route<'_>,
        call: &Call<'_>,
        body: Incoming,
    ) -> Result<Reply, Problem> {
        let hops = Hops::of(&call.head.headers);
        if let (Protocol::Federation(federation), Some(role)) = (&route.mount.protocol, route.role)
        {
            let body = Box::pin(read_body(body, &self.network.limits)).await?;
            let answer = federation.stand_in(call, *role, body);
            return Box::pin(hops.unwrap_or_default().before(answer)).await;
        }
        match hops {
            Some(hops) => Box::pin(hops.before(route.mount.handle(call))).await,
            None => route.mount.handle(call).await,
        }
    }

    /// An entity's own URL, for which a mount stands in, comes before any mount's path but a resolver's.
    fn route<'a>(&'a self, head: &'a Parts) -> Option<Route<'a>> {
        let authority = self.reads_host.then(|| reply::authority(head)).flatten();
        let authority = authority.as_ref();
        let mounted = self
            .mounts
            .iter()
            .find_map(|mount| Route::below(mount, authority, head));
        if let Some((route, authority)) = mounted.as_ref().zip(authority)
            && let Protocol::Federation(federation) = &route.mount.protocol
            && federation.keeps(authority, &head.uri, route.path)
        {
            return mounted;
        }
        let below_mount = mounted.as_ref().map(|route| route.path);
        self.mounts
            .iter()
            .filter_map(|mount| Route::stand_in(mount, authority?, head, below_mount))
            .min_by_key(|route| !route.role.as_deref().is_some_and(Role::is_certain))
            .or(mounted)
    }

    fn check_limits(&self, head: &Parts, client: IpAddr) -> Result<(), Problem> {
        let limits = &self.network.limits;
        let target = head.uri.path_and_query();
        if target.is_some_and(|target| target.as_str().len() > limits.request_target) {
            return Err(Problem::too_large(
                StatusCode::URI_TOO_LONG,
                "limits.request_target",
                limits.request_target,
            ));
        }
        if header_bytes(head) > limits.request_headers {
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
        spend(self.requests.as_ref(), client)
            .map_err(|spent| Problem::too_many("rate_limit.requests", spent))
    }
}

impl<'a> Route<'a> {
    fn stand_in(
        mount: &'a Mount,
        authority: &Authority,
        head: &Parts,
        below_mount: Option<&str>,
    ) -> Option<Self> {
        let Protocol::Federation(federation) = &mount.protocol else {
            return None;
        };
        let role = federation.role(authority, &head.uri, below_mount)?;
        Some(Self {
            mount,
            path: "",
            role: Some(Box::new(role)),
        })
    }

    fn below(mount: &'a Mount, authority: Option<&Authority>, head: &'a Parts) -> Option<Self> {
        if let Some(own) = &mount.host {
            let asked = authority?.host().trim_end_matches('.');
            if !asked.eq_ignore_ascii_case(own) {
                return None;
            }
        }
        Some(Self {
            mount,
            path: head.uri.path().strip_prefix(&mount.path)?,
            role: None,
        })
    }
}

fn spend(budgets: Option<&ClientBudgets>, client: IpAddr) -> Result<(), Spent> {
    budgets.map_or(Ok(()), |budgets| budgets.spend(client))
}

/// The size of the headers as HTTP/1.1 writes them, each with `: ` and a line end.
fn header_bytes(head: &Parts) -> usize {
    let headers = head.headers.iter();
    headers
        .map(|(name, value)| name.as_str().len() + value.len() + 4)
        .sum()
}
