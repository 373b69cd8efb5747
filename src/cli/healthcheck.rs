//! `metagate healthcheck`: one request to a running proxy.

use http::HeaderValue;
use url::Url;

use super::CommandError;
use crate::{
    base_url::http_url,
    clock::Clock,
    upstream::{Failure, Network, Request, Target, Upstream},
};

#[derive(clap::Args)]
pub struct Options {
    /// /healthz or /readyz, on the main or the admin listener
    #[arg(env = "METAGATE_HEALTHCHECK_URL", default_value = "http://127.0.0.1:8080/healthz", value_parser = http_url)]
    url: Url,
}

pub(super) async fn run(options: Options) -> Result<(), CommandError> {
    let proxy = Upstream::configured(
        &Network::new(Clock::default(), Default::default()),
        Default::default(),
        options.url,
        [],
    );
    let failure = match proxy
        .first()
        .send(&Request::get(
            Target::Below(String::new()),
            HeaderValue::from_static("*/*"),
        ))
        .await
    {
        Ok(response) if response.status.is_success() => return Ok(()),
        Ok(response) => Failure::from_status(response).of(proxy.name()),
        Err(failure) => failure,
    };
    Err(CommandError::Failed(failure.to_string()))
}
