//! The line that `log.access` writes for each request.

use std::{net::IpAddr, time::Duration};

use http::request::Parts;

use crate::reply::Reply;

/// What is known of a request once it is answered. Fields without a value are left out of the line.
pub struct AccessLine<'a> {
    pub head: &'a Parts,
    pub client: IpAddr,
    /// The user name or the certificate's subject that opened the mount.
    pub user: Option<&'a str>,
    pub request_id: Option<&'a str>,
    pub mount: &'a str,
    /// The upstream whose document, or whose failure, is the answer.
    pub upstream: Option<&'a str>,
    /// Why the request was refused or failed.
    pub reason: Option<&'a str>,
    pub took: Duration,
}

impl AccessLine<'_> {
    pub fn write(&self, reply: &Reply) {
        tracing::info!(
            target: "access",
            client = %self.client,
            user = self.user,
            request_id = self.request_id,
            method = self.head.method.as_str(),
            mount = self.mount,
            path = self.head.uri.path_and_query().map(|target| target.as_str()),
            status = reply.response.status().as_u16(),
            cache = reply.outcome.label(),
            upstream = self.upstream,
            reason = self.reason,
            bytes = reply.response.body().len(),
            micros = u64::try_from(self.took.as_micros()).unwrap_or(u64::MAX),
            "request"
        );
    }
}
