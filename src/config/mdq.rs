//! `[[mdq]]` and its upstreams.

use std::{
    collections::HashSet,
    num::NonZeroU16,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use serde::{Deserialize, Deserializer};

use super::{
    Certificates, EntityRule, Location, MdqCollection, Publish, Rate, Register, Signing, Strip,
    files::resolve,
    mounts::mount_table,
    snapshot::file_type,
    upstream::upstream_table,
    values::{HttpUrl, Line, OneOrMany, Percent, Timeout, from_text, parsed, require, validated},
};
use crate::base_url::BaseUrl;

mount_table!(MdqMount at "/mdq/" {
    upstream: Vec<MdqUpstream> = Vec::new(),
    signing: Option<Signing> = None,
    publish: Publish = Publish::default(),
    #[serde(deserialize_with = "parsed::<Timeout, _, _>")]
    signed_validity: Duration = Duration::from_hours(7 * 24),
    /// By default, a mount passes over a failing upstream unless it signs.
    pass_over: Option<bool> = None,
    collection: Vec<MdqCollection> = Vec::new(),
    discovery: bool = false,
});

upstream_table!(
/// `[[mdq.upstream]]`: a responder at `url`, or an `aggregate`.
MdqUpstream {
    url: Option<BaseUrl>,
    aggregate: Option<AggregateLocation>,
    mirrors: OneOrMany<HttpUrl>,
    certificate: OneOrMany<Certificates>,
    allow_sha1: bool,
    trusted: bool,
    scope: OneOrMany<String>,
    select: OneOrMany<EntityRule>,
    exclude: OneOrMany<EntityRule>,
    allow_unchecked_types: bool,
    omit_from_entities: bool,
    preload: OneOrMany<String>,
    preload_rate: Option<Rate>,
    schema: Option<SchemaCheck>,
    max_shrink: Option<Percent>,
    refuse_older: bool,
    max_validity: Option<Timeout>,
    optional: bool,
    strip: OneOrMany<Strip>,
    register: Option<Register>,
    add_category: OneOrMany<Line>,
});

/// What becomes of an entity that breaks SAML's metadata schemas.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SchemaCheck {
    /// It is left out.
    Enforce,
    /// It is served, and reported.
    Warn,
    Ignore,
}

/// Where an `aggregate` lies.
#[derive(Clone, Debug)]
pub enum AggregateLocation {
    Document(Location),
    /// A folder of `*.xml` files.
    Folder(PathBuf),
}

impl FromStr for AggregateLocation {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let path = resolve(text);
        if !text.is_empty() && file_type(&path).is_ok_and(|found| found.is_dir()) {
            return Ok(Self::Folder(path));
        }
        text.parse().map(Self::Document)
    }
}

impl<'de> Deserialize<'de> for AggregateLocation {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer, str::parse)
    }
}

impl MdqMount {
    /// The mount that `--mdq` stands for, with `--mdq-certificate` and `--mdq-preload`.
    pub(super) fn of(urls: &[BaseUrl], certificates: &[Certificates], preload: &[String]) -> Self {
        let upstreams = urls.iter().map(|url| MdqUpstream {
            url: Some(url.clone()),
            certificate: OneOrMany(certificates.to_vec()),
            preload: OneOrMany(preload.to_vec()),
            ..Default::default()
        });
        Self {
            upstream: upstreams.collect(),
            ..Self::default()
        }
    }

    fn validate(&self) -> Result<(), &'static str> {
        require(
            !self.upstream.is_empty(),
            "expected at least one [[mdq.upstream]]",
        )?;
        let mut above_another = self.upstream.iter().rev().skip(1);
        require(
            above_another.all(|each| !each.optional || !each.scope.0.is_empty()),
            "an optional upstream above another needs a scope: while it is down, it may block any entity within that",
        )?;
        let mut names = HashSet::new();
        require(
            self.collection.iter().all(|each| names.insert(&each.name)),
            "two collections have the same name",
        )?;
        require(
            self.signed_validity >= Duration::from_hours(48),
            "expected a signed_validity of at least two days",
        )?;
        require(
            self.signing.is_some() || self.signed_validity == Self::default().signed_validity,
            "signed_validity needs signing",
        )?;
        require(
            self.signing.is_none() || self.upstream.iter().all(MdqUpstream::is_vouched_for),
            "a mount that signs needs a certificate, or trusted = true, on each upstream",
        )
    }
}

impl MdqUpstream {
    /// Whether what it says is held to a certificate, a scope, a selection or another rule.
    pub fn is_checked(&self) -> bool {
        let selects = !self.select.0.is_empty() || !self.exclude.0.is_empty();
        let is_strict = self.schema == Some(SchemaCheck::Enforce) || self.max_validity.is_some();
        let edits =
            !self.strip.0.is_empty() || self.register.is_some() || !self.add_category.0.is_empty();
        !self.certificate.0.is_empty() || !self.scope.0.is_empty() || selects || is_strict || edits
    }

    pub fn is_guarded(&self) -> bool {
        self.max_shrink.is_some() || self.refuse_older
    }

    /// Its file or folder, if it is local.
    pub fn path(&self) -> Option<&Path> {
        match self.aggregate.as_ref()? {
            AggregateLocation::Document(Location::File(path)) | AggregateLocation::Folder(path) => {
                Some(path)
            }
            AggregateLocation::Document(Location::Url(_)) => None,
        }
    }

    /// Whether a mount may put its own signature on what it says.
    fn is_vouched_for(&self) -> bool {
        self.trusted || !self.certificate.0.is_empty()
    }

    fn validate(&self) -> Result<(), &'static str> {
        require(
            self.url.is_some() != self.aggregate.is_some(),
            "expected either url or aggregate",
        )?;
        let from_file = matches!(
            self.aggregate,
            Some(AggregateLocation::Folder(_) | AggregateLocation::Document(Location::File(_)))
        );
        require(
            !from_file || self.mirrors.0.is_empty(),
            "a local file has no mirrors",
        )?;
        require(
            self.max_shrink.is_none() || self.aggregate.is_some(),
            "max_shrink is for an aggregate or a folder",
        )?;
        let mut mirrors = self.mirrors.0.iter();
        let are_base_urls = mirrors.all(|mirror| mirror.0.as_str().parse::<BaseUrl>().is_ok());
        require(
            self.url.is_none() || are_base_urls,
            "a mirror of a responder is a base URL, without query or fragment",
        )?;
        require(
            !self.allow_unchecked_types || self.is_checked(),
            "allow_unchecked_types needs a certificate or a scope, or select or exclude",
        )?;
        require(
            self.preload.0.is_empty() || self.url.is_some(),
            "preload is for a responder: an aggregate is held whole already",
        )?;
        require(
            self.preload.0.iter().all(|text| !text.trim().is_empty()),
            "expected an entityID or a pattern in preload",
        )?;
        require(
            self.preload_rate.is_none() || !self.preload.0.is_empty(),
            "preload_rate needs preload",
        )?;
        require(
            !self.allow_sha1 || !self.certificate.0.is_empty(),
            "allow_sha1 needs a certificate",
        )
    }
}

validated!(MdqMount, MdqUpstream);
