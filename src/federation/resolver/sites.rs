//! Which entity of a tree answers at a URL.

use std::{
    collections::HashMap,
    hash::{BuildHasher, Hasher},
    sync::Arc,
};

use foldhash::fast::RandomState;
use url::Url;

use crate::federation::endpoints::{Address, Endpoint};

/// URLs by their host and path, each with the entities that claim it.
#[derive(Default)]
pub struct Sites {
    claims: HashMap<u64, Vec<Site>>,
    hasher: RandomState,
}

/// One URL of an entity.
pub struct Site {
    pub id: Arc<str>,
    /// None for its configuration.
    pub endpoint: Option<Box<Endpoint>>,
    /// A superior can list another spelling of anyone's identifier, but no link to that holds.
    pub is_linked: bool,
}

impl Sites {
    pub fn add(&mut self, site: Site) {
        let hash = match &site.endpoint {
            Some(endpoint) => self.hash_of(&endpoint.url),
            None => match Url::parse(&site.id) {
                Ok(base) => self.hash_of(&base),
                Err(_) => return,
            },
        };
        let claims = self.claims.entry(hash).or_default();
        claims.reserve_exact(1);
        claims.push(site);
    }

    pub fn has(&self, id: &str, url: &Url) -> bool {
        let mut claims = self.claims.get(&self.hash_of(url)).into_iter().flatten();
        claims.any(|site| {
            *site.id == *id && site.endpoint.as_ref().is_some_and(|own| own.url == *url)
        })
    }

    /// Whose URL `address` is. An entity can advertise any URL, so the one on whose host it lies is
    /// preferred, and of those the one with the longest identifier that it starts with.
    pub fn best<'a>(
        address: Address<'_>,
        all: impl DoubleEndedIterator<Item = &'a Self>,
    ) -> Option<&'a Site> {
        let path = address.configuration_owner().unwrap_or(address.path());
        let claims =
            all.filter_map(|own| own.claims.get(&own.hash(address.authority.host(), path)));
        let ranked = claims.flatten().filter_map(|site| {
            let base = Url::parse(&site.id).ok()?;
            let is_meant = match &site.endpoint {
                Some(endpoint) => address.is(&endpoint.url),
                None => address.is_configuration_of(&base),
            };
            let parameters = site
                .endpoint
                .as_ref()
                .map(|own| own.url.query_pairs().count());
            let rank = (
                site.endpoint.is_none(),
                site.is_linked,
                address.is_at_host_of(&base),
                path.starts_with(base.path()),
                site.id.len(),
                parameters,
            );
            is_meant.then_some((rank, site))
        });
        // Of equals, the first wins.
        ranked
            .rev()
            .max_by_key(|(rank, _)| *rank)
            .map(|(_, site)| site)
    }

    fn hash_of(&self, url: &Url) -> u64 {
        self.hash(url.host_str().unwrap_or_default(), url.path())
    }

    /// Every request that the proxy gets is looked up by this, so it allocates nothing.
    fn hash(&self, host: &str, path: &str) -> u64 {
        let mut state = self.hasher.build_hasher();
        for byte in host.bytes() {
            state.write_u8(byte.to_ascii_lowercase());
        }
        state.write(path.trim_end_matches('/').as_bytes());
        state.finish()
    }
}
