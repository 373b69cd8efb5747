//! Which media types and charsets a client wants.

use std::cmp::Reverse;

use http::{HeaderMap, StatusCode, header::ACCEPT};

use crate::{
    reply::{
        Call, Problem,
        negotiate::{accepts_charset, media_quality, preferences},
    },
    upstream::Failure,
};

pub const SAML: &str = "application/samlmetadata+xml";
pub const JSON: &str = "application/json";

/// All of these mean SAML metadata.
const XML_TYPES: [&str; 3] = [SAML, "application/xml", "text/xml"];

/// Each further type may cost a request to every upstream.
const MOST_OTHER_TYPES: usize = 3;

/// A client's `Accept` header, as far as it matters to MDQ.
pub struct Accepted {
    /// The types that the client prefers to SAML metadata, best first.
    pub others: Vec<String>,
    /// The type under which it takes SAML metadata, if it does.
    pub saml: Option<&'static str>,
}

impl Accepted {
    pub fn read(headers: &HeaderMap) -> Self {
        if takes_saml_plainly(headers) {
            return Self::only(Some(SAML));
        }
        let qualities = XML_TYPES.map(|kind| media_quality(headers, kind));
        let best = qualities.into_iter().max().unwrap_or(0);
        let mut others: Vec<_> = preferences(headers, ACCEPT)
            .filter(|(kind, quality)| *quality > best && kind.contains('/') && !kind.contains('*'))
            .map(|(kind, quality)| (kind.to_ascii_lowercase(), quality))
            .collect();
        // A browser's list, or Java's default one, puts HTML first without wanting it from us.
        if best > 0 && others.iter().any(|(kind, _)| kind == "text/html") {
            return Self::only(first_xml_type(qualities, 1));
        }
        others.sort_by_key(|(_, quality)| Reverse(*quality));
        others.truncate(MOST_OTHER_TYPES);
        Self {
            others: others.into_iter().map(|(kind, _)| kind).collect(),
            saml: first_xml_type(qualities, best.max(1)),
        }
    }

    fn only(saml: Option<&'static str>) -> Self {
        Self {
            others: Vec::new(),
            saml,
        }
    }
}

/// What nearly all clients send needs no parsing.
fn takes_saml_plainly(headers: &HeaderMap) -> bool {
    let mut lines = headers.get_all(ACCEPT).iter();
    lines.all(|line| line == SAML || line == "*/*")
}

/// The first of [`XML_TYPES`] whose quality is at least `least`.
fn first_xml_type(qualities: [u16; 3], least: u16) -> Option<&'static str> {
    let mut types = XML_TYPES.into_iter().zip(qualities);
    let (kind, _) = types.find(|(_, quality)| *quality >= least)?;
    Some(kind)
}

/// Whether the client would rather have JSON than SAML metadata. Libraries for scripts send
/// `application/json, */*`, where only the naming tells.
pub fn prefers_json(headers: &HeaderMap) -> bool {
    if takes_saml_plainly(headers) {
        return false;
    }
    let json = rank(headers, JSON);
    json.0 > 0 && XML_TYPES.iter().all(|kind| rank(headers, kind) < json)
}

/// A type's quality, and whether `Accept` names it.
fn rank(headers: &HeaderMap, media_type: &str) -> (u16, bool) {
    let is_named =
        preferences(headers, ACCEPT).any(|(own, _)| own.eq_ignore_ascii_case(media_type));
    (media_quality(headers, media_type), is_named)
}

/// A 5xx, unless the upstream said that it has nothing in a type that we accept.
pub fn refusal(failure: Failure) -> Problem {
    if failure.has_status(StatusCode::NOT_ACCEPTABLE) {
        Problem::from(failure).with_status(StatusCode::NOT_ACCEPTABLE)
    } else {
        failure.into()
    }
}

pub fn require_charset(call: &Call<'_>, charset: &str) -> Result<(), Problem> {
    if accepts_charset(&call.head.headers, charset) {
        return Ok(());
    }
    Err(Problem::new(
        StatusCode::NOT_ACCEPTABLE,
        format!("the document is in {charset}, which Accept-Charset does not list"),
    ))
}
