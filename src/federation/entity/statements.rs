//! Getting an entity's statements about its subordinates from its fetch endpoint.

use std::sync::Arc;

use super::{Entity, Need};
use crate::{
    cache::{Answer, Document, Fetch, Key, Namespace, Origin, Subject},
    digest::Fingerprint,
    federation::{
        configuration::Configuration,
        endpoints::{Endpoint, Kind},
        jws::Keys,
        readable,
        statement::{self, Expected, MEDIA_TYPE},
    },
    upstream::Failure,
};

/// What is asked of a fetch endpoint.
#[derive(Clone, Copy)]
pub struct About<'a> {
    pub subject: &'a str,
    /// The `aud` that some anchors take, and put into the statement.
    pub audience: Option<&'a str>,
}

impl<'a> About<'a> {
    pub fn subject(subject: &'a str) -> Self {
        Self {
            subject,
            audience: None,
        }
    }
}

impl Entity {
    /// Its statement about a subordinate, verified. The subject must not be the entity itself.
    pub async fn statement(
        self: &Arc<Self>,
        about: About<'_>,
    ) -> Result<Answer<Document<()>>, Failure> {
        self.with_current_keys(|configuration| async move {
            self.statement_under(&configuration, about, Need::Current)
                .await
        })
        .await
    }

    /// Its statement, verified under the keys of just this `configuration`.
    pub async fn statement_under(
        &self,
        configuration: &Configuration,
        about: About<'_>,
        need: Need,
    ) -> Result<Answer<Document<()>>, Failure> {
        let Some(endpoint) = configuration.endpoints.get(Kind::Fetch) else {
            return Err(Failure::invalid("it has no fetch endpoint").of(self.name()));
        };
        let source = || {
            let mut fetch = self.fetch_statement(endpoint, configuration, about);
            if about.audience.is_some() {
                return fetch.optional();
            }
            if let Some(configured) = self.configured() {
                fetch = fetch.formerly(
                    configured
                        .former_key
                        .statements(configuration.keys.classic_digest),
                );
            }
            match self.watcher(readable::changes) {
                Some(watcher) => fetch.on_change(watcher),
                None => fetch,
            }
        };
        self.get(&self.statement_key(configuration, about), need, source)
            .await
    }

    /// Revalidates the expired copies of its configuration and of its statement about `subordinate`, both at once.
    pub async fn revalidate_copies(&self, subordinate: Option<&str>) {
        let copy = self.cache.peek(&self.configuration_key());
        let Some(document) = copy.and_then(|copy| copy.value.clone()) else {
            return;
        };
        let statement = async {
            let about = About::subject(subordinate?);
            if !self.holds_statement(&document.parsed, about) {
                return None;
            }
            self.statement_under(&document.parsed, about, Need::Current)
                .await
                .ok()
        };
        let _ = tokio::join!(self.configuration(Need::Current), statement);
    }

    /// Drops its statement about `subject`, so that no outage brings that back.
    pub async fn withdraw_statement(&self, configuration: &Configuration, subject: &str) {
        let about = About::subject(subject);
        if let Some(endpoint) = configuration.endpoints.get(Kind::Fetch)
            && self.holds_statement(configuration, about)
        {
            let source = self.fetch_statement(endpoint, configuration, about);
            self.cache
                .withdraw(&self.statement_key(configuration, about), &source)
                .await;
        }
    }

    /// Whether memory has an answer for [`Self::statement_under`], however old.
    pub fn holds_statement(&self, configuration: &Configuration, about: About<'_>) -> bool {
        let key = self.statement_key(configuration, about);
        self.cache.peek(&key).is_some()
    }

    /// A key that the issuer withdraws takes the statements that it signed along.
    fn statement_key(&self, configuration: &Configuration, about: About<'_>) -> Key<Document<()>> {
        let keys = &configuration.keys;
        let namespace = match about.audience {
            None => self.remembered_namespace(keys),
            Some(audience) => {
                let kind = Fingerprint::new("statement for").with(audience);
                self.namespace.variant_verified_by(kind, keys.digest)
            }
        };
        namespace.key(Subject::of(about.subject))
    }

    /// The namespace of its statements without an audience. It is computed once for each set of keys.
    fn remembered_namespace(&self, keys: &Keys) -> Namespace<Document<()>> {
        if let Some((digest, namespace)) = *self.statements.read()
            && digest == keys.digest
        {
            return namespace;
        }
        let namespace = self
            .namespace
            .variant_verified_by(Fingerprint::new("statement"), keys.digest);
        *self.statements.write() = Some((keys.digest, namespace));
        namespace
    }

    fn fetch_statement(
        &self,
        endpoint: &Endpoint,
        configuration: &Configuration,
        about: About<'_>,
    ) -> Fetch<()> {
        let mut url = endpoint.url.clone();
        url.query_pairs_mut().append_pair("sub", about.subject);
        // Older drafts demand `iss`, and later ones must ignore it.
        if !endpoint.url.query_pairs().any(|(name, _)| name == "iss") {
            url.query_pairs_mut().append_pair("iss", &configuration.id);
        }
        if let Some(audience) = about.audience {
            url.query_pairs_mut().append_pair("aud", audience);
        }
        let (upstream, mut request) = self.request(endpoint, url, MEDIA_TYPE);
        request.is_custom |= about.audience.is_some();

        let issuer = configuration.clone();
        let subject = about.subject.to_owned();
        let network = &self.cache.network;
        let nesting = network.limits.nesting;
        Fetch::new(
            network,
            Origin::Upstream(upstream),
            request,
            move |payload, now| {
                let expected = Expected {
                    issuer: &issuer.id,
                    subject: &subject,
                    now,
                    nesting,
                };
                let expiry = expected.verify(statement::text(&payload.body), &issuer.keys)?;
                Ok(Some(statement::checked((), expiry)))
            },
        )
    }
}
