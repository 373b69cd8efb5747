//! The servers that remote documents name, of which there may be very many.

use std::sync::Arc;

use url::{Origin, Url};

use super::{Client, Mirror, Reach, Upstream};

/// Past this many servers, the one that was used least recently is forgotten, with its health.
const MOST_HOSTS: u64 = 10_000;

/// The servers that were found by way of one upstream.
///
/// Each has its own health, `max_concurrent` and `budget`, but is in no status report and no metric.
/// They have that upstream's settings, without its credentials and its client certificate.
pub struct Hosts {
    client: Arc<Client>,
    /// The origins of upstreams that have a `connect_to`. Their public names may well lead to this proxy.
    rerouted: Vec<(Origin, Arc<Client>)>,
    known: moka::sync::Cache<(Origin, Reach), Arc<Upstream>>,
}

impl Hosts {
    /// `neighbours` are all the upstreams of the mount.
    pub fn new(upstream: &Upstream, neighbours: &[&Upstream]) -> Arc<Self> {
        let mut rerouted = Vec::new();
        for neighbour in neighbours.iter().map(|neighbour| neighbour.first()) {
            if neighbour.settings().connect_to.is_some() {
                rerouted.push((
                    neighbour.url.origin(),
                    anonymous_client(upstream.first(), Some(neighbour)),
                ));
            }
        }
        let known = moka::sync::Cache::builder()
            .max_capacity(MOST_HOSTS)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .build();
        Arc::new(Self {
            client: anonymous_client(upstream.first(), None),
            rerouted,
            known,
        })
    }

    /// The server of `url`, which a document with this `reach` has named.
    pub fn get(&self, url: &Url, reach: Reach) -> Arc<Upstream> {
        // Only the operator can name a link-local address.
        let reach = reach.min(Reach::Private);
        self.known.get_with((url.origin(), reach), || {
            let rerouted = self
                .rerouted
                .iter()
                .find(|(origin, _)| *origin == url.origin());
            let client = rerouted.map_or(&self.client, |(_, client)| client);
            let mut root = url.clone();
            root.set_path("/");
            root.set_query(None);
            root.set_fragment(None);
            Upstream::new(Mirror::unlisted(client, root, reach), Vec::new())
        })
    }
}

/// A client with the settings of `mirror`, which shows nobody who we are. It connects as `way` does.
fn anonymous_client(mirror: &Mirror, way: Option<&Mirror>) -> Arc<Client> {
    let mut settings = mirror.settings().clone();
    settings.credentials = None;
    settings.identity = None;
    settings.connect_to = None;
    if let Some(way) = way.map(Mirror::settings) {
        settings.connect_to = way.connect_to.clone();
        settings.ca = way.ca.clone();
        settings.proxy = way.proxy.clone();
    }
    Client::for_many_hosts(&mirror.client.network, settings)
}

#[cfg(test)]
mod tests {
    use http::HeaderValue;

    use super::*;
    use crate::{
        clock::Clock,
        upstream::{Network, Request, Target},
    };

    #[tokio::test]
    async fn a_host_that_a_public_document_names_cannot_be_a_private_address() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = Url::parse(&format!("http://{}/leaf", listener.local_addr().unwrap())).unwrap();
        let network = Network::new(Clock::default(), Default::default());
        let anchor = Upstream::configured(&network, Default::default(), url.clone(), []);
        let host = Hosts::new(&anchor, &[&anchor]).get(&url, Reach::Public);
        let target = Target::At(Box::new(url), Reach::Anywhere);
        let request = Request::get(target, HeaderValue::from_static("*/*"));
        let failure = host.first().send(&request).await.unwrap_err();
        assert!(
            failure.to_string().contains("a private address"),
            "{failure}"
        );
        assert!(listener.accept().is_err());
    }
}
