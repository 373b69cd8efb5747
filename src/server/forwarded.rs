//! Who the client is, when load balancers stand between it and us.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderName};
use ipnet::IpNet;

use super::Peer;
use crate::{config::Config, reply::negotiate::items};

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const LONGEST_REQUEST_ID: usize = 200;

/// The networks whose forwarding headers are believed.
pub struct TrustedProxies(Vec<IpNet>);

/// The sender of a request, as far as trusted proxies vouch for it.
#[derive(Clone, Copy)]
pub struct Client {
    pub address: IpAddr,
    /// Whether it used TLS, to us or to a trusted proxy.
    pub secure: bool,
}

impl TrustedProxies {
    pub fn new(config: &Config) -> Self {
        let networks = config.trusted_proxies.iter();
        Self(networks.map(|network| network.0).collect())
    }

    pub fn client(&self, headers: &HeaderMap, peer: &Peer) -> Client {
        if !self.contains(peer.address) {
            return Client {
                address: peer.address,
                secure: peer.tls,
            };
        }
        let scheme = items(headers, FORWARDED_PROTO).last();
        Client {
            address: self.last_untrusted(headers, peer.address),
            secure: scheme.map_or(peer.tls, |scheme| scheme.eq_ignore_ascii_case("https")),
        }
    }

    /// The name under which a trusted proxy has logged this request.
    pub fn request_id<'a>(&self, headers: &'a HeaderMap, peer: &Peer) -> Option<&'a str> {
        if !self.contains(peer.address) {
            return None;
        }
        let id = headers.get(REQUEST_ID)?.to_str().ok()?;
        (id.len() <= LONGEST_REQUEST_ID).then_some(id)
    }

    fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }

    /// Reads from the right, since a client can write anything to the left of what our proxies add.
    fn last_untrusted(&self, headers: &HeaderMap, peer: IpAddr) -> IpAddr {
        let lines = headers.get_all(FORWARDED_FOR).iter().rev();
        let hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
        let mut client = peer;
        for hop in hops {
            match parse_hop(hop) {
                Some(address) if self.contains(client) => client = address.to_canonical(),
                _ => break,
            }
        }
        client
    }
}

/// An address, with or without a port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    match hop.parse::<SocketAddr>() {
        Ok(socket) => Some(socket.ip()),
        Err(_) => hop.parse().ok(),
    }
}
