//! The parameters of a listing request. Unknown ones are ignored.

use std::{borrow::Cow, collections::BTreeSet, ops::RangeInclusive};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::StatusCode;

use crate::{digest::Fingerprint, reply::Problem};

pub const STATEMENT: &str = "subordinate_statement";
pub const TIMESTAMPS: [&str; 3] = ["registered", "updated", "revoked"];

/// Sets our cursors apart from any other text.
const CURSOR_PREFIX: &str = "c1.";

fn values<'a>(query: &'a str, name: &'a str) -> impl Iterator<Item = Cow<'a, str>> {
    form_urlencoded::parse(query.as_bytes())
        .filter(move |(key, _)| key == name)
        .map(|(_, value)| value)
}

/// The first value of `name` that is not empty.
pub fn parameter(query: &str, name: &str) -> Option<String> {
    values(query, name)
        .find(|value| !value.is_empty())
        .map(Cow::into_owned)
}

fn typed<T>(
    query: &str,
    name: &str,
    expected: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>, Problem> {
    let value = |text: Cow<'_, str>| {
        parse(&text).ok_or_else(|| Problem::bad_request(format!("{name} must be {expected}")))
    };
    values(query, name).next().map(value).transpose()
}

/// In any letter case: a real client sends `True`.
fn boolean(query: &str, name: &str) -> Result<Option<bool>, Problem> {
    typed(query, name, "true or false", |text| {
        text.to_ascii_lowercase().parse().ok()
    })
}

/// What has to be asked of an upstream. Each distinct one is a crawl of its own.
#[derive(Clone, Default, PartialEq)]
pub struct Selection {
    /// Only the upstream can judge these. Sorted.
    pub filters: Vec<(String, String)>,
    pub claims: BTreeSet<String>,
    pub timestamps: bool,
}

impl Selection {
    /// That of a plain list.
    pub fn parse(query: &str, custom_filters: &[String]) -> Result<Self, Problem> {
        let mut filters = BTreeSet::new();
        for name in ["entity_type", "trust_mark_type"]
            .into_iter()
            .chain(custom_filters.iter().map(String::as_str))
        {
            filters.extend(
                values(query, name)
                    .filter(|value| !value.is_empty())
                    .map(|value| (name.into(), value.into())),
            );
        }
        for name in ["trust_marked", "intermediate"] {
            filters.extend(boolean(query, name)?.map(|value| (name.into(), value.to_string())));
        }
        Ok(Self {
            filters: filters.into_iter().collect(),
            ..Self::default()
        })
    }

    pub fn is_everyone(&self) -> bool {
        *self == Self::default()
    }

    pub fn has_extras(&self) -> bool {
        self.timestamps || !self.claims.is_empty()
    }

    pub fn without_extras(&self) -> Self {
        Self {
            filters: self.filters.clone(),
            ..Self::default()
        }
    }

    /// The parameters that only an extended listing has.
    pub fn extras(&self) -> impl Iterator<Item = (String, String)> {
        // The statement has what the upstream leaves out. It goes first, as some read only the first claim.
        let others = self
            .claims
            .iter()
            .map(String::as_str)
            .filter(|claim| *claim != STATEMENT);
        let claims = (!self.claims.is_empty()).then(|| {
            [STATEMENT]
                .into_iter()
                .chain(others)
                .collect::<Vec<_>>()
                .join(",")
        });
        let timestamps = self
            .timestamps
            .then(|| ("audit_timestamps".into(), "true".into()));
        claims
            .map(|claims| ("claims".into(), claims))
            .into_iter()
            .chain(timestamps)
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let filters = self.filters.iter().flat_map(|(name, value)| [name, value]);
        Fingerprint::new("listing")
            .with_all(filters)
            .with_all(&self.claims)
            .with_number(self.timestamps.into())
    }
}

/// A request for a page of the extended listing.
pub struct PageQuery {
    pub selection: Selection,
    /// Whether `claims` was given, even if it named only `id`.
    pub chooses_claims: bool,
    pub shows_timestamps: bool,
    pub changed: RangeInclusive<u64>,
    pub limit: usize,
    /// The page starts at the first identifier not below this one.
    pub from: String,
    pub from_must_exist: bool,
}

impl PageQuery {
    pub fn parse(
        query: &str,
        custom_filters: &[String],
        page_size: usize,
    ) -> Result<Self, Problem> {
        let time = |name| {
            typed(query, name, "a number of seconds since 1970", |text| {
                text.parse().ok().filter(|time: &f64| time.is_finite())
            })
        };
        let (after, before) = (time("updated_after")?, time("updated_before")?);
        let is_timed = after.is_some() || before.is_some();
        let shows_timestamps = boolean(query, "audit_timestamps")?.unwrap_or(is_timed);
        let limit = typed(query, "limit", "a positive integer", |text| {
            let digits = Some(text.trim_start_matches('0')).filter(|digits| !digits.is_empty())?;
            digits
                .bytes()
                .all(|byte| byte.is_ascii_digit())
                .then(|| digits.parse().unwrap_or(usize::MAX))
        })?;

        let lists: Vec<_> = values(query, "claims").collect();
        let named: Vec<_> = lists
            .iter()
            .flat_map(|list| list.split(','))
            .map(str::trim)
            .filter(|claim| !claim.is_empty())
            .collect();
        let claims = named
            .iter()
            .filter(|claim| **claim != "id" && !TIMESTAMPS.contains(claim))
            .map(|claim| (*claim).into());

        let (cursor, from_entity_id) =
            (parameter(query, "from"), parameter(query, "from_entity_id"));
        let not_ours = || {
            Problem::new(StatusCode::NOT_FOUND, "from is no cursor of this listing")
                .coded("page_not_found")
        };
        Ok(Self {
            selection: Selection {
                claims: claims.collect(),
                timestamps: is_timed || shows_timestamps,
                ..Selection::parse(query, custom_filters)?
            },
            chooses_claims: !named.is_empty(),
            shows_timestamps,
            changed: after.map_or(0, |time| time.ceil() as u64)
                ..=before.map_or(u64::MAX, |time| time as u64),
            limit: limit.unwrap_or(page_size).min(page_size),
            from_must_exist: cursor.is_none() && from_entity_id.is_some(),
            from: cursor
                .map(|cursor| decode_cursor(&cursor).ok_or_else(not_ours))
                .transpose()?
                .or(from_entity_id)
                .unwrap_or_default(),
        })
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let flags = [
            self.chooses_claims,
            self.shows_timestamps,
            self.from_must_exist,
        ]
        .map(u8::from);
        let numbers = [
            *self.changed.start(),
            *self.changed.end(),
            self.limit as u64,
        ];
        numbers.into_iter().fold(
            self.selection.fingerprint().with(flags).with(&self.from),
            Fingerprint::with_number,
        )
    }
}

/// A cursor names a place and no snapshot, so it survives a refresh and works on any replica.
pub fn encode_cursor(id: &str) -> String {
    format!("{CURSOR_PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(id))
}

fn decode_cursor(cursor: &str) -> Option<String> {
    String::from_utf8(
        BASE64_URL_SAFE_NO_PAD
            .decode(cursor.strip_prefix(CURSOR_PREFIX)?)
            .ok()?,
    )
    .ok()
}
