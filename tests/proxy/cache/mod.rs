//! The cache: its rules, its stores, and how it bears outages, reloads, races and clock steps.

mod disk;
mod fleet;
mod freshness;
mod memory;
mod model;
mod order;
mod outages;
mod preloaded;
mod redis_faults;
mod reloads;
mod reserve;
mod reserve_model;
mod revalidation;

use rcgen::PKCS_ECDSA_P256_SHA256;

use crate::harness::{saml::*, *};

const DISK: &str = "cache.dir = 'cache'\n";

fn document(mark: &str) -> Answer {
    metadata(entity(A, mark))
}

/// Makes a key, and saves its certificate as `NAME.pem`.
fn signer(folder: &Folder, name: &str) -> Identity {
    let signer = Identity::self_signed(&PKCS_ECDSA_P256_SHA256);
    signer.save(folder, name);
    signer
}

fn sharing(host: &str) -> String {
    // A busy test machine must not pass for a slow Redis.
    format!("[redis]\nurl = 'redis://{host}'\ntimeout = '5s'\n")
}

async fn is_store_up<P>(proxy: &Proxy<P>) -> bool {
    proxy.status().await["cache"]["stores"][0]["up"] == true
}
