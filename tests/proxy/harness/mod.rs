//! Scripted upstreams on loopback, the proxy in front of them, and a client.

pub mod anchor;
mod client;
pub mod iiidap;
mod pki;
mod proxy;
pub mod redis;
pub mod saml;
pub mod tree;
mod upstream;

use std::time::{Duration, Instant};

pub use serde_json::{Value, json};

pub use self::{client::*, pki::*, proxy::*, upstream::*};

/// Waits for background work. The limit only keeps a failing test from hanging.
#[track_caller]
pub fn eventually(mut holds: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    let caller = std::panic::Location::caller();
    let deadline = Instant::now() + Duration::from_secs(60);
    async move {
        while !holds().await {
            assert!(
                Instant::now() < deadline,
                "the condition at {caller} never held"
            );
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

pub fn encode(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}

pub fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, plain).unwrap();
    encoder.finish().unwrap()
}

pub fn utf16(text: &str) -> Vec<u8> {
    "\u{feff}"
        .encode_utf16()
        .chain(text.encode_utf16())
        .flat_map(u16::to_le_bytes)
        .collect()
}
