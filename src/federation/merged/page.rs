//! Building one page of the extended listing: choosing its rows, getting the statements that they
//! need, and writing the claims that were asked for.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use super::{
    merge::{Merge, MergedRow},
    query::{PageQuery, TIMESTAMPS},
};
use crate::{
    cache::{Keep, Value, Weigh},
    clock::Timestamp,
    federation::{
        crawl::STATEMENT,
        endpoints::Kind,
        entity::{About, Entity},
        jws::{Keys, Token},
        parameters::encode_cursor,
        statement::{self, Expected, RawClaims},
        wire::JSON,
    },
    reply::{Representation, Storable, Validity},
    upstream::{Cause, Failure},
    work,
};

/// How long a rendered list or page is kept. Rendering it again gives the same bytes.
pub const KEEP_RENDERED: Duration = Duration::from_mins(10);

/// A page that needs statements from a fetch endpoint has at most this many rows.
const MOST_FETCHED: usize = 100;
const FETCHES_AT_A_TIME: usize = 8;

/// All that goes into one page.
pub struct PageBuilder {
    /// The upstreams, in the order of `merge`.
    pub anchors: Vec<Arc<Entity>>,
    pub merge: Merge,
    pub query: PageQuery,
    pub now: Timestamp,
    pub nesting: usize,
}

/// A page that is ready to send.
pub struct RenderedPage {
    pub body: Representation,
    /// The validity of the statements in it. That of the listings is added when it is sent.
    pub validity: Validity,
}

impl Weigh for RenderedPage {
    fn weight(&self) -> usize {
        self.body.weight()
    }
}

/// The rows that were chosen for a page.
struct Chosen {
    items: Vec<Item>,
    /// The identifier with which the next page starts.
    next: Option<String>,
}

/// A row on its way out.
struct Item {
    /// The position of the upstream that it is from.
    rank: usize,
    id: String,
    /// The upstream's members of the row, without the statement.
    members: RawClaims,
    statement: Statement,
}

/// Where a row stands with its subordinate statement.
enum Statement {
    /// The request needs nothing from it, or the entity is revoked and has none that holds.
    Unneeded,
    /// The listing has none, or one that has expired, so it has to be fetched.
    Lacking,
    /// The listing has one that does not verify, so it has to be fetched.
    Rejected,
    Verified {
        jwt: String,
        expiry: Timestamp,
    },
}

#[derive(Serialize)]
struct Body {
    immediate_subordinate_entities: Vec<Subordinate>,
    // A real client rejects a null here.
    #[serde(skip_serializing_if = "Option::is_none")]
    next_entity_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<String>,
}

#[derive(Serialize)]
struct Subordinate {
    id: String,
    #[serde(flatten)]
    claims: RawClaims,
}

impl Statement {
    fn needs_fetch(&self) -> bool {
        matches!(self, Self::Lacking | Self::Rejected)
    }
}

impl PageBuilder {
    /// The page, and how long it may be kept.
    pub async fn build(self) -> Result<(RenderedPage, Keep), Failure> {
        let keys = self.keys().await;
        let builder = Arc::new(self);
        let chooser = Arc::clone(&builder);
        let mut chosen = work::bulk(move || chooser.choose(&keys)).await?;
        let validity = builder.complete_all(&mut chosen.items).await?;

        let keep = match validity.storable {
            Storable::Yes => Keep::Until(validity.fresh_until.min(builder.now + KEEP_RENDERED)),
            Storable::Private | Storable::No => Keep::Not,
        };
        let body = work::bulk(move || builder.render(chosen)).await??;
        Ok((RenderedPage { body, validity }, keep))
    }

    /// The keys of each upstream whose listing has statements to verify.
    async fn keys(&self) -> Vec<Option<Arc<Keys>>> {
        let mut keys = Vec::new();
        for (anchor, share) in self.anchors.iter().zip(&self.merge.0) {
            keys.push(match &share.selected {
                Some(listing) if listing.has_statements => {
                    anchor.in_force().await.ok().map(|issuer| issuer.keys)
                }
                _ => None,
            });
        }
        keys
    }

    fn choose(&self, keys: &[Option<Arc<Keys>>]) -> Chosen {
        let mut items = Vec::new();
        let mut limit = self.query.limit;
        for merged in self.merge.rows_from(&self.query.from) {
            if !merged.row.changed_within(&self.query.changed) {
                continue;
            }
            if items.len() < limit {
                let keys = keys.get(merged.rank).and_then(Option::as_deref);
                let item = self.item(merged, keys);
                if item.statement.needs_fetch() {
                    limit = limit.min(MOST_FETCHED);
                }
                if items.len() < limit {
                    items.push(item);
                    continue;
                }
            }
            let next = Some(merged.row.id.into());
            return Chosen { items, next };
        }
        Chosen { items, next: None }
    }

    fn item(&self, merged: MergedRow<'_>, keys: Option<&Keys>) -> Item {
        let mut members = match merged.row.members {
            "" => RawClaims::new(),
            object => serde_json::from_str(object).unwrap_or_default(),
        };
        members.retain(|_, value| value.get() != "null");
        let listed = members.remove(STATEMENT);
        let is_needed = if self.query.chooses_claims {
            let mut wanted = self.query.selection.claims.iter();
            wanted.any(|claim| !members.contains_key(claim))
        } else {
            listed.is_some()
        };
        let mut statement = match listed {
            _ if !is_needed => Statement::Unneeded,
            None => Statement::Lacking,
            Some(listed) => self
                .verify(&listed, merged, keys)
                .unwrap_or(Statement::Rejected),
        };
        if statement.needs_fetch() && self.merge.is_revoked(&merged) {
            statement = Statement::Unneeded;
        }
        Item {
            rank: merged.rank,
            id: merged.row.id.into(),
            members,
            statement,
        }
    }

    fn verify(
        &self,
        listed: &RawValue,
        merged: MergedRow<'_>,
        keys: Option<&Keys>,
    ) -> Option<Statement> {
        let jwt: String = serde_json::from_str(listed.get()).ok()?;
        let expected = Expected {
            issuer: &self.anchors.get(merged.rank)?.id,
            subject: merged.row.id,
            now: self.now,
            nesting: self.nesting,
        };
        match expected.verify(&jwt, keys?) {
            Ok(expiry) => Some(Statement::Verified { jwt, expiry }),
            Err(failure) => matches!(failure.cause, Cause::Expired).then_some(Statement::Lacking),
        }
    }

    /// Fetches the statements that `items` lack, and returns the validity of all their statements.
    async fn complete_all(&self, items: &mut [Item]) -> Result<Validity, Failure> {
        let completions: Vec<_> = items.iter_mut().map(|item| self.complete(item)).collect();
        let mut completions = stream::iter(completions).buffered(FETCHES_AT_A_TIME);
        let mut validity = Validity::NEUTRAL;
        while let Some(of_item) = completions.try_next().await? {
            validity = validity.and(of_item);
        }
        Ok(validity)
    }

    /// A statement that cannot be had fails the page, since a missing claim would be a wrong answer.
    async fn complete(&self, item: &mut Item) -> Result<Validity, Failure> {
        match (&item.statement, self.anchors.get(item.rank)) {
            (Statement::Verified { expiry, .. }, _) => Ok(Validity::NEUTRAL.until(*expiry)),
            (Statement::Unneeded, _) | (_, None) => Ok(Validity::NEUTRAL),
            (_, Some(anchor)) => Box::pin(item.fetch_statement(anchor)).await,
        }
    }

    fn render(&self, chosen: Chosen) -> Result<Representation, Failure> {
        let entities = chosen.items.into_iter().map(|item| self.subordinate(item));
        let body = Body {
            immediate_subordinate_entities: entities.collect::<Result<_, _>>()?,
            next: chosen.next.as_deref().map(encode_cursor),
            next_entity_id: chosen.next,
        };
        let body = serde_json::to_vec(&body).map_err(Failure::invalid)?;
        Ok(Representation::made(body, JSON))
    }

    /// A claim comes from the upstream's row if that has it, else from the statement.
    fn subordinate(&self, item: Item) -> Result<Subordinate, Failure> {
        let wanted = &self.query.selection.claims;
        let mut claims = item.members;
        claims.retain(|name, _| {
            let is_timestamp = TIMESTAMPS.contains(&name.as_str());
            wanted.contains(name) || (is_timestamp && self.query.shows_timestamps)
        });
        if let Statement::Verified { jwt, .. } = item.statement {
            if wanted.iter().any(|claim| claim != STATEMENT) {
                let stated: RawClaims = Token::parse(&jwt, self.nesting)?.claims()?;
                for (name, value) in stated {
                    if wanted.contains(&name) {
                        claims.entry(name).or_insert(value);
                    }
                }
            }
            if !self.query.chooses_claims || wanted.contains(STATEMENT) {
                let value = to_raw_value(&jwt).map_err(Failure::invalid)?;
                claims.insert(STATEMENT.into(), value);
            }
        }
        let id = item.id;
        Ok(Subordinate { id, claims })
    }
}

impl Item {
    async fn fetch_statement(&mut self, anchor: &Arc<Entity>) -> Result<Validity, Failure> {
        let answer = anchor.statement(About::subject(&self.id)).await?;
        match answer.value() {
            Some(document) => {
                self.statement = Statement::Verified {
                    jwt: statement::text(document.representation.body()).into(),
                    expiry: document.expiry(),
                };
            }
            // An extended listing keeps revoked entities, and need not say that they are.
            None if matches!(self.statement, Statement::Lacking)
                && anchor.endpoints().await?.get(Kind::ExtendedList).is_some() => {}
            None => {
                let problem = format!("it lists {} but has no statement about it", self.id);
                return Err(Failure::invalid(problem).of(anchor.name()));
            }
        }
        Ok(answer.validity())
    }
}
