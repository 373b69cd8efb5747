//! `metagate demo`: the real proxy in front of sample upstreams on loopback.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener},
    sync::Arc,
};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use rustls_pki_types::PrivateKeyDer;

use super::{CommandError, serve};
use crate::{
    app::Server,
    config::{Address, EntityId, Flags, PrivateKey, ResolverSettings},
    reply::Representation,
    samples::{self, Samples},
    server::{Listener, Places, Stop},
};

/// The arguments of `demo`.
#[derive(clap::Args)]
pub struct Options {
    /// Address for clients [default: 127.0.0.1:8080, or any free port]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Address>,

    /// Address for the status page [default: 127.0.0.1:8081, or any free port]
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<Address>,
}

pub(super) async fn run(options: Options) -> Result<(), CommandError> {
    let listener = Listener::bind((Ipv4Addr::LOCALHOST, 0).into(), false)?;
    let base = format!("http://{}", listener.address);
    let samples = Samples::new(&base)
        .ok_or_else(|| CommandError::Failed("cannot make a key for the sample anchors".into()))?;
    listener.serve(
        Arc::new(samples),
        Default::default(),
        Places::new(256),
        &Stop::default(),
    );
    let flags = Flags {
        listen: options.listen.or_else(|| Some(port_or_any(8080))),
        admin_listen: options.admin_listen.or_else(|| Some(port_or_any(8081))),
        mdq: vec![format!("{base}/mdq/")],
        mdq_discovery: true,
        iiidap_bootstrap: Some(format!("{base}/tln/bootstrap.json")),
        federation: vec![format!("{base}/north"), format!("{base}/south")],
        resolver: Some(
            resolver(&base)
                .ok_or_else(|| CommandError::Failed("cannot make a key for the resolver".into()))?,
        ),
        ..Flags::default()
    };
    serve::run(flags, |server| tour(server, &base)).await
}

/// The anchor of the sample chain, and a resolver for it with a new key.
fn resolver(base: &str) -> Option<(EntityId, ResolverSettings)> {
    let [anchor, ..] = samples::CHAIN;
    let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).ok()?;
    let der = PrivateKeyDer::Pkcs8(pair.to_pkcs8v1().ok()?.as_ref().to_vec().into());
    let key = PrivateKey::File {
        path: "the demo's key".into(),
        der: Arc::new(der),
    };
    let settings = ResolverSettings::new("https://gateway.example/resolver".parse().ok()?, key);
    Some((format!("{base}/{anchor}").parse().ok()?, settings))
}

fn port_or_any(port: u16) -> Address {
    let is_free = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    let port = if is_free { port } else { 0 };
    Address(SocketAddr::from((Ipv4Addr::LOCALHOST, port)))
}

fn tour(server: &Server, base: &str) -> String {
    let [anchor, _, leaf] = samples::CHAIN;
    let proxy = format!("http://{}", server.address());
    let entity = format!("{proxy}/mdq/entities/https%3A%2F%2Fidp.example.org%2Fidp");
    let tag = Representation::made(samples::entity(), "application/samlmetadata+xml").etag(false);
    let tag = tag.to_str().unwrap_or_default();
    format!(
        "
Try these in another terminal. Cache-Status says what the cache did, and each
request that reaches a sample upstream is logged below. Ctrl-C stops the demo.

  # A miss, then a hit, then a 304
  curl -i {entity}
  curl -i {entity}
  curl -i -H 'If-None-Match: {tag}' {entity}

  # A 404, then the same from the negative cache
  curl -i {proxy}/mdq/entities/unknown
  curl -i {proxy}/mdq/entities/unknown

  # A discovery service's search for IdPs, by name and by e-mail address
  curl -i '{proxy}/mdq/entities/?q=univ'
  curl -i '{proxy}/mdq/entities/?q=ada@north.example'

  # A lookup, routed to its node by the bootstrap table
  curl -i {proxy}/iiidap/identifier/86.100.7/pump-42

  # Two anchors' pages as one sorted listing, and its second page
  curl -i '{proxy}/federation/list_extended?limit=4'
  curl -i '{proxy}/federation/list_extended?limit=4&from_entity_id=https://elm.example'

  # A leaf's trust chain and resolved metadata as a signed JWT, and the whole tree
  curl '{proxy}/resolver/resolve?sub={base}/{leaf}&trust_anchor={base}/{anchor}'
  curl '{proxy}/resolver/collection'

"
    )
}
