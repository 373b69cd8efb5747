//! Which entity, and which of its endpoints, a request is addressed to.

use std::sync::Arc;

use crate::{
    federation::{
        endpoints::{Address, Endpoint, WELL_KNOWN},
        entity::Entity,
        member::Member,
        parameters::Parameters,
    },
    upstream::Failure,
};

/// An endpoint of a hosted entity is looked for under at most this many of a path's prefixes.
const MOST_PREFIXES: usize = 3;

/// The part that the mount plays for a request to another's URL.
pub struct Role(pub(super) Addressee);

pub(super) enum Addressee {
    Configuration(Arc<Entity>),
    Endpoint(Arc<Entity>, Endpoint),
    /// Some other path on the host of an upstream. It takes a configuration to tell whether that is an
    /// endpoint. These are the entities that it could belong to, the likeliest first.
    Unrecognised(Vec<Arc<Entity>>),
    /// It may be for an entity that an incomplete walk has not found.
    InDoubt(Failure),
}

impl Role {
    /// Whether the request is known to be for an entity's URL. Any other role yields to one that is.
    pub fn is_certain(&self) -> bool {
        matches!(
            self.0,
            Addressee::Configuration(_) | Addressee::Endpoint(..)
        )
    }

    /// For an `endpoint` of `entity`, or else its configuration.
    pub(in crate::federation) fn of_entity(
        entity: Arc<Entity>,
        endpoint: Option<Endpoint>,
    ) -> Self {
        Self(match endpoint {
            Some(endpoint) => Addressee::Endpoint(entity, endpoint),
            None => Addressee::Configuration(entity),
        })
    }

    pub(in crate::federation) fn in_doubt(failure: Failure) -> Self {
        Self(Addressee::InDoubt(failure))
    }

    /// For the configuration of one of `members`, or an endpoint that it is known to have.
    pub(in crate::federation) fn of_upstream(
        members: &[Member],
        address: Address<'_>,
    ) -> Option<Self> {
        let mut first = None;
        for member in members {
            let entity = &member.entity;
            if address.is_configuration_of(entity.base.url()) {
                return Some(Self(Addressee::Configuration(Arc::clone(entity))));
            }
            let Some(known) = entity
                .configured()
                .map(|configured| configured.known_endpoints())
            else {
                continue;
            };
            let Some(endpoint) = known.as_ref().and_then(|known| known.at(address)) else {
                continue;
            };
            let role = Self(Addressee::Endpoint(Arc::clone(entity), endpoint.clone()));
            // Several entities may share an endpoint, which tells them apart by `iss`.
            if Parameters(address.query())
                .first("iss")
                .is_none_or(|iss| *entity.id == iss)
            {
                return Some(role);
            }
            first = first.or(Some(role));
        }
        first
    }

    /// For any other path on the host of one of `members`. `below_mount` is the rest of the path, if a
    /// mount lies there too.
    pub(in crate::federation) fn on_upstream_host(
        members: &[Member],
        address: Address<'_>,
        below_mount: Option<&str>,
    ) -> Option<Self> {
        let neighbours = members
            .iter()
            .filter(|member| address.is_at_host_of(member.entity.base.url()));
        let host = neighbours.clone().next()?;
        if let Some(path) = address.configuration_owner()
            && below_mount != Some(WELL_KNOWN)
        {
            return Some(Self(Addressee::Configuration(host.entity.hosted(path)?)));
        }
        if below_mount.is_some() {
            return None;
        }

        let undiscovered = neighbours
            .clone()
            .filter(|member| member.known_endpoints().is_none());
        let mut candidates: Vec<_> = undiscovered
            .map(|member| Arc::clone(&member.entity))
            .collect();
        for prefix in prefixes(address.path()).take(MOST_PREFIXES) {
            let mut bases = neighbours
                .clone()
                .map(|member| member.entity.base.url().path());
            if !bases.any(|base| base.trim_end_matches('/') == prefix) {
                candidates.extend(host.entity.hosted(prefix));
            }
        }
        (!candidates.is_empty()).then_some(Self(Addressee::Unrecognised(candidates)))
    }
}

/// For `/a/b/c`, these are `/a/b`, `/a` and the empty path.
fn prefixes(path: &str) -> impl Iterator<Item = &str> {
    let path = path.trim_end_matches('/');
    path.rmatch_indices('/')
        .filter_map(|(end, _)| path.get(..end))
}
