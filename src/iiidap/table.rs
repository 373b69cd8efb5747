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
    json, text,
    upstream::{Failure, Request, Target},
};

/// Which base URLs serve which prefixes.
pub struct Table {
    pub publication: Option<String>,
    pub services: Vec<Service>,
    /// Why each skipped service was skipped.
    pub skipped: Vec<String>,
}

/// One row of a table: prefixes, and the base URLs of the node that serves them.
pub struct Service {
    pub prefixes: Vec<String>,
    pub urls: Vec<BaseUrl>,
}

/// The cache entry for the table at `location`.
pub fn resident(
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
    let namespace = Namespace::unchecked(&origin, "iiidap table");
    let request = Request::get(
        Target::Below(String::new()),
        HeaderValue::from_static("application/json"),
    );
    let nesting = cache.network.limits.nesting;
    let name = origin.name();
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
        let text = text::decode(bytes).map_err(not_a_table)?;
        let members: Members = json::parse(text.as_bytes(), nesting).map_err(not_a_table)?;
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
            let first_mistake = table.skipped.first().map(String::as_str);
            return Err(not_a_table(first_mistake.unwrap_or("it has no services")));
        }
        Ok(table)
    }
}

fn not_a_table(problem: impl std::fmt::Display) -> Failure {
    Failure::invalid(format!("not a bootstrap table: {problem}"))
}

impl Service {
    fn read(service: &Value) -> Result<Self, String> {
        const SHAPE: &str = "expected a list of prefixes and a list of URLs";
        let prefixes = strings(service.get(0))
            .ok_or(SHAPE)?
            .into_iter()
            .map(parse_prefix)
            .collect::<Result<_, _>>()?;
        let mut urls = Vec::new();
        let mut first_mistake = None;
        for text in strings(service.get(1)).ok_or(SHAPE)? {
            match text.parse::<BaseUrl>() {
                Ok(url) => urls.push(url),
                Err(mistake) => first_mistake = first_mistake.or(Some(mistake)),
            }
        }
        match first_mistake {
            Some(mistake) if urls.is_empty() => Err(mistake.to_string()),
            _ => Ok(Self { prefixes, urls }),
        }
    }
}

/// The items of a list of one or more strings.
fn strings(list: Option<&Value>) -> Option<Vec<&str>> {
    let items = list?.as_array().filter(|items| !items.is_empty())?;
    items.iter().map(Value::as_str).collect()
}

impl Weigh for Table {
    fn weight(&self) -> usize {
        self.services
            .iter()
            .map(|service| 48 + 48 * service.prefixes.len() + 160 * service.urls.len())
            .sum()
    }
}
