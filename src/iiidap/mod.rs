//! IIIDAP: lookups routed by a Top-Level Node's bootstrap table, and name searches over all nodes.
//!
//! The [`Table`] is a resident cache entry. From each version of it and the operator's own routes,
//! the [`Planner`] makes a [`Directory`] of nodes. A lookup by identifier asks the one node that the
//! directory names for the prefix. A name belongs to no prefix, so it goes to every node: the first
//! that has it wins a lookup, and the results of a search are merged. Each node's answer is a cache
//! entry of its own.

mod directory;
mod fan_out;
mod identifier;
mod lookup;
mod merge;
mod message;
mod node;
mod probe;
mod search;
mod table;

use std::{sync::Arc, time::Duration};

use http::StatusCode;

use self::{
    directory::{Directory, Planner},
    identifier::{Identifier, Name},
    message::MEDIA_TYPE,
    search::Searches,
    table::Table,
};
use crate::{
    base_url::BaseUrl,
    cache::{Answer, Cache, Document, Fetch, Memo, Memoized, Resident, Subject, Value},
    config::{ConfigError, IiidapMount, UpstreamSettings},
    digest::Digest,
    reply::{Call, Problem, Reply, Representation, Validity},
    report::Holding,
    upstream::Failure,
};

/// The lifetime of answers that are made from the configuration alone.
const OWN_LIFETIME: Duration = Duration::from_mins(5);

/// One `[[iiidap]]` mount.
pub struct Iiidap {
    cache: Arc<Cache>,
    table: Option<Resident<Fetch<Table>>>,
    planner: Arc<Planner>,
    directory: Memo<Directory>,
    searches: Searches,
    public_url: Option<BaseUrl>,
    path: String,
    help: Representation,
}

impl Iiidap {
    pub fn new(
        config: &IiidapMount,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        Ok(Self {
            cache: Arc::clone(cache),
            table: config
                .bootstrap
                .as_ref()
                .map(|location| table::resident(location, config, defaults, cache)),
            planner: Arc::new(Planner::new(config, defaults, &cache.network)?),
            directory: Memo::default(),
            searches: Searches::new(config, &cache.network.clock),
            public_url: config.public_url.clone(),
            path: config.point().path.into(),
            help: Representation::made(message::help(), MEDIA_TYPE),
        })
    }

    pub async fn handle(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        call.require_get()?;
        let path = call.path.trim_start_matches('/');
        let reply = match path.split_once('/').unwrap_or((path, "")) {
            ("identifier", identifier) => self.lookup(call, Identifier::parse(identifier)?).await?,
            ("name", name) => Box::pin(self.find_name(call, Name::from_path(name)?)).await?,
            ("names", "") => Box::pin(self.search(call, Name::from_query(call.query())?)).await?,
            ("bootstrap.json", "") => Box::pin(self.rewritten_table(call)).await?,
            ("help", "") => {
                call.found(&self.help, Validity::local(call.now(), OWN_LIFETIME), None)
                    .await
            }
            _ => {
                return Err(Problem::bad_request(
                    "expected identifier/…, name/…, names?name=… or help",
                ));
            }
        };
        Ok(call.open_to_browsers(reply))
    }

    pub fn refuse(call: &Call<'_>, problem: Problem) -> Reply {
        let body = message::error(&problem);
        call.open_to_browsers(call.refuse(problem, MEDIA_TYPE, body))
    }

    /// The routes in force, and the validity of the table that they come from.
    async fn directory(&self) -> Result<(Memoized<Directory>, Validity), Problem> {
        let Some(table) = &self.table else {
            let validity = Validity::local(self.cache.now(), OWN_LIFETIME);
            return Ok((self.plan(None).await?, validity));
        };
        let answer = table.get().await.map_err(no_table)?;
        let table = answer.required().map_err(no_table)?;
        Ok((self.plan(Some(table)).await?, answer.validity()))
    }

    /// The directory for `table`. It is made once for each version.
    async fn plan(
        &self,
        table: Option<&Arc<Document<Table>>>,
    ) -> Result<Memoized<Directory>, Failure> {
        let version = table.map_or(&Digest::NONE, |table| table.digest());
        let planned = self.directory.get(version, || {
            let planner = Arc::clone(&self.planner);
            let table = table.cloned();
            move || Ok(planner.plan(table.as_deref()))
        });
        Ok(planned.await?)
    }

    /// The table with this mount as every base URL, for clients that bootstrap themselves.
    async fn rewritten_table(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        let base = self.own_url(call)?;
        let (directory, validity) = self.directory().await?;
        let table = Representation::made(directory.value()?.as_table(&base), "application/json");
        Ok(call.found(&table, validity, None).await)
    }

    /// The URL at which the client reaches this mount.
    fn own_url(&self, call: &Call<'_>) -> Result<BaseUrl, Problem> {
        if let Some(url) = &self.public_url {
            return Ok(url.clone());
        }
        let scheme = if call.secure { "https" } else { "http" };
        let authority = call
            .authority()
            .ok_or_else(|| Problem::bad_request("the request has no valid Host"))?;
        let url = format!("{scheme}://{authority}{}", self.path);
        url.parse().map_err(Problem::bad_request)
    }

    pub async fn keep_fresh(&self) {
        if let Some(table) = &self.table {
            table.keep_fresh("bootstrap table").await;
        }
        // Plans the routes of a new table now, and not when a client waits.
        let table = self.table.as_ref().and_then(Resident::peek);
        let _ = self.plan(table.as_ref().and_then(Answer::value)).await;
    }

    pub fn holdings(&self) -> Vec<Holding> {
        let Some(table) = &self.table else {
            return Vec::new();
        };
        let name = table.source().origin().name();
        vec![table.report("bootstrap table", &name, |table| {
            table.parsed.services.len()
        })]
    }

    /// The TLN, and the nodes that the operator routes to.
    pub fn origins(&self) -> Vec<String> {
        self.names(Some(&self.planner.plan(None)))
    }

    /// The TLN, and the nodes that are known so far.
    pub fn upstreams(&self) -> Vec<String> {
        self.names(self.directory.peek().value().ok())
    }

    fn names(&self, directory: Option<&Directory>) -> Vec<String> {
        let nodes = directory
            .into_iter()
            .flat_map(Directory::nodes)
            .map(|node| node.name().into());
        self.table
            .iter()
            .map(|table| table.source().origin().name())
            .chain(nodes)
            .collect()
    }

    /// What the cache files an identifier or a name under.
    pub fn subjects(text: &str) -> Vec<Subject> {
        let identifier = Identifier::new(text.into()).map(|identifier| identifier.subject());
        [identifier, Name::new(text).map(|name| name.subject)]
            .into_iter()
            .flatten()
            .collect()
    }
}

fn no_table(failure: Failure) -> Problem {
    Problem::from(failure.of("no bootstrap table yet")).with_status(StatusCode::SERVICE_UNAVAILABLE)
}

/// For the fuzzer: no table or request may cause a panic.
#[cfg(fuzzing)]
pub fn exercise(input: &[u8]) {
    let _ = Table::read(input, 128);
    let _ = message::Members::read(input, 128).map(|members| members.notices());
    let text = String::from_utf8_lossy(input);
    let _ = Identifier::parse(&text).map(|identifier| identifier.subject());
    let _ = Name::from_path(&text);
    let _ = Name::from_query(&text);
}
