//! `metagate healthcheck`: one request to a running proxy.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use http::HeaderValue;
use url::Url;

use super::CommandError;
use crate::{
    base_url::http_url,
    clock::Clock,
    config::{Address, Config, ConfigError},
    upstream::{Failure, Network, Request, Target, Upstream},
};

/// The arguments of `healthcheck`.
#[derive(clap::Args)]
pub struct Options {
    /// /healthz or /readyz, on the main or the admin listener [default: /healthz at METAGATE_LISTEN, else at 127.0.0.1:8080]
    #[arg(env = "METAGATE_HEALTHCHECK_URL", value_parser = http_url)]
    url: Option<Url>,
}

pub(super) async fn run(options: Options) -> Result<(), CommandError> {
    let url = options.url.map_or_else(default_url, Ok)?;
    let network = Network::new(Clock::default(), Default::default());
    let proxy = Upstream::configured(&network, Default::default(), url, []);
    let accept = HeaderValue::from_static("*/*");
    let request = Request::get(Target::Below(String::new()), accept);
    let failure = match proxy.first().send(&request).await {
        Ok(response) if response.status.is_success() => return Ok(()),
        Ok(response) => Failure::from_status(&response).of(proxy.name()),
        Err(failure) => failure,
    };
    Err(CommandError::Failed(failure.to_string()))
}

/// Where `serve` answers `/healthz` in the same environment.
fn default_url() -> Result<Url, ConfigError> {
    const VARIABLE: &str = "METAGATE_LISTEN";
    let mut address = match std::env::var(VARIABLE).unwrap_or_default().trim() {
        "" => Config::default().listen,
        given => {
            given
                .parse::<Address>()
                .map_err(|error| ConfigError::new(VARIABLE, error))?
                .0
        }
    };
    if address.ip().is_unspecified() {
        address.set_ip(match address {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        });
    }
    http_url(&format!("http://{address}/healthz"))
        .map_err(|error| ConfigError::new(VARIABLE, error))
}
