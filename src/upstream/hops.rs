//! The `CDN-Loop` header (RFC 8586), by which a process knows a request that has come round in a loop.
//! `Via` would do too, but nginx compresses nothing for a request that has one.
//!
//! A loop may run through several proxies, so each passes on the tokens of those before it. They
//! travel in a task-local, since no layer between the server and the client has a use for them.

use std::sync::Arc;

use futures_util::future::Either;
use http::{HeaderMap, HeaderName, HeaderValue, header::VIA};

const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
const PREFIX: &str = "metagate-";
const LONGEST_CHAIN: usize = 16;

tokio::task_local! {
    static EARLIER: Hops;
}

/// The metagate processes that a request has passed.
#[derive(Clone, Default)]
pub struct Hops {
    tokens: Arc<[String]>,
    /// Whether one of them is of an earlier release, which writes and reads only `Via`.
    needs_via: bool,
}

/// The random name by which this process knows itself.
pub(super) struct Token(String);

impl Token {
    pub fn random() -> Self {
        Self(format!("{PREFIX}{:016x}", fastrand::u64(..)))
    }

    pub fn is_in(&self, headers: &HeaderMap) -> bool {
        all_tokens(headers).any(|token| token == self.0)
    }

    /// Names the hops so far, and this process.
    pub fn add_to(&self, headers: &mut HeaderMap) {
        let hops = EARLIER.try_with(Hops::clone).unwrap_or_default();
        let mut append = |name, version: &str| {
            let tokens = hops.tokens.iter().chain([&self.0]);
            let items: Vec<_> = tokens.map(|token| format!("{version}{token}")).collect();
            if let Ok(value) = HeaderValue::try_from(items.join(", ")) {
                headers.append(name, value);
            }
        };
        append(CDN_LOOP, "");
        if hops.needs_via {
            append(VIA, "1.1 ");
        }
    }
}

impl Hops {
    /// None if the request with these `headers` has passed no other process.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let mut found: Vec<String> = all_tokens(headers).map(Into::into).collect();
        found.sort_unstable();
        found.dedup();
        found.truncate(LONGEST_CHAIN);
        (!found.is_empty()).then(|| Self {
            tokens: found.into(),
            needs_via: tokens(headers, VIA).next().is_some(),
        })
    }

    /// Runs `work` so that its requests name these hops before this process.
    pub fn before<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        EARLIER.scope(self, work)
    }

    /// Carries the current hops over to `work`, which is about to be spawned.
    pub fn inherit<F: Future>(work: F) -> impl Future<Output = F::Output> {
        match EARLIER.try_with(Self::clone) {
            Ok(hops) => Either::Left(hops.before(work)),
            Err(_) => Either::Right(work),
        }
    }
}

fn all_tokens(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    tokens(headers, CDN_LOOP).chain(tokens(headers, VIA))
}

fn tokens(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    headers
        .get_all(name)
        .into_iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split([',', ';', ' ']))
        .filter(|word| is_token(word))
}

fn is_token(word: &str) -> bool {
    word.strip_prefix(PREFIX)
        .is_some_and(|id| id.len() == 16 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
}
