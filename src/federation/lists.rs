//! `list` and `list_extended`: choosing the crawls that a request needs, and answering from them.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use http::{HeaderName, HeaderValue, StatusCode};
use serde::Serializer;

use super::{
    Federation, JSON, Member,
    crawl::Crawl,
    listing::Listing,
    merge::Merge,
    page::{self, Job},
    query::{PageQuery, Selection},
    relay_refusal,
};
use crate::{
    cache::{Answer, Key, Namespace, Subject, Value, Wait},
    digest::Fingerprint,
    reply::{Call, Problem, Reply, Representation, Validity},
    upstream::Failure,
    work,
};

/// Names the upstreams that a partial listing lacks.
const PARTIAL: HeaderName = HeaderName::from_static("metagate-partial");

/// How long a rendered list or page is kept. Rendering it again gives the same bytes.
pub const KEEP_RENDERED: Duration = Duration::from_mins(10);

/// The listings that one request is answered from.
struct Snapshot {
    merge: Merge,
    validity: Validity,
    missing: Vec<String>,
    /// Of all that went into it.
    inputs: Fingerprint,
}

impl Federation {
    pub(super) async fn list(&self, call: &Call<'_>, members: &[Member]) -> Result<Reply, Problem> {
        let selection = Selection::parse(call.query(), &self.custom_filters)?;
        let Snapshot {
            merge,
            validity,
            missing,
            inputs,
        } = self.snapshot(call, members, &selection).await?;
        let keep_until = call.now() + KEEP_RENDERED;
        let render = move || {
            let mut body = Vec::new();
            serde_json::Serializer::new(&mut body)
                .collect_seq(merge.from("").map(|(_, row)| row.id))
                .map_err(Failure::invalid)?;
            Ok((Representation::made(body, JSON), keep_until))
        };
        let list = self
            .cache
            .derive(&key(inputs.with("list")), || async {
                work::offload(render).await?
            })
            .await?;
        Ok(declare(call.found(&list, validity, None).await, &missing))
    }

    pub(super) async fn list_extended(
        &self,
        call: &Call<'_>,
        members: &[Member],
    ) -> Result<Reply, Problem> {
        let query = PageQuery::parse(call.query(), &self.custom_filters, self.page_size)?;
        let Snapshot {
            merge,
            validity,
            missing,
            inputs,
        } = self.snapshot(call, members, &query.selection).await?;
        // In a partial listing, it may be an entity of an upstream that is missing.
        if query.from_must_exist && missing.is_empty() && !merge.contains(&query.from) {
            return Err(
                Problem::bad_request("from_entity_id is not in this listing")
                    .coded("entity_id_not_found"),
            );
        }
        // A key that an issuer withdraws takes the pages with its statements along.
        let keys = members
            .iter()
            .filter_map(|member| member.anchor.known_keys());
        let key = key(inputs.with(query.fingerprint().finish()).with_all(keys));
        let build = || {
            let anchors = members
                .iter()
                .map(|member| Arc::clone(&member.anchor))
                .collect();
            page::build(Job {
                anchors,
                merge,
                query,
                now: call.now(),
                nesting: self.cache.network.limits.nesting,
            })
        };
        let page = self.cache.derive(&key, build).await.map_err(unavailable)?;
        Ok(declare(
            call.found(&page.body, validity.and(page.validity), None)
                .await,
            &missing,
        ))
    }

    async fn snapshot(
        &self,
        call: &Call<'_>,
        members: &[Member],
        selection: &Selection,
    ) -> Result<Snapshot, Problem> {
        let selections: Vec<_> = members
            .iter()
            .map(|member| member.narrow(selection))
            .collect::<Result<_, _>>()?;
        self.pay_for(call, members, selection, &selections)?;
        let needs_owners = members.len() > 1 && !selection.filters.is_empty();
        let read = async |(member, selection): (&Member, Selection)| {
            let owner = if needs_owners {
                Some(member.everyone.get().await?)
            } else {
                None
            };
            Ok::<_, Failure>((self.listing(member, selection).await?, owner))
        };
        let answers = join_all(members.iter().zip(selections).map(read)).await;
        if let Some(refusal) = answers
            .iter()
            .find_map(|answer| relay_refusal(answer.as_ref().err()?))
        {
            return Err(refusal);
        }

        let may_lack = self.partial_listings && answers.iter().any(Result::is_ok);
        let merge = Merge {
            listings: Vec::new(),
            owners: Vec::new(),
        };
        let mut snapshot = Snapshot {
            merge,
            validity: Validity::NEUTRAL,
            missing: Vec::new(),
            inputs: Fingerprint::new("snapshot"),
        };
        for (member, answer) in members.iter().zip(answers) {
            let (listing, owner) = match answer {
                Ok((listing, owner)) => (Some(listing), owner),
                Err(_) if may_lack => (None, None),
                Err(failure) => return Err(unavailable(failure)),
            };
            if selection.timestamps
                && listing
                    .as_ref()
                    .and_then(Answer::value)
                    .is_some_and(|listing| !listing.has_timestamps)
            {
                return Err(member.lacks_timestamps());
            }
            snapshot = snapshot.with(member, listing, owner);
        }
        snapshot.validity = snapshot
            .validity
            .provisional_if(!snapshot.missing.is_empty());
        Ok(snapshot)
    }

    async fn listing(
        &self,
        member: &Member,
        selection: Selection,
    ) -> Result<Answer<Listing>, Failure> {
        if selection.is_everyone() {
            return member.everyone.get().await;
        }
        let crawl = Crawl::new(&member.anchor, selection);
        self.cache.get(&crawl.key(), Wait::Fully, || crawl).await
    }

    /// A new set of filters and claims costs every upstream a crawl.
    fn pay_for(
        &self,
        call: &Call<'_>,
        members: &[Member],
        whole: &Selection,
        narrowed: &[Selection],
    ) -> Result<(), Problem> {
        let is_at_hand = |(member, selection): (&Member, &Selection)| {
            selection.is_everyone()
                || self.cache.is_fresh_or_coming::<Listing>(
                    &Crawl::new(&member.anchor, selection.clone()).key(),
                )
        };
        let name = whole.fingerprint().finish();
        if !members.iter().zip(narrowed).all(is_at_hand)
            && self.known_selections.get(&name).is_none()
        {
            call.pay("crawl_budget", &self.crawl_budget)?;
            self.known_selections.insert(name, ());
        }
        Ok(())
    }
}

impl Member {
    /// What of `selection` this upstream can be asked. The claims of a plain list come from its statements.
    fn narrow(&self, selection: &Selection) -> Result<Selection, Problem> {
        match self.anchor.is_plain() {
            true if selection.timestamps => Err(self.lacks_timestamps()),
            true => Ok(selection.without_extras()),
            false => Ok(selection.clone()),
        }
    }

    fn lacks_timestamps(&self) -> Problem {
        Problem::bad_request(format!("{} gives no audit timestamps", self.anchor.name()))
            .coded("unsupported_parameter")
    }
}

impl Snapshot {
    fn with(
        mut self,
        member: &Member,
        listing: Option<Answer<Listing>>,
        owner: Option<Answer<Listing>>,
    ) -> Self {
        if listing.is_none() {
            self.missing.push(member.anchor.name().into());
        }
        self.inputs = self.inputs.with(member.anchor.namespace.fingerprint());
        for (answer, list) in [
            (listing, &mut self.merge.listings),
            (owner, &mut self.merge.owners),
        ] {
            let value = answer.as_ref().and_then(Answer::value);
            self.validity = answer.iter().fold(self.validity, |validity, answer| {
                validity.and(answer.validity())
            });
            self.inputs = self.inputs.with_all(value.map(|listing| listing.digest()));
            list.push(value.cloned());
        }
        self
    }
}

fn key(inputs: Fingerprint) -> Key {
    Namespace::MERGED.variant(inputs).key(Subject::default())
}

fn unavailable(failure: Failure) -> Problem {
    Problem::from(failure).with_status(StatusCode::SERVICE_UNAVAILABLE)
}

fn declare(reply: Reply, missing: &[String]) -> Reply {
    match HeaderValue::try_from(missing.join(", ")) {
        Ok(names) if !missing.is_empty() => reply.with(PARTIAL, names),
        _ => reply,
    }
}
