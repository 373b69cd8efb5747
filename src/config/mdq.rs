//! `[[mdq]]` and its upstreams.

use std::{num::NonZeroU16, time::Duration};

use super::{
    Certificates, KeyPair, Location,
    mounts::mount_table,
    upstream::upstream_table,
    values::{HttpUrl, OneOrMany, Timeout, parsed, require, validated},
};
use crate::base_url::BaseUrl;

mount_table!(MdqMount at "/mdq/" {
    upstream: Vec<MdqUpstream> = Vec::new(),
    signing: Option<KeyPair> = None,
    #[serde(deserialize_with = "parsed::<Timeout, _, _>")]
    signed_validity: Duration = Duration::from_hours(7 * 24),
    /// By default, a mount passes over a failing upstream unless it signs.
    pass_over: Option<bool> = None,
});

upstream_table!(MdqUpstream {
    url: Option<BaseUrl>,
    aggregate: Option<Location>,
    mirrors: OneOrMany<HttpUrl>,
    certificate: OneOrMany<Certificates>,
    allow_sha1: bool,
    trusted: bool,
    scope: OneOrMany<String>,
    allow_unchecked_types: bool,
    omit_from_entities: bool,
});

impl MdqMount {
    fn validate(&self) -> Result<(), &'static str> {
        require(
            !self.upstream.is_empty(),
            "expected at least one [[mdq.upstream]]",
        )?;
        require(
            self.signed_validity >= Duration::from_hours(48),
            "expected a signed_validity of at least two days",
        )?;
        require(
            self.signing.is_some() || self.signed_validity == Self::default().signed_validity,
            "signed_validity needs signing",
        )?;
        let vouched_for =
            |upstream: &MdqUpstream| upstream.trusted || !upstream.certificate.0.is_empty();
        require(
            self.signing.is_none() || self.upstream.iter().all(vouched_for),
            "a mount that signs needs a certificate, or trusted = true, on each upstream",
        )
    }
}

impl MdqUpstream {
    /// Whether what it says is held to a certificate or a scope.
    pub fn is_checked(&self) -> bool {
        !self.certificate.0.is_empty() || !self.scope.0.is_empty()
    }

    fn validate(&self) -> Result<(), &'static str> {
        require(
            self.url.is_some() != self.aggregate.is_some(),
            "expected either url or aggregate",
        )?;
        let from_file = matches!(self.aggregate, Some(Location::File(_)));
        require(
            !from_file || self.mirrors.0.is_empty(),
            "a local file has no mirrors",
        )?;
        require(
            self.url.is_none()
                || self
                    .mirrors
                    .0
                    .iter()
                    .all(|mirror| mirror.0.as_str().parse::<BaseUrl>().is_ok()),
            "a mirror of a responder is a base URL, without query or fragment",
        )?;
        require(
            !self.allow_unchecked_types || self.is_checked(),
            "allow_unchecked_types needs a certificate or a scope",
        )?;
        require(
            !self.allow_sha1 || !self.certificate.0.is_empty(),
            "allow_sha1 needs a certificate",
        )
    }
}

impl MdqMount {
    pub(super) fn of(urls: &[BaseUrl]) -> Self {
        let upstream = |url: &BaseUrl| MdqUpstream {
            url: Some(url.clone()),
            ..Default::default()
        };
        Self {
            upstream: urls.iter().map(upstream).collect(),
            ..Self::default()
        }
    }
}

validated!(MdqMount, MdqUpstream);
