//! One upstream of an MDQ mount: a responder, or an aggregate that is served per entity.

use std::{sync::Arc, time::Duration};

use super::{Feed, Folder, Inventory, Preload, Presence, Responder, at_hand};
use crate::{
    base_url::BaseUrl,
    cache::{Cache, FormerKey, Namespace, Origin, Scrutiny, Wait, Watcher},
    clock::Timestamp,
    config::{AggregateLocation, ConfigError, MdqUpstream, UpstreamSettings},
    digest::Fingerprint,
    mdq::{
        admit::{Metadata, Reason, Rules, guarded},
        publish::Publisher,
        report::{changes, faults::Named},
        request::Wanted,
    },
    reply::Validity,
    report::{Holding, Stake},
    upstream::{Failure, Upstream},
};

/// An upstream of a mount, with the rules that its documents must satisfy.
pub struct Provider {
    pub name: String,
    pub namespace: Namespace<Metadata>,
    pub rules: Arc<Rules>,
    pub omit_from_entities: bool,
    /// Whether merges go on without it while it has no usable copy.
    pub is_optional: bool,
    /// Whether the operator vouches for it without a signature.
    pub is_trusted: bool,
    pub kind: Kind,
    pub preload: Option<Preload>,
}

/// How an upstream offers its entities.
pub enum Kind {
    Responder(Arc<Responder>),
    /// An aggregate at a URL or in a file.
    Aggregate(Feed),
    Folder(Box<Folder>),
}

impl Provider {
    pub fn new(
        config: &MdqUpstream,
        defaults: &UpstreamSettings,
        publisher: &Publisher,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let rules = Arc::new(Rules::new(
            config,
            publisher.rules(),
            &cache.network.limits,
        )?);
        let settings = config.over(defaults);
        let budget = settings.budget;
        let origin = origin(config, settings, cache)?;
        let name = origin.name();

        let kind = Fingerprint::new(match config.url {
            Some(_) => "mdq responder",
            None => "mdq aggregate",
        });
        let former_key = FormerKey::mdq(&origin, kind.clone(), config);

        let namespace = Namespace::of(&origin, kind)
            .checked_by(rules.fingerprint.clone())
            .under(Scrutiny {
                has_pinned_keys: rules.verifier.is_some(),
                is_guarded: rules.guards.are_set(),
            });
        let kind = match (origin, &config.aggregate) {
            (Origin::Upstream(upstream), None) => {
                let responder =
                    Responder::new(config, upstream, namespace, former_key, &rules, cache);
                Kind::Responder(Arc::new(responder))
            }
            (Origin::File(path, lifetimes), Some(AggregateLocation::Folder(_))) => {
                Kind::Folder(Folder::new(path, lifetimes, namespace, &rules, cache).into())
            }
            (origin, _) => {
                let guards = rules.guards;
                let watcher =
                    Watcher::new(&cache.changes, origin.name(), move |old, new, found| {
                        found.tolerated_loss = guards.max_shrink;
                        changes::of_feed(old, new, found);
                    });
                let fetch = guarded(rules.subscribe(cache, origin), guards).on_change(watcher);
                let fetch = fetch.formerly(Wanted::All.former_key(former_key));
                Kind::Aggregate(Feed::new(fetch, &namespace, cache))
            }
        };
        let preload = match &kind {
            Kind::Responder(responder) => Preload::new(config, budget, responder),
            Kind::Aggregate(_) | Kind::Folder(_) => None,
        };
        Ok(Self {
            name,
            namespace,
            rules,
            omit_from_entities: config.omit_from_entities,
            is_optional: config.optional,
            is_trusted: config.trusted,
            kind,
            preload,
        })
    }

    /// Why it need not be asked for what is `wanted`, if the identifier alone tells.
    pub fn rules_out(&self, wanted: &Wanted<'_>) -> Option<Reason> {
        let is_covered = match wanted {
            Wanted::Name(name, _) => return self.rules.rules_out(name.bytes()),
            Wanted::Hash(hash) => self.rules.scope.may_cover(hash),
            Wanted::All => !self.omit_from_entities,
            Wanted::Path(_) => matches!(self.kind, Kind::Responder(_)),
        };
        (!is_covered).then_some(Reason::OutOfScope)
    }

    /// Whether it might be [ruled out](Self::rules_out) if the entity's name were known.
    pub fn needs_name_for(&self, wanted: &Wanted<'_>) -> bool {
        matches!(wanted, Wanted::Hash(_)) && self.rules.depends_on_name()
    }

    /// What it says about one identifier.
    pub async fn look_up(&self, wanted: &Wanted<'_>, wait: Wait) -> Result<Presence, Failure> {
        match &self.kind {
            Kind::Responder(responder) => responder.look_up(wanted, wait).await,
            Kind::Aggregate(feed) => feed.look_up(&wanted.subject(), wait).await,
            Kind::Folder(folder) => folder.look_up(&wanted.subject()).await,
        }
    }

    /// Whether it is known to have lacked what is `wanted` before this `failure`.
    pub fn lacked(&self, wanted: &Wanted<'_>, failure: &Failure) -> bool {
        match &self.kind {
            Kind::Responder(responder) => {
                // Bad metadata for this very identifier shows that it no longer lacks it.
                let has_it = failure.is_bad_document() && !failure.is_unrelated();
                !has_it && responder.lacked(wanted)
            }
            Kind::Aggregate(feed) => feed.lacked(&wanted.subject()),
            // It fails only for what one of its files holds, or before it has been read.
            Kind::Folder(_) => false,
        }
    }

    /// All its entities.
    pub async fn inventory(&self) -> Result<Inventory, Failure> {
        match &self.kind {
            Kind::Responder(responder) => responder.inventory().await,
            Kind::Aggregate(feed) => feed.inventory().await,
            Kind::Folder(folder) => folder.inventory().await,
        }
    }

    /// Its collection of that name. Only a responder can have one.
    pub async fn collection(
        &self,
        wanted: &Wanted<'_>,
        now: Timestamp,
    ) -> Result<Inventory, Failure> {
        match &self.kind {
            Kind::Responder(responder) if self.rules_out(wanted).is_none() => {
                match responder.get(wanted, Wait::Fully).await {
                    Ok(answer) => Ok(Inventory::of_answer(&answer, now)),
                    Err(failure) => self.inventory_despite(failure, wanted, now),
                }
            }
            _ => Ok(Inventory::empty(Validity::NEUTRAL)),
        }
    }

    /// A merge can do without a failing upstream that lacked what is `wanted`. Clients are then
    /// told not to keep it.
    fn inventory_despite(
        &self,
        failure: Failure,
        wanted: &Wanted<'_>,
        now: Timestamp,
    ) -> Result<Inventory, Failure> {
        if self.lacked(wanted, &failure) {
            Ok(Inventory::empty(at_hand(now, Duration::ZERO)))
        } else {
            Err(failure)
        }
    }

    /// Loads or refreshes its aggregate where that is due.
    pub async fn keep_fresh(&self) {
        match &self.kind {
            Kind::Responder(_) => {}
            Kind::Aggregate(feed) => feed.keep_fresh("aggregate").await,
            Kind::Folder(folder) => folder.keep_fresh().await,
        }
    }

    /// Asks for all its entities, even if there is a fresh copy. Returns what fails.
    pub async fn load_anew(&self) -> Vec<Failure> {
        let resident = match &self.kind {
            Kind::Responder(responder) => &responder.all,
            Kind::Aggregate(feed) => &feed.resident,
            Kind::Folder(folder) => {
                folder.keep_fresh().await;
                return folder.failures();
            }
        };
        resident.recall().await;
        Vec::from_iter(resident.refresh_now().await.err())
    }

    pub fn is_feed(&self) -> bool {
        !matches!(self.kind, Kind::Responder(_))
    }

    pub fn is_local(&self) -> bool {
        match &self.kind {
            Kind::Responder(_) => false,
            Kind::Aggregate(feed) => feed.is_local(),
            Kind::Folder(_) => true,
        }
    }

    /// Why the proxy is not ready to serve it, if it is not.
    pub fn not_ready(&self) -> Option<Failure> {
        match &self.kind {
            _ if self.is_optional => None,
            Kind::Responder(_) => None,
            Kind::Aggregate(feed) => feed.not_ready(),
            Kind::Folder(folder) => folder.not_ready(),
        }
    }

    /// Its last known aggregate or `entities`, or its files. Nothing is fetched.
    pub fn held(&self) -> Vec<Named> {
        let document = match &self.kind {
            Kind::Responder(responder) => responder.all.last_known(),
            Kind::Aggregate(feed) => feed.resident.last_known(),
            Kind::Folder(folder) => return folder.documents(),
        };
        Vec::from_iter(document.map(|document| (self.name.clone(), document)))
    }

    /// Its [`Self::holding`] on a mount whose `entities` `is_merged` from several upstreams, or is not.
    pub fn holding_in(&self, is_merged: bool) -> Option<Holding> {
        let stake = if self.is_optional {
            Stake::Optional
        } else if is_merged && !self.omit_from_entities {
            Stake::Merges
        } else {
            Stake::Own
        };
        Some(Holding {
            stake,
            ..self.holding()?
        })
    }

    /// What it holds beside the memory budget.
    pub fn holding(&self) -> Option<Holding> {
        match &self.kind {
            Kind::Responder(responder) => responder.holding(),
            Kind::Aggregate(feed) => Some(feed.holding()),
            Kind::Folder(folder) => Some(folder.holding()),
        }
    }
}

fn origin(
    config: &MdqUpstream,
    mut settings: UpstreamSettings,
    cache: &Cache,
) -> Result<Origin, ConfigError> {
    let network = &cache.network;
    settings.lifetimes.is_subscription = config.aggregate.is_some();
    let mirrors = config.mirrors.0.iter().map(|mirror| mirror.0.clone());
    match (&config.url, &config.aggregate) {
        (Some(url), _) => {
            let bases: Vec<_> = mirrors
                .filter_map(|mirror| mirror.as_str().parse::<BaseUrl>().ok())
                .map(|base| base.url().clone())
                .collect();
            let upstream = Upstream::configured(network, settings, url.url().clone(), bases);
            Ok(Origin::Upstream(upstream))
        }
        (None, Some(AggregateLocation::Document(location))) => {
            Ok(Origin::at(location, mirrors.collect(), settings, network))
        }
        (None, Some(AggregateLocation::Folder(path))) => {
            Ok(Origin::file(path.clone(), settings.lifetimes))
        }
        (None, None) => {
            let problem = "expected either url or aggregate";
            Err(ConfigError::new("[[mdq.upstream]]", problem))
        }
    }
}
