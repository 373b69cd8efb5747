//! A request for a page of the extended listing.

use std::ops::RangeInclusive;

use crate::{
    digest::Fingerprint,
    federation::{crawl::Selection, parameters::Parameters},
    reply::Problem,
};

/// The members of a row that `audit_timestamps` asks for.
pub const TIMESTAMPS: [&str; 3] = ["registered", "updated", "revoked"];

/// The parameters of `list_extended`, parsed.
pub struct PageQuery {
    /// What has to be asked of the upstreams.
    pub selection: Selection,
    /// Whether `claims` was given, even if it named only `id`.
    pub chooses_claims: bool,
    pub shows_timestamps: bool,
    /// The range in which a row's latest audit timestamp must lie.
    pub changed: RangeInclusive<f64>,
    pub limit: usize,
    /// The page starts at the first identifier not below this one.
    pub from: String,
    /// Whether that came as `from_entity_id`, which has to name a listed entity.
    pub from_must_exist: bool,
}

impl PageQuery {
    pub fn parse(
        parameters: Parameters<'_>,
        custom_filters: &[String],
        page_size: usize,
    ) -> Result<Self, Problem> {
        let after = parameters.time("updated_after")?;
        let before = parameters.time("updated_before")?;
        let is_timed = after.is_some() || before.is_some();
        let earliest = after.unwrap_or(f64::NEG_INFINITY);
        let latest = before.unwrap_or(f64::INFINITY);
        let shows_timestamps = parameters.boolean("audit_timestamps")?.unwrap_or(is_timed);
        let limit = parameters.limit(page_size)?;

        let claims = parameters.names("claims");
        let chooses_claims = !claims.is_empty();
        let mut selection = Selection::parse(parameters, custom_filters)?;
        selection.timestamps = is_timed || shows_timestamps;
        selection.claims = claims
            .into_iter()
            .filter(|claim| claim != "id" && !TIMESTAMPS.contains(&claim.as_str()))
            .collect();

        let cursor = parameters.cursor()?;
        let from_entity_id = parameters.first("from_entity_id");
        Ok(Self {
            selection,
            chooses_claims,
            shows_timestamps,
            changed: earliest..=latest,
            limit,
            from_must_exist: cursor.is_none() && from_entity_id.is_some(),
            from: cursor.or(from_entity_id).unwrap_or_default(),
        })
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let flags = [
            self.chooses_claims,
            self.shows_timestamps,
            self.from_must_exist,
        ];
        self.selection
            .fingerprint()
            .with(flags.map(u8::from))
            .with(&self.from)
            .with_number(self.changed.start().to_bits())
            .with_number(self.changed.end().to_bits())
            .with_number(self.limit as u64)
    }
}
