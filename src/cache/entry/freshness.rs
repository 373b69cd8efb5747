//! How long an answer may be used: a pure function of its headers, the settings and the time.

use std::time::Duration;

use crate::{
    cache::entry::headers::{CacheControl, CacheHeaders, RedirectBound, whole_seconds},
    clock::Timestamp,
    config::Lifetimes,
    reply::Storable,
};

/// What an answer's body says about its own life.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// `validUntil` or `exp`. Nothing is served past it.
    pub expiry: Timestamp,
    /// `cacheDuration`.
    pub max_lifetime: Duration,
}

impl Bounds {
    pub const NONE: Self = Self {
        expiry: Timestamp::NEVER,
        max_lifetime: Duration::MAX,
    };

    pub fn and(self, other: Self) -> Self {
        Self {
            expiry: self.expiry.min(other.expiry),
            max_lifetime: self.max_lifetime.min(other.max_lifetime),
        }
    }
}

/// The moments at which an entry's treatment changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Freshness {
    /// When its age was zero: when it arrived, less the upstream's `Age` and its time in transit.
    pub born: Timestamp,
    /// When the upstream last sent or confirmed it.
    pub received: Timestamp,
    /// A use after this starts a refresh in the background.
    pub refresh_at: Timestamp,
    pub fresh_until: Timestamp,
    /// Until then it is served at once while it is revalidated.
    pub while_revalidate_until: Timestamp,
    /// Until then a client waits for its revalidation no longer than `slow_wait`.
    pub slow_until: Timestamp,
    pub slow_wait: Duration,
    /// Until then it is served if its upstream fails.
    pub if_error_until: Timestamp,
    /// Until then it is kept, if only for its validators.
    pub keep_until: Timestamp,
    pub storable: Storable,
}

/// Shorter freshness is not refreshed ahead. A document that nears its expiry would be asked for
/// ever more often.
const SHORTEST_REFRESHED: Duration = Duration::from_secs(1);

/// Validators are kept at least this long past freshness.
const SHORTEST_KEEP: Duration = Duration::from_hours(1);

/// A document that may be served stale is kept at least this long past freshness, so that a longer
/// `stale_if_error` still finds it.
const SHORTEST_KEEP_OF_COPIES: Duration = Duration::from_hours(7 * 24);

/// A subscription is kept this long, even past its expiry, since it tells which entities it held.
const SHORTEST_KEEP_OF_SUBSCRIPTIONS: Duration = Duration::from_hours(30 * 24);

const LONGEST_BETWEEN_BATCH_RUNS: Duration = Duration::from_hours(366 * 24);

/// The lifetime of a subscription whose server forbids caching, and the least that an `Age` leaves of one.
const SUBSCRIPTION_LIFETIME: Duration = Duration::from_secs(60);

impl Freshness {
    /// That of an entry which holds nothing.
    pub const NONE: Self = Self {
        born: Timestamp::EPOCH,
        received: Timestamp::EPOCH,
        refresh_at: Timestamp::EPOCH,
        fresh_until: Timestamp::EPOCH,
        while_revalidate_until: Timestamp::EPOCH,
        slow_until: Timestamp::EPOCH,
        slow_wait: Duration::ZERO,
        if_error_until: Timestamp::EPOCH,
        keep_until: Timestamp::EPOCH,
        storable: Storable::No,
    };

    /// For a document with its `bounds`, or for an absence without. `jitter` is from 0 to 1.
    pub fn new(
        headers: &CacheHeaders,
        bounds: Option<Bounds>,
        rules: &Lifetimes,
        received: Timestamp,
        jitter: f64,
    ) -> Self {
        let is_document = bounds.is_some();
        let headers = &headers_in_force(headers, rules, received);
        let control = &headers.control;
        let default = if is_document {
            rules.default
        } else {
            rules.negative
        };
        let bounds = bounds.unwrap_or(Bounds::NONE);

        // `Age` counts against the lifetime that the upstream gave, and against no time of our own.
        // A CDN may hold a document that has none for a day.
        let given = if control.no_cache || control.no_store {
            Some(Duration::ZERO)
        } else {
            headers.lifetime(received)
        };
        let born = received - seconds(given.map_or(0, |_| headers.age));
        let lifetime = given.unwrap_or(default);
        let mut end_of_lifetime = born + lifetime;
        if rules.is_subscription {
            end_of_lifetime = end_of_lifetime.max(received + lifetime.min(SUBSCRIPTION_LIFETIME));
        }
        let longest = rules
            .max
            .min(bounds.max_lifetime)
            .min(headers.redirects.lifetime(rules.default));
        let mut fresh_until = end_of_lifetime.min(received + longest);
        if !rules.min.is_zero() {
            fresh_until = fresh_until.max(received + rules.min.min(rules.max));
        }
        let fresh_until = fresh_until.min(bounds.expiry);

        let left = fresh_until.since(received);
        let refresh_at = if left < SHORTEST_REFRESHED {
            fresh_until
        } else {
            received + left.mul_f64(0.8 + 0.1 * jitter)
        };

        let windows = StaleWindows::new(control, rules, received.since(fresh_until));
        let slow = if rules.keep_last_good {
            Duration::MAX
        } else if fresh_until > born {
            rules
                .slow_window
                .saturating_add(received.since(fresh_until))
                .min(windows.if_error)
        } else {
            Duration::ZERO
        };
        let shortest_keep = if is_document && rules.is_for_batch_runs {
            LONGEST_BETWEEN_BATCH_RUNS
        } else if is_document && !windows.if_error.is_zero() {
            SHORTEST_KEEP_OF_COPIES
        } else {
            SHORTEST_KEEP
        };
        let keep = shortest_keep
            .max(windows.if_error)
            .max(windows.while_revalidate);
        let past_freshness = |window: Duration| (fresh_until + window).min(bounds.expiry);
        let keep_until = if rules.is_subscription {
            fresh_until + keep.max(SHORTEST_KEEP_OF_SUBSCRIPTIONS)
        } else {
            past_freshness(keep)
        };
        Self {
            born,
            received,
            refresh_at,
            fresh_until,
            while_revalidate_until: past_freshness(windows.while_revalidate),
            slow_until: past_freshness(slow),
            slow_wait: rules.slow_wait,
            if_error_until: past_freshness(windows.if_error),
            keep_until,
            storable: storable(control, rules),
        }
    }

    /// Whether it may be served without asking its upstream.
    pub fn is_fresh(&self, now: Timestamp) -> bool {
        self.is_before(self.fresh_until, now)
    }

    /// Whether a window that closes at `end` is open. An entry of unknown age counts as just expired.
    pub fn is_before(&self, end: Timestamp, now: Timestamp) -> bool {
        let now = if self.is_from_the_future(now) {
            self.fresh_until
        } else {
            now
        };
        now < end
    }

    /// If so, the clock has been set back, and the entry's true age is not known.
    pub fn is_from_the_future(&self, now: Timestamp) -> bool {
        self.received.is_far_ahead_of(now)
    }

    /// The end of all service, fresh or stale.
    pub fn usable_until(&self) -> Timestamp {
        self.if_error_until.max(self.while_revalidate_until)
    }

    /// For a whole that is only as good as each of two parts.
    pub fn and(self, other: Self) -> Self {
        Self {
            born: self.born.min(other.born),
            received: self.received.max(other.received),
            refresh_at: self.refresh_at.min(other.refresh_at),
            fresh_until: self.fresh_until.min(other.fresh_until),
            while_revalidate_until: self
                .while_revalidate_until
                .min(other.while_revalidate_until),
            slow_until: self.slow_until.min(other.slow_until),
            slow_wait: self.slow_wait,
            if_error_until: self.if_error_until.min(other.if_error_until),
            keep_until: self.keep_until.min(other.keep_until),
            storable: self.storable.max(other.storable),
        }
    }
}

/// How long past its freshness a copy may be served.
struct StaleWindows {
    while_revalidate: Duration,
    if_error: Duration,
}

impl StaleWindows {
    /// The copy was `overdue` by so much when it arrived. Our own window begins at its arrival.
    fn new(control: &CacheControl, rules: &Lifetimes, overdue: Duration) -> Self {
        let own_window = if rules.stale_if_error.is_zero() {
            Duration::ZERO
        } else {
            rules.stale_if_error.saturating_add(overdue)
        };
        let is_forbidden = control.must_revalidate || (control.no_cache && rules.min.is_zero());
        let if_error = match control.stale_if_error {
            _ if rules.keep_last_good => Duration::MAX,
            _ if is_forbidden => Duration::ZERO,
            Some(cap) => seconds(cap).min(own_window),
            // `s-maxage` implies `proxy-revalidate` (RFC 9111, section 5.2.2.10).
            None if control.s_maxage.is_some() => Duration::ZERO,
            None => own_window,
        };
        let while_revalidate = match control.stale_while_revalidate {
            Some(window) if !is_forbidden => seconds(window).min(rules.max),
            _ => Duration::ZERO,
        };
        Self {
            while_revalidate,
            if_error,
        }
    }
}

/// A subscription is held and stands in whatever its server says. Only a lifetime is taken from it.
fn headers_in_force(
    headers: &CacheHeaders,
    rules: &Lifetimes,
    received: Timestamp,
) -> CacheHeaders {
    let mut in_force = *headers;
    if !rules.is_subscription {
        return in_force;
    }
    let mut lifetime = headers.lifetime(received);
    if headers.forbids_caching(received) {
        lifetime = Some(SUBSCRIPTION_LIFETIME);
        in_force.age = 0;
        in_force.redirects = RedirectBound::default();
    }
    in_force.control = CacheControl {
        max_age: lifetime.map(whole_seconds),
        stale_while_revalidate: headers.control.stale_while_revalidate,
        ..CacheControl::default()
    };
    in_force
}

fn storable(control: &CacheControl, rules: &Lifetimes) -> Storable {
    if !rules.min.is_zero() {
        Storable::Yes
    } else if control.no_store {
        Storable::No
    } else if control.private {
        Storable::Private
    } else {
        Storable::Yes
    }
}

fn seconds(seconds: u32) -> Duration {
    Duration::from_secs(seconds.into())
}

#[cfg(test)]
mod tests {
    use proptest::{option::of, prelude::*};

    use super::*;

    const START: u64 = 1_000_000;

    #[derive(Debug, PartialEq)]
    enum Use {
        Fresh,
        OnlyOnError,
        Never,
    }

    /// The rules as the manual words them, in seconds since the answer arrived.
    fn model(terms: &CacheHeaders, expiry: Option<u32>, elapsed: u32) -> Use {
        let control = terms.control;
        let given = if control.no_cache {
            Some(0)
        } else {
            control.s_maxage.or(control.max_age)
        };
        let left = given
            .map_or(300, |given| i64::from(given) - i64::from(terms.age))
            .min(86_400);
        let elapsed = i64::from(elapsed);
        let their_end = control
            .stale_if_error
            .map_or(i64::MAX, |window| left + i64::from(window));
        let forbidden = control.must_revalidate
            || control.no_cache
            || (control.s_maxage.is_some() && control.stale_if_error.is_none());
        match () {
            () if expiry.is_some_and(|expiry| elapsed >= expiry.into()) => Use::Never,
            () if elapsed < left => Use::Fresh,
            () if !forbidden && elapsed < their_end.min(left.max(0) + 86_400) => Use::OnlyOnError,
            () => Use::Never,
        }
    }

    fn seconds() -> impl Strategy<Value = u32> {
        prop_oneof![0..4_u32, 295..305_u32, 86_395..86_405_u32, 0..200_000_u32]
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 20_000, ..crate::seeded() })]

        #[test]
        fn an_entry_is_used_exactly_when_the_model_says(
            (max_age, s_maxage, stale_if_error) in (of(seconds()), of(seconds()), of(seconds())),
            (no_cache, must_revalidate) in (prop::bool::weighted(0.2), prop::bool::weighted(0.2)),
            (age, expiry, elapsed, jitter) in (seconds(), of(seconds()), seconds(), 0.0..1.0),
        ) {
            let control = CacheControl { max_age, s_maxage, stale_if_error, no_cache, must_revalidate, ..Default::default() };
            let terms = CacheHeaders { control, age, ..Default::default() };
            let at = |seconds: u32| Timestamp::from_seconds(START + u64::from(seconds));
            let bounds = Bounds { expiry: expiry.map_or(Timestamp::NEVER, at), ..Bounds::NONE };
            let freshness = Freshness::new(&terms, Some(bounds), &Lifetimes::default(), at(0), jitter);

            let found = match at(elapsed) {
                now if now < freshness.fresh_until => Use::Fresh,
                now if now < freshness.if_error_until => Use::OnlyOnError,
                _ => Use::Never,
            };
            prop_assert_eq!(found, model(&terms, expiry, elapsed));
            prop_assert!(freshness.slow_until <= freshness.if_error_until && freshness.if_error_until <= freshness.keep_until);
            let left = freshness.fresh_until.since(at(0));
            if !left.is_zero() {
                let share = freshness.refresh_at.since(at(0)).div_duration_f64(left);
                prop_assert!((0.799..=0.9).contains(&share), "{}", share);
            }
        }
    }
}
