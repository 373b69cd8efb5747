//! The line that `log.access` writes for each request.

use std::{net::IpAddr, time::Duration};

use http::request::Parts;

use crate::{logging, reply::Reply};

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
        let path = self.head.uri.path_and_query();
        logging::write_quickly("request", |line| {
            line.field("client", self.client);
            line.optional("user", self.user);
            line.optional("request_id", self.request_id);
            line.field("method", self.head.method.as_str());
            line.field("mount", self.mount);
            line.optional("path", path.map(|path| path.as_str()));
            line.field("status", reply.response.status().as_u16());
            line.field("cache", reply.outcome.label());
            line.optional("upstream", self.upstream);
            line.optional("reason", self.reason);
            line.field("bytes", reply.response.body().remaining());
            line.field(
                "micros",
                u64::try_from(self.took.as_micros()).unwrap_or(u64::MAX),
            );
        });
    }
}
