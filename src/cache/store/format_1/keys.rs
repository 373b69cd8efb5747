//! The keys of format 1, as each protocol made them.

use crate::{
    cache::Origin,
    config::MdqUpstream,
    digest::{Digest, Fingerprint},
    upstream::Mirror,
};

/// What stood in place of a namespace's identity in the keys of format 1.
#[derive(Clone, Copy, Debug)]
pub struct FormerKey {
    pub(in crate::cache) identity: [u8; 16],
    pub(super) layout: Layout,
}

/// What the values under a [`FormerKey`] are. Their records do not tell.
#[derive(Clone, Copy, Debug)]
pub enum Layout {
    Document,
    Listing,
}

impl FormerKey {
    pub fn iiidap(origin: &Origin, kind: &str) -> Self {
        Self::of(Fingerprint::new(kind).with(digest_of(origin)))
    }

    pub fn mdq(origin: &Origin, kind: Fingerprint, config: &MdqUpstream) -> Self {
        let settings = kind
            .with(digest_of(origin))
            .with_all(config.certificate.0.iter().flat_map(|file| &file.all))
            .with_number(config.allow_sha1.into())
            .with_all(&config.scope.0);
        Self::of(settings)
    }

    /// `pinned` is the digest of the RSA and NIST keys among those that are pinned.
    pub fn federation(
        origin: &Origin,
        kind: Fingerprint,
        pinned: Option<Digest>,
        given_urls: [&str; 3],
    ) -> Self {
        let settings = kind.with(digest_of(origin)).with_all(pinned);
        Self::of(settings.with_all(given_urls))
    }

    /// `keys` is the digest of the issuer's RSA and NIST keys.
    pub fn statements(self, keys: Digest) -> Self {
        self.variant(Fingerprint::new("statement").with(keys))
    }

    pub fn listing(self, selection: Fingerprint) -> Self {
        Self {
            layout: Layout::Listing,
            ..self.variant(selection)
        }
    }

    /// That of the namespace's [variant](crate::cache::Namespace::variant) with this `distinction`.
    pub fn variant(self, distinction: Fingerprint) -> Self {
        Self::of(distinction.with(self.identity))
    }

    fn of(fingerprint: Fingerprint) -> Self {
        Self {
            identity: fingerprint.finish().short(),
            layout: Layout::Document,
        }
    }
}

fn digest_of(origin: &Origin) -> Digest {
    match origin {
        Origin::Upstream(upstream) => Fingerprint::new("upstream")
            .with_all(upstream.mirrors().map(digest_of_mirror))
            .finish(),
        Origin::File(..) => origin.identity(),
    }
}

fn digest_of_mirror(mirror: &Mirror) -> Digest {
    let settings = mirror.settings();
    let route = settings.connect_to.iter();
    let login = settings.credentials.iter();
    let lifetimes = &settings.lifetimes;
    let times = [
        lifetimes.min.as_secs(),
        lifetimes.max.as_secs(),
        lifetimes.stale_if_error.is_zero().into(),
    ];
    Fingerprint::new("way")
        .with_all(settings.ca.iter().flat_map(|ca| &ca.all))
        .with_all(settings.identity.iter().flat_map(|pair| &pair.chain.all))
        .with_all(route.map(|(host, port)| format!("{host}:{port}")))
        .with(mirror.url().as_str())
        .with_all(login.flat_map(|login| [&login.username, login.password.reveal()]))
        .with_number(settings.allow_private_addresses.into())
        .with_all(times.map(u64::to_le_bytes))
        .finish()
}
