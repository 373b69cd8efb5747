//! One Second-Level Node, and the questions that it is asked.

use std::sync::Arc;

use http::HeaderValue;

use super::{
    changes,
    identifier::{Identifier, Name},
    message::{MEDIA_TYPE, Members, Object, Parsed},
};
use crate::{
    cache::{
        Answer, Bounds, Cache, Checked, Fetch, FormerKey, Key, Namespace, Origin, Source, Wait,
        Watcher,
    },
    digest::Fingerprint,
    upstream::{Failure, Mirror, Purpose, Request, Target, Upstream},
};

/// The kinds of request, as the keys in the stores name them.
const IDENTIFIERS: &str = "iiidap identifier";
const NAMES: &str = "iiidap name";
const SEARCHES: &str = "iiidap search";

/// What a node can be asked.
pub enum Question<'a> {
    Identifier(&'a Identifier<'a>),
    Name(&'a Name),
    Search(&'a Name),
    Help,
}

impl Question<'_> {
    /// Its path below a node's base URL.
    fn path(&self) -> String {
        match self {
            Self::Identifier(identifier) => identifier.path(),
            Self::Name(name) => name.lookup_path(),
            Self::Search(pattern) => pattern.search_path(),
            Self::Help => "help".into(),
        }
    }

    fn kind(&self) -> &'static str {
        match self {
            Self::Identifier(_) | Self::Help => IDENTIFIERS,
            Self::Name(_) => NAMES,
            Self::Search(_) => SEARCHES,
        }
    }

    fn purpose(&self) -> Purpose {
        match self {
            Self::Identifier(_) | Self::Help => Purpose::Lookup,
            Self::Name(_) => Purpose::Name,
            Self::Search(_) => Purpose::Search,
        }
    }
}

/// A Second-Level Node, with the cache's namespace for each kind of question.
#[derive(Clone)]
pub struct Node {
    upstream: Arc<Upstream>,
    /// Made from the node's URLs, so a prefix that moves leaves the old node's answers behind.
    identifiers: Namespace<Object>,
    names: Namespace<Object>,
    searches: Namespace<Object>,
    /// Whether a client's `Authorization` is passed on to it.
    pub takes_authorization: bool,
}

impl Node {
    pub fn new(upstream: Arc<Upstream>) -> Self {
        let takes_authorization = upstream
            .mirrors()
            .any(|mirror| mirror.settings().forward_authorization);
        Self {
            identifiers: namespace(&upstream, IDENTIFIERS),
            names: namespace(&upstream, NAMES),
            searches: namespace(&upstream, SEARCHES),
            takes_authorization,
            upstream,
        }
    }

    pub fn name(&self) -> &str {
        self.upstream.name()
    }

    /// The names of its mirrors, in the order in which they are tried.
    pub fn servers(&self) -> impl Iterator<Item = &str> {
        self.upstream.mirrors().map(Mirror::name)
    }

    /// A server is the same node under any list of mirrors.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.servers()
            .any(|server| other.servers().any(|theirs| theirs == server))
    }

    fn key(&self, question: &Question<'_>) -> Key<Object> {
        match question {
            Question::Identifier(identifier) => self.identifiers.key(identifier.subject()),
            Question::Name(name) => self.names.key(name.subject),
            Question::Search(pattern) => self.searches.key(pattern.subject),
            Question::Help => self.identifiers.key(Default::default()),
        }
    }

    pub async fn ask(
        &self,
        cache: &Arc<Cache>,
        question: &Question<'_>,
    ) -> Result<Answer<Object>, Failure> {
        let key = self.key(question);
        let answer = cache
            .get(&key, Wait::Fully, || self.fetch(cache, question, None))
            .await?;
        match answer.reason() {
            Some(refusal) if !refusal.is_absence() => {
                Err(Failure::from(refusal.clone()).of(self.name()))
            }
            _ => Ok(answer),
        }
    }

    /// The answer may differ by caller, so it neither reads nor fills the cache.
    pub async fn ask_on_behalf(
        &self,
        cache: &Cache,
        question: &Question<'_>,
        authorization: &HeaderValue,
    ) -> Result<Answer<Object>, Failure> {
        self.fetch(cache, question, Some(authorization.clone()))
            .load(None)
            .await
            .map(Answer::uncached)
    }

    /// Whether asking would need no request, or one that is already under way.
    pub fn has_answered(&self, cache: &Cache, question: &Question<'_>) -> bool {
        cache.is_fresh_or_coming::<Object>(&self.key(question))
    }

    /// Whether it refused the question when it was last asked, and would now be asked again.
    pub fn has_lapsed_refusal(&self, cache: &Cache, question: &Question<'_>) -> bool {
        let entry = cache.peek::<Object>(&self.key(question));
        let reason = entry
            .as_ref()
            .and_then(|entry| entry.validators.reason.as_ref());
        reason.is_some_and(|reason| !reason.is_absence()) && !self.has_answered(cache, question)
    }

    pub fn fetch(
        &self,
        cache: &Cache,
        question: &Question<'_>,
        on_behalf_of: Option<HeaderValue>,
    ) -> Fetch<Parsed> {
        let accept = HeaderValue::from_static("application/iiidap+json, application/json;q=0.9");
        let is_search = matches!(question, Question::Search(_));
        let request = Request {
            is_custom: is_search || on_behalf_of.is_some(),
            on_behalf_of,
            purpose: question.purpose(),
            ..Request::get(Target::Below(question.path()), accept)
        };
        let routed_by = match question {
            Question::Identifier(identifier) => Some(identifier.prefix().into()),
            _ => None,
        };
        let nesting = cache.network.limits.nesting;
        let origin = Origin::Upstream(Arc::clone(&self.upstream));
        let former_key = FormerKey::iiidap(&origin, question.kind());
        let fetch = Fetch::new(&cache.network, origin, request, move |payload, _| {
            let members = Members::read(&payload.body, nesting)?;
            members.check(is_search, nesting)?;
            let parsed = Parsed {
                other_prefix: members
                    .prefix()
                    .filter(|prefix| Some(prefix) != routed_by.as_ref()),
            };
            Ok(Some(Checked {
                parsed,
                bounds: Bounds::NONE,
                content_type: HeaderValue::from_static(MEDIA_TYPE),
            }))
        });
        let fetch = fetch.formerly(former_key);
        // These go to every node, so one that refuses them would be asked on each client's repeat.
        match question {
            Question::Name(_) | Question::Search(_) => fetch.remembering_refusals(),
            Question::Identifier(_) => fetch.on_change(Watcher::new(
                &cache.changes,
                self.name().into(),
                changes::of_object,
            )),
            Question::Help => fetch,
        }
    }
}

fn namespace(upstream: &Arc<Upstream>, kind: &str) -> Namespace<Object> {
    Namespace::of(
        &Origin::Upstream(Arc::clone(upstream)),
        Fingerprint::new(kind),
    )
}
