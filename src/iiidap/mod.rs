//! IIIDAP: lookups routed by a Top-Level Node's bootstrap table, and name searches over all nodes.

mod directory;
mod identifier;
mod message;
mod node;
mod probe;
mod search;
mod table;

use std::{sync::Arc, time::Duration};

use http::{HeaderValue, StatusCode, header};

use self::{
    directory::{Directory, Planner},
    identifier::{Identifier, Name},
    message::MEDIA_TYPE,
    node::Question,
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
    upstream::{Cause, Failure, retry_after},
};

/// For what is made from the configuration alone.
const OWN_LIFETIME: Duration = Duration::from_mins(5);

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
                .map(|location| table::hold(location, config, defaults, cache)),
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
        Ok(open_to_browsers(call, reply))
    }

    pub fn refuse(call: &Call<'_>, problem: Problem) -> Reply {
        let body = message::error(&problem);
        open_to_browsers(call, call.refuse(problem, MEDIA_TYPE, body))
    }

    /// The routes in force, and the validity of the table that they come from.
    async fn directory(&self) -> Result<(Memoized<Directory>, Validity), Problem> {
        let no_table = |failure: Failure| {
            Problem::from(failure.of("no bootstrap table yet"))
                .with_status(StatusCode::SERVICE_UNAVAILABLE)
        };
        let answer = match &self.table {
            Some(table) => Some(table.get().await.map_err(no_table)?),
            None => None,
        };
        let table = answer
            .as_ref()
            .map(|answer| answer.required())
            .transpose()
            .map_err(no_table)?;
        let directory = self.plan(table).await?;
        let validity = answer.as_ref().map_or_else(
            || Validity::local(self.cache.now(), OWN_LIFETIME),
            |answer| answer.validity(),
        );
        Ok((directory, validity))
    }

    async fn plan(
        &self,
        table: Option<&Arc<Document<Table>>>,
    ) -> Result<Memoized<Directory>, Failure> {
        let prepare = || {
            let (planner, table) = (Arc::clone(&self.planner), table.cloned());
            move || Ok(planner.plan(table.as_deref()))
        };
        Ok(self
            .directory
            .get(table.map_or(&Digest::NONE, |table| table.digest()), prepare)
            .await?)
    }

    async fn lookup(&self, call: &Call<'_>, identifier: Identifier<'_>) -> Result<Reply, Problem> {
        let (directory, table_validity) = self.directory().await?;
        let directory = directory.value()?;
        let Some(node) = directory.route(identifier.prefix()) else {
            return Err(Problem::absent(
                "the bootstrap table has no route for this prefix",
                table_validity,
            ));
        };
        let question = Question::Identifier(&identifier);
        let answer = match call
            .head
            .headers
            .get(header::AUTHORIZATION)
            .filter(|_| node.takes_authorization)
        {
            Some(authorization) => {
                Box::pin(node.ask_on_behalf(&self.cache, &question, authorization)).await
            }
            None => node.ask(&self.cache, &question).await,
        };
        let answer = answer.map_err(|failure| relay(call, failure))?;
        let vary = |reply: Reply| match node.takes_authorization {
            true => reply.with(
                header::VARY,
                HeaderValue::from_static("Accept-Encoding, Authorization"),
            ),
            false => reply,
        };
        let Some(document) = answer.value() else {
            return Ok(vary(Self::refuse(
                call,
                Problem::absent("the node does not know this identifier", answer.validity()),
            )));
        };
        if !directory.lets_speak(node, document.parsed.other_prefix.as_deref()) {
            return Err(Failure::invalid(
                "it answered with an identifier that belongs to another node",
            )
            .of(node.name())
            .into());
        }
        Ok(vary(call.found(document, answer.validity(), None).await))
    }

    /// The table with this mount as every base URL, for clients that bootstrap themselves.
    async fn rewritten_table(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        let base = match &self.public_url {
            Some(base) => base.clone(),
            None => {
                let scheme = if call.secure { "https" } else { "http" };
                let authority = call
                    .authority()
                    .ok_or_else(|| Problem::bad_request("the request has no valid Host"))?;
                format!("{scheme}://{authority}{}", self.path)
                    .parse()
                    .map_err(Problem::bad_request)?
            }
        };
        let (directory, validity) = self.directory().await?;
        let table = Representation::made(directory.value()?.as_table(&base), "application/json");
        Ok(call.found(&table, validity, None).await)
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
        let report = |table: &Resident<Fetch<Table>>| {
            table.report(
                "bootstrap table",
                &table.source().origin().name(),
                |table| table.parsed.services.len(),
            )
        };
        self.table.iter().map(report).collect()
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

fn open_to_browsers(call: &Call<'_>, reply: Reply) -> Reply {
    if call.private {
        reply
    } else {
        reply.with(
            header::ACCESS_CONTROL_ALLOW_ORIGIN,
            HeaderValue::from_static("*"),
        )
    }
}

/// A node's refusal of a routed lookup is meant for the client. Any other failure is a 5xx.
fn relay(call: &Call<'_>, failure: Failure) -> Problem {
    let Cause::Status(response) = failure.cause.clone() else {
        return failure.into();
    };
    if !matches!(response.status.as_u16(), 400 | 401 | 403 | 422 | 429) {
        return failure.into();
    }
    let mut problem = Problem::from(failure).with_status(response.status);
    if let Some(description) = message::description(&response.body) {
        problem.description = description.into();
    }
    if let Some(wait) = retry_after(&response.headers, call.now()) {
        problem = problem.retry_after(wait);
    }
    let challenges = response
        .headers
        .get_all(header::WWW_AUTHENTICATE)
        .into_iter()
        .cloned();
    challenges.fold(problem, |problem, challenge| {
        problem.with(header::WWW_AUTHENTICATE, challenge)
    })
}

/// For the fuzzer: no table or request may cause a panic.
#[cfg(fuzzing)]
pub fn exercise(input: &[u8]) {
    let _ = (
        Table::read(input, 128),
        message::Members::read(input, 128).map(|members| members.notices()),
    );
    let text = String::from_utf8_lossy(input);
    let _ = (
        Identifier::parse(&text).map(|identifier| identifier.subject()),
        Name::from_path(&text),
        Name::from_query(&text),
    );
}
