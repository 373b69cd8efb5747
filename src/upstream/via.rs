//! The `Via` header, by which a process knows a request that has come round in a loop.
//!
//! A loop may run through several proxies, so each passes on the tokens of those before it. They
//! travel in a task-local, since no layer between the server and the client has a use for them.

use std::sync::Arc;

use futures_util::future::Either;
use http::{HeaderMap, HeaderValue, header::VIA};

const PREFIX: &str = "metagate-";
const LONGEST_CHAIN: usize = 16;

tokio::task_local! {
    static EARLIER_HOPS: Arc<str>;
}

/// The random name by which this process knows itself in a `Via`.
pub(super) struct Token {
    name: String,
    /// The header of a request that no other proxy has passed.
    alone: Option<HeaderValue>,
}

impl Token {
    pub fn random() -> Self {
        let name = format!("{PREFIX}{:016x}", fastrand::u64(..));
        Self {
            alone: header("", &name),
            name,
        }
    }

    pub fn is_in(&self, headers: &HeaderMap) -> bool {
        tokens(headers).any(|token| token == self.name)
    }

    pub fn header(&self) -> Option<HeaderValue> {
        EARLIER_HOPS
            .try_with(|earlier| header(earlier, &self.name))
            .unwrap_or_else(|_| self.alone.clone())
    }
}

fn header(earlier: &str, name: &str) -> Option<HeaderValue> {
    HeaderValue::try_from(format!("{earlier}1.1 {name}")).ok()
}

fn tokens(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    headers
        .get_all(VIA)
        .into_iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split([',', ' ']))
        .filter(|word| is_token(word))
}

fn is_token(word: &str) -> bool {
    word.strip_prefix(PREFIX)
        .is_some_and(|id| id.len() == 16 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// The metagate processes that a request has passed, if any.
pub fn hops(headers: &HeaderMap) -> Option<Arc<str>> {
    let hops: String = tokens(headers)
        .take(LONGEST_CHAIN)
        .flat_map(|token| ["1.1 ", token, ", "])
        .collect();
    (!hops.is_empty()).then(|| hops.into())
}

/// Runs `work` so that its requests name `hops` before this process.
pub fn after<F: Future>(hops: Arc<str>, work: F) -> impl Future<Output = F::Output> {
    EARLIER_HOPS.scope(hops, work)
}

/// Carries the current hops over to `work`, which is about to be spawned.
pub fn inherit<F: Future>(work: F) -> impl Future<Output = F::Output> {
    match EARLIER_HOPS.try_with(Arc::clone) {
        Ok(hops) => Either::Left(after(hops, work)),
        Err(_) => Either::Right(work),
    }
}
