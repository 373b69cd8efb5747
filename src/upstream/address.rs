//! Which addresses a URL may lead to, given who named it.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use url::{Host, Url};

use super::Network;

/// The addresses that a URL may lead to. Each variant includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Reach {
    /// Named by a document from a public address.
    Public,
    /// Named by a document from a loopback or private address, or allowed by the operator.
    Private,
    /// Named by the operator.
    Anywhere,
}

/// Why a host is not dialled.
#[derive(Clone, Debug, thiserror::Error)]
pub enum AddressError {
    #[error("cannot resolve {0}: {1}")]
    Unresolved(String, String),
    #[error(
        "a remote document points to {0}, a private address; set allow_private_addresses to follow it"
    )]
    Private(IpAddr),
    #[error("a remote document points to {0}, a link-local or reserved address")]
    Reserved(IpAddr),
}

impl Reach {
    /// The least reach that covers `address`.
    pub fn of(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V4(v4) => match v4.octets() {
                // Two clouds keep their instance metadata outside the link-local range.
                [0 | 224.., ..] | [169, 254, ..] | [100, 100, 100, 200] | [168, 63, 129, 16] => {
                    Self::Anywhere
                }
                [10 | 127, ..] | [172, 16..=31, ..] | [192, 168, ..] => Self::Private,
                [100, 64..=127, ..] | [198, 18..=19, ..] | [192, 0, 0, _] => Self::Private,
                _ => Self::Public,
            },
            IpAddr::V6(v6) if v6.is_loopback() => Self::Private,
            IpAddr::V6(v6) => match v6.segments() {
                // NAT64 and 6to4 carry an IPv4 address.
                [0x64, 0xff9b, .., high, low] | [0x2002, high, low, ..] => {
                    Self::of(Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)).into())
                }
                [0xfd00, 0xec2, ..] => Self::Anywhere,
                [0xfc00..=0xfdff | 0xfec0..=0xfeff, ..] => Self::Private,
                [0x2000..=0x3fff, ..] => Self::Public,
                _ => Self::Anywhere,
            },
        }
    }

    /// How far the URLs may point in a document that came from `address`.
    pub fn of_document(address: Option<IpAddr>, allow_private: bool) -> Self {
        let inside = address.is_some_and(|address| Self::of(address) > Self::Public);
        if inside || allow_private {
            Self::Private
        } else {
            Self::Public
        }
    }

    /// Those of the addresses that are within it. It fails if none is.
    fn filter(self, found: &[IpAddr]) -> Result<Vec<IpAddr>, AddressError> {
        let mut permitted = Vec::new();
        let mut first_refusal = None;
        for &address in found {
            match self.permit(address) {
                Ok(()) => permitted.push(address),
                Err(refusal) => first_refusal = first_refusal.or(Some(refusal)),
            }
        }
        match first_refusal {
            Some(refusal) if permitted.is_empty() => Err(refusal),
            _ => Ok(permitted),
        }
    }

    pub fn permit(self, address: IpAddr) -> Result<(), AddressError> {
        match Self::of(address) {
            needed if needed <= self => Ok(()),
            Self::Private => Err(AddressError::Private(address)),
            _ => Err(AddressError::Reserved(address)),
        }
    }
}

/// The address of a URL's host, where that is plain without a resolver.
pub fn literal(url: &Url) -> Option<IpAddr> {
    host_address(&url.host()?)
}

pub fn is_loopback(host: &Host<impl AsRef<str>>) -> bool {
    host_address(host).is_some_and(|address| address.to_canonical().is_loopback())
}

fn host_address(host: &Host<impl AsRef<str>>) -> Option<IpAddr> {
    match host {
        Host::Ipv4(address) => Some((*address).into()),
        Host::Ipv6(address) => Some((*address).into()),
        Host::Domain(name) => {
            let last_label = name.as_ref().trim_end_matches('.').rsplit('.').next();
            (last_label == Some("localhost")).then_some(Ipv4Addr::LOCALHOST.into())
        }
    }
}

/// Hands the connector only the addresses within reach, so that what is judged is what is dialled.
#[derive(Clone)]
pub struct Resolver {
    pub reach: Reach,
    /// The host to look up in place of any other.
    pub instead: Option<Host>,
    pub network: Arc<Network>,
}

impl Resolver {
    async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, AddressError> {
        let name = match &self.instead {
            Some(Host::Ipv4(address)) => return Ok(vec![(*address).into()]),
            Some(Host::Ipv6(address)) => return Ok(vec![(*address).into()]),
            Some(Host::Domain(other)) => other,
            None => name,
        };
        self.reach
            .filter(&self.network.names.addresses(name).await?)
    }
}

impl reqwest::dns::Resolve for Resolver {
    fn resolve(&self, name: reqwest::dns::Name) -> reqwest::dns::Resolving {
        let resolver = self.clone();
        Box::pin(async move {
            let addresses = resolver.addresses(name.as_str()).await?;
            let sockets = addresses.into_iter().map(|ip| SocketAddr::new(ip, 0));
            Ok(Box::new(sockets) as reqwest::dns::Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    #[test]
    fn addresses_are_judged_in_every_disguise() {
        let classes = [
            (
                Reach::Public,
                "203.0.113.7 172.32.0.1 2001:db8::1 64:ff9b::cb00:7107",
            ),
            (
                Reach::Private,
                "127.0.0.1 10.1.2.3 172.31.0.1 192.168.0.1 100.64.0.1 ::1 fd12::1",
            ),
            (
                Reach::Private,
                "::ffff:10.0.0.1 64:ff9b::a00:1 2002:7f00:1::",
            ),
            (
                Reach::Anywhere,
                "169.254.1.1 0.0.0.0 224.0.0.1 255.255.255.255 fe80::1 :: ff02::1",
            ),
            (
                Reach::Anywhere,
                "::ffff:169.254.1.1 64:ff9b::a9fe:101 ::a00:1 fd00:ec2::1",
            ),
        ];
        for (reach, addresses) in classes {
            for address in addresses.split(' ') {
                assert_eq!(Reach::of(ip(address)), reach, "{address}");
            }
        }
    }

    #[test]
    fn a_document_may_point_inside_only_if_it_came_from_there_or_is_allowed_to() {
        let from = |address, allowed| Reach::of_document(Some(ip(address)), allowed);
        assert!(from("203.0.113.7", false).permit(ip("10.0.0.1")).is_err());
        assert!(from("203.0.113.7", true).permit(ip("10.0.0.1")).is_ok());
        assert!(from("127.0.0.1", false).permit(ip("10.0.0.1")).is_ok());
        assert!(from("169.254.1.1", true).permit(ip("169.254.1.1")).is_err());
        assert_eq!(Reach::of_document(None, false), Reach::Public);
    }

    #[test]
    fn odd_spellings_of_a_literal_are_seen_through() {
        for host in ["2130706433", "0x7f.1", "localhost.", "a.localhost"] {
            assert_eq!(
                literal(&Url::parse(&format!("http://{host}/")).unwrap()),
                Some(ip("127.0.0.1")),
                "{host}"
            );
        }
    }

    #[test]
    fn a_name_yields_only_its_addresses_within_reach() {
        let public = Reach::Public.filter(&["10.0.0.1", "203.0.113.7"].map(ip));
        assert_eq!(public.unwrap(), [ip("203.0.113.7")]);
        let private = Reach::Public.filter(&[ip("10.0.0.1")]);
        assert!(matches!(private, Err(AddressError::Private(_))));
        let reserved = Reach::Private.filter(&[ip("169.254.1.1")]);
        assert!(matches!(reserved, Err(AddressError::Reserved(_))));
    }
}
