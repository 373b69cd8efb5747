//! `discovery = true`: JSON for discovery services, made from the verified and selected XML.
//!
//! A [`Question`] is a request that discovery answers. One entity is looked up as in any other
//! type, and described in `formats`. Lists and searches come from an `Index` of the mount's merge,
//! which is built once per change. [`crate::search`] finds its rows.

mod formats;
mod index;

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwapOption;
use http::{HeaderValue, header};
use tokio::time::sleep;

use self::index::{Index, List, one_row};
pub use self::{formats::title_of, index::terms_of};
use super::KEEP_MADE;
use crate::{
    cache::{Cache, Computed, Keep, Memo, Memoized, Subject},
    digest::Fingerprint,
    mdq::{
        Mdq,
        choose::{Merge, Resolved},
        request::{JSON, Wanted, prefers_json, transformed},
    },
    reply::{Call, Problem, Reply, Representation, Validity, negotiate::media_quality},
    report::{Concern, Holding, HoldingState, Stake, Trouble},
    upstream::Failure,
    work::Aborted,
};

/// How often the index is compared with its inputs.
const TICK: Duration = Duration::from_secs(1);

/// The pause instead while an upstream's `entities` fails or must not be cached.
const LONG_PAUSE: Duration = Duration::from_secs(60);

/// What a mount keeps for discovery.
pub struct Discovery {
    rows: Computed<Representation>,
    index: Memo<Index>,
    feed: Memo<List>,
    /// Why the mount's entities could not be had the last time, if they could not.
    failure: ArcSwapOption<Failure>,
}

/// A request that is answered with the JSON of discovery.
pub enum Question<'a> {
    /// `discofeed`.
    Feed,
    /// `entities`, with the text to search for. It may be empty.
    Search(String),
    /// `entities/{sha1}HEX.json`.
    Hashed(Subject),
    /// Any other lookup that prefers JSON.
    Lookup(&'a Wanted<'a>),
}

impl<'a> Question<'a> {
    /// `wanted` is what the path means in MDQ, if anything.
    pub fn read(call: &Call<'_>, wanted: Option<&'a Wanted<'a>>) -> Option<Self> {
        let headers = &call.head.headers;
        match wanted {
            None => (call.path.trim_matches('/') == "discofeed").then_some(Self::Feed),
            Some(Wanted::All) => match search_text(call) {
                Some(text) if media_quality(headers, JSON) > 0 => Some(Self::Search(text)),
                _ => prefers_json(headers).then(|| Self::Search(String::new())),
            },
            Some(wanted @ Wanted::Name(name, _)) => {
                let hash = name.bytes().strip_suffix(b".json").and_then(transformed);
                hash.map(Self::Hashed)
                    .or_else(|| prefers_json(headers).then_some(Self::Lookup(wanted)))
            }
            Some(wanted) => prefers_json(headers).then_some(Self::Lookup(wanted)),
        }
    }
}

impl Mdq {
    /// None if the `question` names a collection, which has no JSON form.
    pub(in crate::mdq) async fn discover(
        &self,
        discovery: &Discovery,
        call: &Call<'_>,
        question: Question<'_>,
    ) -> Result<Option<Reply>, Problem> {
        let reply = match question {
            Question::Feed => Some(self.disco_feed(discovery, call).await?),
            Question::Search(text) => Some(self.search_idps(discovery, call, &text).await?),
            Question::Hashed(hash) => self.row(discovery, call, &Wanted::Hash(hash)).await?,
            Question::Lookup(wanted) => self.row(discovery, call, wanted).await?,
        };
        let nosniff = HeaderValue::from_static("nosniff");
        Ok(reply.map(|reply| reply.with(header::X_CONTENT_TYPE_OPTIONS, nosniff)))
    }

    /// Builds the index whenever its inputs change, so that no user waits for it. It never returns.
    pub(in crate::mdq) async fn keep_indexed(&self, discovery: &Discovery) {
        loop {
            let is_fresh = match self.index(discovery).await {
                Ok((_, validity)) => validity.fresh_until > validity.born,
                Err(_) => false,
            };
            sleep(if is_fresh { TICK } else { LONG_PAUSE }).await;
        }
    }

    async fn search_idps(
        &self,
        discovery: &Discovery,
        call: &Call<'_>,
        text: &str,
    ) -> Result<Reply, Failure> {
        let (index, validity) = self.index(discovery).await?;
        let index = index.value()?;
        // Results are not kept: clients choose the queries, and must not evict documents with them.
        Ok(match text.trim() {
            "" => call.found(&index.list.json, validity, None).await,
            text => call.found(&index.search(text), validity, None).await,
        })
    }

    /// What lists and searches are made from. A failure is remembered for the status page.
    async fn merge_for(&self, discovery: &Discovery) -> Result<Merge, Failure> {
        let result = self.merge_to_choose_from().await;
        let failure = result.as_ref().err();
        // Every search passes here, so a healthy mount writes nothing.
        if failure.is_some() || discovery.failure.load().is_some() {
            discovery.failure.store(failure.cloned().map(Arc::new));
        }
        result
    }

    async fn index(&self, discovery: &Discovery) -> Result<(Memoized<Index>, Validity), Failure> {
        let merge = self.merge_for(discovery).await?;
        let validity = merge.validity();
        let inputs = merge.fingerprint("index").finish();
        let job = move |previous: Option<&Index>| Index::build(&merge.choose(), previous);
        Ok((discovery.index.get(&inputs, || job).await?, validity))
    }

    async fn disco_feed(&self, discovery: &Discovery, call: &Call<'_>) -> Result<Reply, Failure> {
        let merge = self.merge_for(discovery).await?;
        let validity = merge.validity();
        let inputs = merge.fingerprint("discofeed").finish();
        let job = move |previous: Option<&List>| List::disco_feed(&merge.choose(), previous);
        let feed = discovery.feed.get(&inputs, || job).await?;
        Ok(call.found(&feed.value()?.json, validity, None).await)
    }

    async fn row(
        &self,
        discovery: &Discovery,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
    ) -> Result<Option<Reply>, Problem> {
        if matches!(wanted, Wanted::Path(_)) || self.collection_named(wanted).is_some() {
            return Ok(None);
        }
        let Resolved::Entity(found, validity) = self.resolve(call, wanted).await? else {
            return Ok(None);
        };
        let document = found.answer.required()?;
        let position = found.position;
        let inputs = Fingerprint::new("row").with(found.member()?.digest());
        let build = || {
            let document = Arc::clone(document);
            async move {
                let member = document.parsed.member(position).ok_or(Aborted)?;
                Ok((one_row(member)?, Keep::For(KEEP_MADE)))
            }
        };
        let row = discovery.rows.get_or_build(inputs, build).await?.value;
        Ok(Some(call.found(&row, found.bound(validity)?, None).await))
    }
}

impl Discovery {
    pub fn new(cache: &Cache) -> Self {
        Self {
            rows: Computed::new(cache),
            index: Memo::default(),
            feed: Memo::default(),
            failure: ArcSwapOption::empty(),
        }
    }

    pub fn concern(&self) -> Option<Concern> {
        let failure = self.failure.load_full()?;
        let cause = format!("its lists and searches fail: {failure}");
        let remedy =
            "run metagate check --probe with this configuration, which says what to correct";
        Some(Concern::warning(
            Trouble::LoadFailing,
            "discovery",
            cause,
            remedy,
        ))
    }

    /// None until the index has been built.
    pub fn holding(&self) -> Option<Holding> {
        let index = self.index.peek();
        let index = index.value().ok()?;
        Some(Holding {
            kind: "index",
            upstream: String::new(),
            state: HoldingState::Fresh,
            items: index.len(),
            bytes: index.weight(),
            age_seconds: None,
            last_error: None,
            crawl_progress: None,
            held_back: None,
            stake: Stake::Own,
            usable_until: None,
        })
    }
}

/// pyFF and thiss-mdq take `query` for `q`.
fn search_text(call: &Call<'_>) -> Option<String> {
    let mut pairs = form_urlencoded::parse(call.query().as_bytes());
    let (_, text) = pairs.find(|(name, _)| name == "q" || name == "query")?;
    Some(text.into_owned())
}
