//! Who may use the admin listener, and how web pages of other origins are kept from it.

use std::{net::IpAddr, sync::Arc};

use arc_swap::ArcSwapOption;
use aws_lc_rs::constant_time::verify_slices_are_equal;
use http::{HeaderValue, StatusCode, header, request::Parts};

use crate::{
    config::Secret,
    digest::Digest,
    reply::{self, Problem},
};

/// The digest of `admin.token`, if there is one.
#[derive(Default)]
pub struct Guard(ArcSwapOption<Digest>);

impl Guard {
    pub fn set_token(&self, token: Option<&Secret>) {
        let digest = token.map(|token| Digest::of(token.reveal().as_bytes()));
        self.0.store(digest.map(Arc::new));
    }

    pub fn admit(&self, head: &Parts) -> Result<(), Problem> {
        match self.0.load().as_deref() {
            Some(token) => require_token(head, token),
            None => require_loopback_name(head),
        }
    }
}

fn require_token(head: &Parts, token: &Digest) -> Result<(), Problem> {
    let given = Digest::of(&given_token(head).unwrap_or_default());
    if verify_slices_are_equal(given.as_ref(), token.as_ref()).is_ok() {
        return Ok(());
    }
    let description = "expected the admin token, as a Bearer token or as the password";
    let challenge = HeaderValue::from_static("Basic realm=\"metagate admin\"");
    let problem = Problem::new(StatusCode::UNAUTHORIZED, description);
    Err(problem.with(header::WWW_AUTHENTICATE, challenge))
}

/// A browser can send only Basic. The token is then the password, under any user name.
fn given_token(head: &Parts) -> Option<Vec<u8>> {
    if let Some(token) = reply::authorization(&head.headers, "Bearer") {
        return Some(token.into());
    }
    let login = reply::basic_login(&head.headers)?;
    let password = login.splitn(2, |byte| *byte == b':').nth(1)?;
    Some(password.to_vec())
}

/// A page can make its own host name resolve to loopback, but it cannot hide that name.
fn require_loopback_name(head: &Parts) -> Result<(), Problem> {
    let is_allowed = match reply::authority(head) {
        Some(authority) => is_loopback_name(authority.host()),
        // No browser omits `Host`. But URLs may have names that we cannot parse, such as `a{.example`.
        None => !head.headers.contains_key(header::HOST),
    };
    if is_allowed {
        return Ok(());
    }
    let description = "without admin.token, this listener answers only as localhost";
    Err(Problem::new(StatusCode::FORBIDDEN, description))
}

fn is_loopback_name(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.is_loopback())
}

/// A browser names the page behind every POST, and sends JSON across origins only after a
/// preflight, which this listener never grants.
pub fn refuse_other_origins(head: &Parts) -> Result<(), Problem> {
    let origin = head.headers.get(header::ORIGIN);
    if origin.is_some_and(|origin| !is_own(origin, head)) {
        let description = "a page from another origin cannot purge";
        return Err(Problem::new(StatusCode::FORBIDDEN, description));
    }
    if !head.headers.get(header::CONTENT_TYPE).is_some_and(is_json) {
        let description = "expected Content-Type: application/json";
        return Err(Problem::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            description,
        ));
    }
    Ok(())
}

/// Any page can send a form, so here the browser must vouch for the origin.
pub fn require_own_page(head: &Parts) -> Result<(), Problem> {
    let is_allowed = match head.headers.get("sec-fetch-site") {
        Some(site) => site == "same-origin",
        None => head
            .headers
            .get(header::ORIGIN)
            .is_some_and(|origin| is_own(origin, head)),
    };
    if is_allowed {
        return Ok(());
    }
    let description = "only the status page itself can send this form; programs use /purge";
    Err(Problem::new(StatusCode::FORBIDDEN, description))
}

fn is_own(origin: &HeaderValue, head: &Parts) -> bool {
    let Some((_, theirs)) = origin.to_str().unwrap_or_default().split_once("://") else {
        return false;
    };
    reply::authority(head).is_some_and(|ours| ours == theirs)
}

fn is_json(content_type: &HeaderValue) -> bool {
    let content_type = content_type.to_str().unwrap_or_default();
    let media_type = content_type.split(';').next().unwrap_or_default();
    media_type.trim().eq_ignore_ascii_case("application/json")
}
