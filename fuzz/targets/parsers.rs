//! Feeds the parsers that the variable `PARSER` names. One binary serves all, since each link takes minutes.

#![no_main]

use std::sync::LazyLock;

use metagate::fuzz;

static PARSER: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("PARSER").as_deref() {
    Ok("mdq") => fuzz::mdq,
    Ok("signature") => fuzz::signature,
    Ok("description") => fuzz::description,
    Ok("iiidap") => fuzz::iiidap,
    Ok("federation") => fuzz::federation,
    Ok("policy") => fuzz::policy,
    Ok("headers") => fuzz::headers,
    Ok("record") => fuzz::record,
    Ok("config") => fuzz::config,
    _ => panic!("PARSER must name a folder in fuzz/seeds"),
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| PARSER(input));
