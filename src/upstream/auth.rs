//! Basic and Digest credentials toward an upstream.

use base64::{Engine, prelude::BASE64_STANDARD};
use digest_auth::{AuthContext, WwwAuthenticateHeader};
use http::{HeaderMap, HeaderValue, header::WWW_AUTHENTICATE};
use parking_lot::Mutex;
use url::{Position, Url};

use super::{Failure, Request, address::is_loopback};
use crate::config::{AuthScheme, UpstreamSettings};

/// Remembers a server's Digest challenge, so that only the first request is made twice.
#[derive(Default)]
pub struct Login(Mutex<Option<WwwAuthenticateHeader>>);

/// One way to log in that a server offers.
struct Challenge<'a> {
    scheme: &'a str,
    parameters: Vec<&'a str>,
}

impl Challenge<'_> {
    /// Its parameters, in the one letter case that digest_auth knows for each name and keyword.
    fn in_usual_case(&self) -> String {
        let pairs = self
            .parameters
            .iter()
            .filter_map(|pair| pair.split_once('='));
        let spell = |(name, value): (&str, &str)| {
            let name = name.trim().to_ascii_lowercase();
            let value = match name.as_str() {
                "algorithm" | "charset" => value.to_ascii_uppercase().replace("-SESS", "-sess"),
                "qop" | "stale" | "userhash" => value.to_ascii_lowercase(),
                _ => value.into(),
            };
            format!("{name}={}", value.trim())
        };
        pairs.map(spell).collect::<Vec<_>>().join(", ")
    }
}

impl Login {
    /// The `Authorization` for a request to the upstream's own origin, if it gets one.
    pub fn authorization(
        &self,
        settings: &UpstreamSettings,
        request: &Request,
        url: &Url,
    ) -> Result<Option<HeaderValue>, Failure> {
        match &request.on_behalf_of {
            Some(clients) if settings.forward_authorization => {
                if is_basic(clients) && !is_confidential(settings, url) {
                    return Err(Failure::invalid(
                        "a client's Basic credentials are passed on only over TLS or loopback",
                    ));
                }
                Ok(Some(clients.clone()))
            }
            _ => Ok(self.own_authorization(settings, request, url)),
        }
    }

    fn own_authorization(
        &self,
        settings: &UpstreamSettings,
        request: &Request,
        url: &Url,
    ) -> Option<HeaderValue> {
        let credentials = settings.credentials.as_ref()?;
        let username = credentials.username.as_str();
        let password = credentials.password.reveal();
        let text = match credentials.scheme {
            AuthScheme::Basic => format!(
                "Basic {}",
                BASE64_STANDARD.encode(format!("{username}:{password}"))
            ),
            AuthScheme::Digest => {
                let target = &url[Position::BeforePath..Position::AfterQuery];
                let method = request.method.as_str().into();
                let context = AuthContext::new_with_method(
                    username,
                    password,
                    target,
                    Some(&request.body[..]),
                    method,
                );
                let answer = self.0.lock().as_mut()?.respond(&context).ok()?;
                answer.to_header_string()
            }
        };
        let mut value = HeaderValue::try_from(text).ok()?;
        value.set_sensitive(true);
        Some(value)
    }

    /// Takes the Digest challenge of a 401, and tells whether it is worth another try.
    pub fn learn(&self, settings: &UpstreamSettings, headers: &HeaderMap) -> bool {
        let scheme = settings.credentials.as_ref().map(|login| login.scheme);
        if scheme != Some(AuthScheme::Digest) {
            return false;
        }
        // digest_auth panics on anything but ASCII, and `to_str` lets only ASCII through.
        let offers = headers
            .get_all(WWW_AUTHENTICATE)
            .into_iter()
            .filter_map(|value| value.to_str().ok());
        let challenge = offers
            .flat_map(challenges)
            .filter(|challenge| challenge.scheme.eq_ignore_ascii_case("digest"))
            .find_map(|challenge| digest_auth::parse(&challenge.in_usual_case()).ok());
        let learned = challenge.is_some();
        *self.0.lock() = challenge;
        learned
    }
}

/// One `WWW-Authenticate` may hold several. Commas part them, as they part the parameters of each
/// (RFC 9110, section 11.6.1).
fn challenges(header: &str) -> Vec<Challenge<'_>> {
    let mut challenges: Vec<Challenge<'_>> = Vec::new();
    for item in list_items(header) {
        let (word, rest) = item.split_once(' ').unwrap_or((item, ""));
        let is_parameter = word.contains('=') || rest.trim_start().starts_with('=');
        match challenges.last_mut() {
            Some(open) if is_parameter => open.parameters.push(item),
            _ => challenges.push(Challenge {
                scheme: word,
                parameters: vec![rest],
            }),
        }
    }
    challenges
}

/// What stands between the commas that are in no quoted string.
fn list_items(header: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let mut is_escaped = false;
    let items = header.split(move |character| {
        if character == '"' && !is_escaped {
            is_quoted = !is_quoted;
        }
        is_escaped = is_quoted && !is_escaped && character == '\\';
        character == ',' && !is_quoted
    });
    items.map(str::trim).filter(|item| !item.is_empty())
}

fn is_basic(authorization: &HeaderValue) -> bool {
    let scheme = authorization
        .as_bytes()
        .split(u8::is_ascii_whitespace)
        .next();
    scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"basic"))
}

/// Whether a request for `url` is encrypted, or never leaves this machine.
fn is_confidential(settings: &UpstreamSettings, url: &Url) -> bool {
    let dialled = settings.connect_to.as_ref().map(|(host, _)| host);
    let stays_here = url.host().is_some_and(|host| is_loopback(&host))
        && dialled.is_none_or(is_loopback)
        && settings.proxy.is_none();
    url.scheme() == "https" || stays_here
}
