//! The Top-Level Node's bootstrap table.

use std::fmt::Display;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::identifier::{SEPARATORS, fold};
use crate::{base_url::BaseUrl, cache::Weigh, json, text, upstream::Failure};

/// Of the bad values in a table, this many are named.
const MOST_NAMED: usize = 100;

/// Which base URLs serve which prefixes.
pub struct Table {
    pub publication: Option<String>,
    pub services: Vec<Service>,
    pub skipped: Skipped,
}

/// The bad values in a table. Each costs only itself.
#[derive(Default)]
pub struct Skipped {
    pub count: usize,
    /// What is wrong with the first of them.
    pub reasons: Vec<String>,
}

/// One row of a table: prefixes, and the base URLs of the node that serves them.
pub struct Service {
    pub prefixes: Vec<String>,
    pub urls: Vec<BaseUrl>,
}

/// A prefix in the form in which routes are compared.
pub fn parse_prefix(text: &str) -> Result<String, String> {
    let prefix = fold(text.trim());
    if prefix.split('.').any(str::is_empty) || prefix.contains(SEPARATORS) {
        return Err(format!(
            "{text:?} is no prefix: expected labels joined by dots"
        ));
    }
    Ok(prefix.into_owned())
}

impl Table {
    pub fn read(bytes: &[u8], nesting: usize) -> Result<Self, Failure> {
        /// The values stay raw, so that one which JSON allows and serde does not is merely skipped.
        #[derive(Deserialize)]
        struct Members<'a> {
            #[serde(borrow)]
            publication: Option<&'a RawValue>,
            #[serde(borrow)]
            services: Vec<&'a RawValue>,
        }
        let text = text::decode(bytes).map_err(not_a_table)?;
        let members: Members = json::parse(text.as_bytes(), nesting).map_err(not_a_table)?;
        let mut skipped = Skipped::default();
        let services: Vec<_> = (1..)
            .zip(members.services)
            .filter_map(|(number, service)| Service::read(number, service, &mut skipped))
            .collect();
        // A registry may be empty. But if no service can be read, the format is not the one that we
        // know, and taking it for an empty table would turn every lookup into a 404.
        if services.is_empty()
            && let Some(first) = skipped.reasons.first()
        {
            return Err(not_a_table(first));
        }
        Ok(Self {
            publication: members.publication.and_then(string),
            services,
            skipped,
        })
    }
}

fn not_a_table(problem: impl Display) -> Failure {
    Failure::invalid(format!("not a bootstrap table: {problem}"))
}

impl Service {
    /// Reads the service with this `number`. None if it has no good prefix, or no good URL.
    pub fn read(number: usize, service: &RawValue, skipped: &mut Skipped) -> Option<Self> {
        let mut lists = list(service).into_iter().map(list);
        let prefixes = lists.next().unwrap_or_default();
        let urls = lists.next().unwrap_or_default();
        if prefixes.is_empty() || urls.is_empty() {
            skipped.add(number, "expected a list of prefixes and a list of URLs");
            return None;
        }
        let prefixes = skipped.sift(number, &prefixes, parse_prefix);
        let urls = skipped.sift(number, &urls, str::parse::<BaseUrl>);
        (!prefixes.is_empty() && !urls.is_empty()).then_some(Self { prefixes, urls })
    }
}

impl Skipped {
    fn add(&mut self, service: usize, problem: impl Display) {
        self.count += 1;
        if self.reasons.len() < MOST_NAMED {
            let reason = format!("a value in service {service}: {problem}");
            self.reasons.push(text::printable(&reason));
        }
    }

    /// Returns those of the `values` that are strings and that `parse` accepts, and notes the others.
    fn sift<T, E: Display>(
        &mut self,
        service: usize,
        values: &[&RawValue],
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Vec<T> {
        let mut good = Vec::new();
        for value in values {
            match string(value).map(|text| parse(&text)) {
                Some(Ok(parsed)) => good.push(parsed),
                Some(Err(problem)) => self.add(service, problem),
                None => self.add(service, "expected a string"),
            }
        }
        good
    }
}

/// The items of `value`. Anything but a list has none.
fn list(value: &RawValue) -> Vec<&RawValue> {
    serde_json::from_str(value.get()).unwrap_or_default()
}

fn string(value: &RawValue) -> Option<String> {
    serde_json::from_str(value.get()).ok()
}

impl Weigh for Table {
    fn weight(&self) -> usize {
        self.services
            .iter()
            .map(|service| 48 + 48 * service.prefixes.len() + 160 * service.urls.len())
            .sum()
    }
}
