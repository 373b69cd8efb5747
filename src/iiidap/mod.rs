//! IIIDAP: lookups routed by a Top-Level Node's bootstrap table, and name searches over all nodes.
//!
//! The [`Table`] is a resident cache entry. From each version of it and the operator's own routes,
//! the [`Planner`] makes a [`Directory`] of nodes. A lookup by identifier asks the one node that the
//! directory names for the prefix. A name belongs to no prefix, so it goes to every node: the first
//! that has it wins a lookup, and the results of a search are merged. Each node's answer is a cache
//! entry of its own.

mod bootstrap;
mod changes;
mod directory;
mod explain;
mod fan_out;
mod identifier;
mod lookup;
mod merge;
mod message;
mod node;
mod planner;
mod probe;
mod refusal;
mod search;
mod table;

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use self::{
    directory::Directory,
    identifier::{Identifier, Name},
    message::MEDIA_TYPE,
    planner::Planner,
    search::Searches,
    table::Table,
};
use crate::{
    base_url::BaseUrl,
    cache::{Answer, Cache, Document, Fetch, Memo, Memoized, Resident, Subject, Value},
    config::{ConfigError, IiidapMount, UpstreamSettings},
    digest::Digest,
    reply::{Call, Precedence, Problem, Reply, Representation, Validity},
    report::{Concern, Holding, Survey, Trouble},
    upstream::{Cause, Failure},
};

/// The lifetime of answers that are made from the configuration alone.
const OWN_LIFETIME: Duration = Duration::from_mins(5);

/// One `[[iiidap]]` mount.
pub struct Iiidap {
    cache: Arc<Cache>,
    table: Option<Resident<Fetch<Table>>>,
    /// How long a lookup that the operator's routes cover waits for the first table.
    table_wait: Duration,
    planner: Arc<Planner>,
    directory: Memo<Directory>,
    searches: Searches,
    public_url: Option<BaseUrl>,
    path: String,
    help: Representation,
}

/// The routes for one request.
struct Routing {
    directory: Memoized<Directory>,
    /// How long these routes hold.
    validity: Validity,
    /// Set if there should be a table and is none. The directory then has only the operator's routes.
    no_table: Option<Failure>,
}

impl Iiidap {
    pub fn new(
        config: &IiidapMount,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let defaults = &UpstreamSettings {
            guards_documents: true,
            ..defaults.clone()
        };
        Ok(Self {
            cache: Arc::clone(cache),
            table: config
                .bootstrap
                .as_ref()
                .map(|location| bootstrap::resident(location, config, defaults, cache)),
            table_wait: config.tln.over(defaults).lifetimes.slow_wait,
            planner: Arc::new(Planner::new(config, defaults, &cache.network)?),
            directory: Memo::default(),
            searches: Searches::new(config, cache),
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

    /// The routes in force. `prefix` is that of the lookup which needs them, if it is one.
    async fn routing(&self, prefix: Option<&str>) -> Result<Routing, Failure> {
        let answer = match &self.table {
            Some(table) => self.await_table(table, prefix).await.map(Some),
            None => Ok(None),
        };
        if let Ok(Some(answer)) = &answer {
            return Ok(Routing {
                directory: self.plan(Some(answer.required()?)).await?,
                validity: answer.validity(),
                no_table: None,
            });
        }
        Ok(Routing {
            directory: self.plan(None).await?,
            validity: Validity::local(self.cache.now(), OWN_LIFETIME),
            no_table: answer.err().map(no_table),
        })
    }

    /// A Top-Level Node that hangs must not hold up the operator's own routes.
    async fn await_table(
        &self,
        table: &Resident<Fetch<Table>>,
        prefix: Option<&str>,
    ) -> Result<Answer<Document<Table>>, Failure> {
        if prefix.is_some_and(|prefix| self.planner.covers(prefix)) && table.peek().is_none() {
            let loading = Box::pin(timeout(self.table_wait, table.get())).await;
            return loading.map_err(|_| Failure::new(Cause::Slow, "it is slow to answer"))?;
        }
        table.get().await
    }

    /// Starts a pass over the nodes. A missing table counts as an upstream that was passed over,
    /// because it may name a node that has the answer.
    fn precedence<'a>(&self, call: &Call<'a>, no_table: Option<Failure>) -> Precedence<'a> {
        let mut precedence = Precedence::new(call);
        if let (Some(failure), Some(table)) = (no_table, &self.table) {
            precedence.pass_over(&table.source().origin().name(), failure);
        }
        precedence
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
            move |_: Option<&Directory>| Ok(planner.plan(table.as_deref()))
        });
        Ok(planned.await?)
    }

    /// The table with this mount as every base URL, for clients that bootstrap themselves.
    async fn rewritten_table(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        let base = self.own_url(call)?;
        let routing = self.routing(None).await?;
        if let Some(failure) = routing.no_table {
            return Err(failure.into());
        }
        let table = routing.directory.value()?.as_table(&base);
        let table = Representation::made(table, "application/json");
        Ok(call.found(&table, routing.validity, None).await)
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

    pub fn survey(&self, survey: &mut Survey) {
        if let Some(table) = &self.table
            && let Some(document) = table.last_known()
            && let Some(first) = document.parsed.skipped.reasons.first()
        {
            let name = table.source().origin().name();
            let count = document.parsed.skipped.count;
            let cause = format!("bad values in the table: {count}; the first is {first}");
            let remedy =
                "ask the table's publisher to correct them; metagate check --probe lists them";
            let concern = Concern::warning(Trouble::EntitiesLeftOut, name, cause, remedy);
            survey.concerns.push(concern.logged_already());
        }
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

/// Whatever the Top-Level Node did, clients are told with a 503 to try again.
fn no_table(failure: Failure) -> Failure {
    let failure = failure.of("no bootstrap table yet");
    match failure.cause {
        Cause::Withheld(_) => failure,
        _ => Failure::busy(failure),
    }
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
