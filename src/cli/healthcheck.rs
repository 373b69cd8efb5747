//! `metagate healthcheck`: one request to a running proxy.

use http::HeaderValue;
use url::Url;

use super::CommandError;
use crate::{
    base_url::http_url,
    clock::Clock,
    upstream::{Failure, Network, Request, Target, Upstream},
};

/// The arguments of `healthcheck`.
#[derive(clap::Args)]
pub struct Options {
    /// /healthz or /readyz, on the main or the admin listener
    #[arg(env = "METAGATE_HEALTHCHECK_URL", default_value = "http://127.0.0.1:8080/healthz", value_parser = http_url)]
    url: Url,
}

pub(super) async fn run(options: Options) -> Result<(), CommandError> {
    let network = Network::new(Clock::default(), Default::default());
    let proxy = Upstream::configured(&network, Default::default(), options.url, []);
    let accept = HeaderValue::from_static("*/*");
    let request = Request::get(Target::Below(String::new()), accept);
    let failure = match proxy.first().send(&request).await {
        Ok(response) if response.status.is_success() => return Ok(()),
        Ok(response) => Failure::from_status(&response).of(proxy.name()),
        Err(failure) => failure,
    };
    Err(CommandError::Failed(failure.to_string()))
}
