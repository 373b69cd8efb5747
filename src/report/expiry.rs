//! When documents and certificates run out, and how long before that the operator is warned.

use std::time::Duration;

use serde::Serialize;

use super::{Concern, Finding, Trouble, roughly};
use crate::clock::Timestamp;

const DAY: Duration = Duration::from_hours(24);

/// The kinds of thing that run out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Perishable {
    Aggregate,
    EntityConfiguration,
    /// An entity in a local file, and its certificate.
    Entity,
    EntityCertificate,

    /// The copies that stand in for a failing upstream.
    StaleCopy,
    TlsCertificate,
    SigningCertificate,
    /// The proxy's own, toward an upstream or Redis.
    ClientCertificate,
    PinnedCertificate,
    CaCertificate,
}

/// The end of one document or certificate.
#[derive(Clone, Debug)]
pub struct Expiry {
    pub kind: Perishable,
    /// The upstream or the file.
    pub subject: String,
    pub at: Timestamp,
    /// When its validity began, if that is known.
    pub issued: Option<Timestamp>,
    /// When its upstream last said that there is none newer, if that word is still fresh.
    pub confirmed: Option<Timestamp>,
    /// Whether another that lasts longer is in place beside it.
    pub has_successor: bool,
}

impl Expiry {
    pub fn new(kind: Perishable, subject: impl Into<String>, at: Timestamp) -> Self {
        Self {
            kind,
            subject: subject.into(),
            at,
            issued: None,
            confirmed: None,
            has_successor: false,
        }
    }

    /// Whether it should have been renewed by now.
    ///
    /// A fresh copy is judged by what was left when it was fetched. Its upstream may well have
    /// renewed it since, and the next refresh will show that.
    pub fn is_due(&self, now: Timestamp) -> bool {
        let left = self.at.since(self.confirmed.unwrap_or(now));
        let needs_renewal = !self.has_successor && self.kind != Perishable::StaleCopy;
        needs_renewal && left <= self.notice()
    }

    /// Tools that renew routinely do so with a third of the validity left, or more. So the warning
    /// comes in the last quarter, and no earlier than it takes to get a renewal by asking for one.
    fn notice(&self) -> Duration {
        let longest = match self.kind {
            Perishable::Aggregate | Perishable::EntityConfiguration => 3 * DAY,
            _ => 30 * DAY,
        };
        match self.issued {
            Some(issued) => longest.min(self.at.since(issued) / 4),
            None => 2 * DAY,
        }
    }

    pub fn concern(&self, now: Timestamp) -> Option<Concern> {
        if !self.is_due(now) {
            return None;
        }
        let cause = self.describe(now);
        let is_file = self.kind == Perishable::Aggregate && !self.subject.contains("://");
        let remedy = if is_file {
            "put a version with a later validUntil in its place"
        } else {
            self.kind.remedy()
        };
        let is_of_entity = matches!(
            self.kind,
            Perishable::Entity | Perishable::EntityCertificate
        );
        let concern = Concern::warning(Trouble::Expiry, &self.subject, cause, remedy)
            .about(is_of_entity.then_some(&*self.subject));
        Some(concern.failing_if(self.at <= now && self.kind.is_enforced()))
    }

    /// The same for `metagate check`, where it never fails: that would stand in a reload's way.
    pub fn warning(&self, now: Timestamp) -> Option<Finding> {
        let concern = self.concern(now)?;
        Some(Finding::warning(
            &self.subject,
            concern.cause,
            concern.remedy,
        ))
    }

    /// A warning, or else just its date.
    pub fn finding(&self, now: Timestamp) -> Finding {
        self.warning(now)
            .unwrap_or_else(|| Finding::good(&self.subject, self.describe(now)))
    }

    fn describe(&self, now: Timestamp) -> String {
        let noun = self.kind.noun();
        let at = self.at;
        if at <= now {
            format!("the {noun} expired at {at}, {} ago", roughly(now.since(at)))
        } else {
            format!("the {noun} expires at {at}, in {}", roughly(at.since(now)))
        }
    }
}

impl Perishable {
    pub fn label(self) -> &'static str {
        self.names().0
    }

    pub fn noun(self) -> &'static str {
        self.names().1
    }

    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Aggregate => ("aggregate", "aggregate"),
            Self::EntityConfiguration => ("entity_configuration", "entity configuration"),
            Self::Entity => ("entity", "entity"),
            Self::EntityCertificate => ("entity_certificate", "certificate of the entity"),
            Self::StaleCopy => ("stale_copy", "first stale copy"),
            Self::TlsCertificate => ("tls_certificate", "TLS certificate"),
            Self::SigningCertificate => ("signing_certificate", "signing certificate"),
            Self::ClientCertificate => ("client_certificate", "client certificate"),
            Self::PinnedCertificate => ("pinned_certificate", "pinned certificate"),
            Self::CaCertificate => ("ca_certificate", "CA certificate"),
        }
    }

    /// Whether it stops working at its end. The others only carry a key, whose dates few check.
    fn is_enforced(self) -> bool {
        !matches!(
            self,
            Self::SigningCertificate
                | Self::PinnedCertificate
                | Self::CaCertificate
                | Self::EntityCertificate
        )
    }

    fn remedy(self) -> &'static str {
        match self {
            Self::Aggregate | Self::EntityConfiguration => {
                "ask its publisher to sign it anew: nothing in it is served once it has expired"
            }
            Self::Entity => "give it a later validUntil in its file, or none",
            Self::EntityCertificate => {
                "add its next certificate to its file; some partners refuse an expired one"
            }
            Self::StaleCopy => "get the upstream back, or raise stale_if_error",
            Self::TlsCertificate | Self::ClientCertificate => "renew it, and replace its files",
            Self::SigningCertificate => "give your clients the next certificate, then sign with it",
            Self::PinnedCertificate => "get the upstream's next certificate, and pin both",
            Self::CaCertificate => "add the CA's next certificate to the file",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hour(number: u64) -> Timestamp {
        Timestamp::from_seconds(3600 * number)
    }

    fn lasting(kind: Perishable, hours: u64) -> Expiry {
        Expiry {
            issued: Some(hour(0)),
            ..Expiry::new(kind, "subject", hour(hours))
        }
    }

    #[test]
    fn a_certificate_that_is_renewed_with_a_third_left_raises_no_alarm() {
        for hours in [24, 6 * 24, 90 * 24, 3650 * 24] {
            let certificate = lasting(Perishable::TlsCertificate, hours);
            assert!(!certificate.is_due(hour(hours * 2 / 3)), "{hours}");
            assert!(certificate.is_due(hour(hours - 5)), "{hours}");
        }
    }

    #[test]
    fn a_long_lived_certificate_gets_thirty_days_of_notice() {
        let certificate = lasting(Perishable::PinnedCertificate, 3650 * 24);
        assert!(!certificate.is_due(hour(3619 * 24)));
        assert!(certificate.is_due(hour(3621 * 24)));
    }

    #[test]
    fn a_fresh_copy_is_judged_by_what_was_left_when_it_was_fetched() {
        let mut configuration = lasting(Perishable::EntityConfiguration, 24);
        assert!(configuration.is_due(hour(20)));
        configuration.confirmed = Some(hour(1));
        assert!(!configuration.is_due(hour(20)));
    }
}
