//! The JSON objects of IIIDAP: reading a node's, and writing our own.

use std::borrow::Cow;

use http::header::CONTENT_LANGUAGE;
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::{Value, json, value::RawValue};

use super::identifier::{SEPARATORS, prefix_of};
use crate::{
    cache::{Document, Weigh},
    json,
    reply::Problem,
    upstream::Failure,
};

/// A node's answer: a lookup object, or the results of a search.
pub type Object = Document<Parsed>;

pub const MEDIA_TYPE: &str = "application/iiidap+json";
const CONFORMANCE: [&str; 1] = ["iiidap_level_0"];
const TRUNCATED: &str = "result set truncated";

/// What is known about a node's answer without parsing it again.
pub struct Parsed {
    /// The folded prefix of its `identifier`, unless the question was routed by that very prefix.
    pub other_prefix: Option<Box<str>>,
}

impl Weigh for Parsed {
    fn weight(&self) -> usize {
        self.other_prefix.as_deref().map_or(0, str::len)
    }
}

/// The members that matter here, of a lookup object or a search's answer.
#[derive(Deserialize)]
pub struct Members<'a> {
    identifier: Option<String>,
    #[serde(borrow, rename = "NodeSearchResults")]
    node_results: Option<&'a RawValue>,
    /// One figure of the draft uses this name.
    #[serde(borrow, rename = "domainSearchResults")]
    domain_results: Option<&'a RawValue>,
    #[serde(borrow)]
    notices: Option<&'a RawValue>,
    #[serde(borrow)]
    lang: Option<&'a RawValue>,
    #[serde(rename = "errorCode")]
    error_code: Option<IgnoredAny>,
}

impl<'a> Members<'a> {
    pub fn read(bytes: &'a [u8], nesting: usize) -> Result<Self, Failure> {
        // serde would also fill a struct from an array.
        let object: &RawValue = json::parse(bytes, nesting).map_err(Failure::invalid)?;
        if !is_object(object) {
            return Err(Failure::invalid("it is not a JSON object"));
        }
        json::parse(object.get().as_bytes(), nesting).map_err(Failure::invalid)
    }

    /// Refuses a 200 that reports an error or lacks its results. A client would take it for an
    /// empty answer.
    pub fn check(&self, is_search: bool, nesting: usize) -> Result<(), Failure> {
        if self.error_code.is_some() {
            return Err(Failure::invalid("it answered 200 with an error object"));
        }
        if is_search && self.node_results.is_none() && self.domain_results.is_none() {
            return Err(Failure::invalid(
                "its answer to a search has no NodeSearchResults",
            ));
        }
        self.results()
            .try_for_each(|result| Self::read(result.get().as_bytes(), nesting).map(drop))
    }

    /// The folded prefix of its `identifier`.
    pub fn prefix(&self) -> Option<Box<str>> {
        self.identifier
            .as_deref()
            .map(|identifier| prefix_of(identifier).into())
    }

    /// Its `identifier` in a form that is equal for equal identifiers.
    pub fn comparable_identifier(&self) -> Option<String> {
        let identifier = self.identifier.as_deref()?;
        let prefix = prefix_of(identifier);
        Some(match identifier.split_once(SEPARATORS) {
            Some((_, suffix)) => format!("{prefix}/{suffix}"),
            None => prefix.into_owned(),
        })
    }

    pub fn results(&self) -> impl Iterator<Item = &'a RawValue> {
        let lists = self.node_results.into_iter().chain(self.domain_results);
        lists.flat_map(items)
    }

    pub fn notices(&self) -> Vec<&'a RawValue> {
        let mut notices = self.notices.map(items).unwrap_or_default();
        notices.retain(|notice| is_object(notice));
        notices
    }

    /// The language of its texts.
    pub fn lang(&self) -> Option<String> {
        serde_json::from_str(self.lang?.get()).ok()
    }
}

fn is_object(value: &RawValue) -> bool {
    value.get().starts_with('{')
}

/// The items of a list. Some servers send a lone value where a list belongs.
fn items(value: &RawValue) -> Vec<&RawValue> {
    serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value])
}

/// `object` with `lang` as its first member, unless it names a language itself.
pub fn with_lang(object: &RawValue, lang: &str) -> Option<Box<RawValue>> {
    #[derive(Deserialize)]
    struct Tagged {
        lang: Option<IgnoredAny>,
    }
    let tagged: Tagged = serde_json::from_str(object.get()).ok()?;
    if tagged.lang.is_some() {
        return None;
    }
    let members = object.get().strip_prefix('{')?;
    let comma = if members.trim_start() == "}" { "" } else { "," };
    RawValue::from_string(format!(r#"{{"lang":{}{comma}{members}"#, json!(lang))).ok()
}

/// The answer to a search.
pub fn search_results(
    lang: Option<&str>,
    results: &[Cow<'_, RawValue>],
    notices: &[Cow<'_, RawValue>],
) -> Vec<u8> {
    #[derive(Serialize)]
    struct Answer<'a> {
        #[serde(rename = "iiidapConformance")]
        conformance: [&'a str; 1],
        #[serde(skip_serializing_if = "Option::is_none")]
        lang: Option<&'a str>,
        #[serde(skip_serializing_if = "<[_]>::is_empty")]
        notices: &'a [Cow<'a, RawValue>],
        #[serde(rename = "NodeSearchResults")]
        results: &'a [Cow<'a, RawValue>],
    }
    serde_json::to_vec(&Answer {
        conformance: CONFORMANCE,
        lang,
        notices,
        results,
    })
    .unwrap_or_default()
}

pub fn is_truncation(notice: &RawValue) -> bool {
    let notice: Value = serde_json::from_str(notice.get()).unwrap_or_default();
    notice
        .get("type")
        .and_then(Value::as_str)
        .is_some_and(|kind| kind.starts_with(TRUNCATED))
}

/// A notice that results were left out. `reason` completes the notice's type.
pub fn truncation(reason: &str, description: &str) -> Box<RawValue> {
    let notice = json!({
        "lang": "en",
        "title": "Incomplete results",
        "type": format!("{TRUNCATED} due to {reason}"),
        "description": [description],
    });
    serde_json::value::to_raw_value(&notice).unwrap_or_default()
}

/// The error object for `problem`.
pub fn error(problem: &Problem) -> Vec<u8> {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Error<'a> {
        iiidap_conformance: [&'a str; 1],
        #[serde(skip_serializing_if = "Option::is_none")]
        lang: Option<&'a str>,
        error_code: u16,
        title: &'a str,
        description: [&'a str; 1],
    }
    let error = Error {
        iiidap_conformance: CONFORMANCE,
        lang: problem.header(&CONTENT_LANGUAGE),
        error_code: problem.status.as_u16(),
        title: problem.status.canonical_reason().unwrap_or("Error"),
        description: [&problem.description],
    };
    serde_json::to_vec(&error).unwrap_or_default()
}

pub fn help() -> String {
    let description = [
        "This is a caching proxy for the nodes of an IIIDAP bootstrap table.",
        "identifier/<prefix>[/<suffix>] asks the node that the table names for the prefix.",
        "name/<name> asks all nodes, and answers from the first in the table that has the name.",
        "names?name=<pattern> asks all nodes and merges their results. An asterisk is passed on as it is.",
        "bootstrap.json is the table with this proxy as every base URL.",
    ];
    json!({"iiidapConformance": CONFORMANCE, "notices": [{"title": "metagate", "description": description}]})
        .to_string()
}
