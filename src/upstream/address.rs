//! Which addresses a URL may lead to, given who named it.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
};

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use url::{Host, Url};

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
#[derive(Debug, thiserror::Error)]
pub enum AddressError {
    #[error("cannot resolve {0}: {1}")]
    Unresolved(String, io::Error),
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

type Lookup = dyn Fn(String) -> BoxFuture<'static, io::Result<Vec<IpAddr>>> + Send + Sync;

/// Hands the connector only the addresses within reach, so that what is judged is what is dialled.
#[derive(Clone)]
pub struct Resolver {
    reach: Reach,
    /// The host to look up in place of any other.
    instead: Option<Host>,
    lookup: Arc<Lookup>,
}

impl Resolver {
    pub fn system(reach: Reach, instead: Option<Host>) -> Self {
        Self {
            reach,
            instead,
            lookup: Arc::new(|name| Box::pin(system_lookup(name))),
        }
    }

    async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, AddressError> {
        let name = match &self.instead {
            Some(Host::Ipv4(address)) => return Ok(vec![(*address).into()]),
            Some(Host::Ipv6(address)) => return Ok(vec![(*address).into()]),
            Some(Host::Domain(other)) => other,
            None => name,
        };
        let found = (self.lookup)(name.into())
            .await
            .map_err(|error| AddressError::Unresolved(name.into(), error))?;
        let mut permitted = Vec::new();
        let mut first_refusal = None;
        for address in found {
            match self.reach.permit(address) {
                Ok(()) => permitted.push(address),
                Err(refusal) => first_refusal = first_refusal.or(Some(refusal)),
            }
        }
        match first_refusal {
            Some(refusal) if permitted.is_empty() => Err(refusal),
            _ => Ok(permitted),
        }
    }
}

async fn system_lookup(name: String) -> io::Result<Vec<IpAddr>> {
    let found = tokio::net::lookup_host((name, 0)).await?;
    Ok(found.map(|socket| socket.ip()).collect())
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

    #[tokio::test]
    async fn a_name_yields_only_its_addresses_within_reach() {
        let resolve = async |reach, answers: &'static [&str]| {
            let lookup = move |_| -> BoxFuture<'static, _> {
                Box::pin(async move { Ok(answers.iter().map(|answer| ip(answer)).collect()) })
            };
            Resolver {
                reach,
                instead: None,
                lookup: Arc::new(lookup),
            }
            .addresses("node.example")
            .await
        };
        assert_eq!(
            resolve(Reach::Public, &["10.0.0.1", "203.0.113.7"])
                .await
                .unwrap(),
            [ip("203.0.113.7")]
        );
        assert!(matches!(
            resolve(Reach::Public, &["10.0.0.1"]).await,
            Err(AddressError::Private(_))
        ));
        assert!(matches!(
            resolve(Reach::Private, &["169.254.1.1"]).await,
            Err(AddressError::Reserved(_))
        ));
    }
}
