//! The Top-Level Node's bootstrap table.

use std::{sync::Arc, time::Duration};

use http::HeaderValue;
use serde::Deserialize;
use serde_json::Value;

use super::identifier::fold;
use crate::{
    base_url::BaseUrl,
    cache::{Bounds, Cache, Checked, Fetch, Namespace, Origin, Resident, Subject, Weigh},
    config::{IiidapMount, Location, UpstreamSettings},
    digest::Fingerprint,
    json, text,
    upstream::{Failure, Request, Target},
};

pub struct Table {
    pub publication: Option<String>,
    pub services: Vec<Service>,
    /// Why each skipped service was skipped.
    pub skipped: Vec<String>,
}

pub struct Service {
    pub prefixes: Vec<String>,
    pub urls: Vec<BaseUrl>,
}

pub fn hold(
    location: &Location,
    config: &IiidapMount,
    defaults: &UpstreamSettings,
    cache: &Arc<Cache>,
) -> Resident<Fetch<Table>> {
    let mut settings = config.tln.over(defaults);
    // Without a table nothing can be routed, so no header may take it away.
    settings.lifetimes.keep_last_good = true;
    settings.lifetimes.min = settings.lifetimes.min.max(Duration::from_secs(1));
    let mirrors = config
        .bootstrap_mirrors
        .0
        .iter()
        .map(|mirror| mirror.0.clone())
        .collect();
    let origin = Origin::at(location, mirrors, settings, &cache.network);
    let namespace = Namespace::new(
        &origin.name(),
        Fingerprint::new("iiidap table")
            .with(origin.fingerprint())
            .finish(),
    );
    let request = Request::get(
        Target::Below(String::new()),
        HeaderValue::from_static("application/json"),
    );
    let (nesting, name) = (cache.network.limits.nesting, origin.name());
    let fetch = Fetch::new(&cache.network, origin, request, move |payload, _| {
        let table = Table::read(&payload.body, nesting)?;
        if let Some(first) = table.skipped.first() {
            tracing::warn!(
                table = name,
                count = table.skipped.len(),
                first,
                "skipping bad services in the bootstrap table"
            );
        }
        Ok(Some(Checked {
            parsed: table,
            bounds: Bounds::NONE,
            content_type: HeaderValue::from_static("application/json"),
        }))
    });
    Resident::new(cache, namespace.key(Subject::default()), fetch.required())
}

/// A prefix in the form in which routes are compared.
pub fn parse_prefix(text: &str) -> Result<String, String> {
    let prefix = fold(text.trim());
    if prefix.split('.').any(str::is_empty) || prefix.contains('/') {
        return Err(format!(
            "{text:?} is no prefix: expected labels joined by dots"
        ));
    }
    Ok(prefix.into_owned())
}

impl Table {
    pub fn read(bytes: &[u8], nesting: usize) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        struct Members {
            #[serde(default)]
            publication: Value,
            services: Vec<Value>,
        }
        let invalid = |problem: &dyn std::fmt::Display| {
            Failure::invalid(format!("not a bootstrap table: {problem}"))
        };
        let text = text::decode(bytes).map_err(|error| invalid(&error))?;
        let members: Members =
            json::parse(text.as_bytes(), nesting).map_err(|error| invalid(&error))?;
        let mut table = Self {
            publication: members.publication.as_str().map(Into::into),
            services: Vec::new(),
            skipped: Vec::new(),
        };
        for (index, service) in members.services.iter().enumerate() {
            match Service::read(service) {
                Ok(service) => table.services.push(service),
                Err(problem) => table.skipped.push(text::printable(&format!(
                    "service {}: {problem}",
                    index + 1
                ))),
            }
        }
        // It would turn every lookup into a 404.
        if table.services.is_empty() {
            return Err(invalid(
                &table
                    .skipped
                    .first()
                    .map_or("it has no services", String::as_str),
            ));
        }
        Ok(table)
    }
}

impl Service {
    fn read(service: &Value) -> Result<Self, String> {
        let strings = |index: usize| {
            let items = service
                .get(index)
                .and_then(Value::as_array)
                .filter(|items| !items.is_empty());
            let strings =
                items.and_then(|items| items.iter().map(Value::as_str).collect::<Option<Vec<_>>>());
            strings.ok_or("expected a list of prefixes and a list of URLs")
        };
        let prefixes = strings(0)?
            .into_iter()
            .map(parse_prefix)
            .collect::<Result<_, _>>()?;
        let (urls, mistakes): (Vec<_>, Vec<_>) = strings(1)?
            .into_iter()
            .map(str::parse::<BaseUrl>)
            .partition(Result::is_ok);
        match mistakes.into_iter().find_map(Result::err) {
            Some(mistake) if urls.is_empty() => Err(mistake.to_string()),
            _ => Ok(Self {
                prefixes,
                urls: urls.into_iter().flatten().collect(),
            }),
        }
    }
}

impl Weigh for Table {
    fn weight(&self) -> usize {
        self.services
            .iter()
            .map(|service| 48 + 48 * service.prefixes.len() + 160 * service.urls.len())
            .sum()
    }
}
