//! Checking a trust mark, its delegation, and its issuer's word on its status (Federation 1.0,
//! sections 7 and 8.4). Nothing is fetched here.

use serde::{Deserialize, Serialize};
use serde_json::{Number, Value};

use super::{chain::Criteria, claims::Claims, older_forms};
use crate::{
    cache::{Checked, Payload, Weigh},
    federation::{
        jws::{Keys, Token, check_issued, check_unexpired},
        statement,
    },
    upstream::Failure,
};

/// A trust mark, as a configuration and a resolve response carry it.
#[derive(Clone, Serialize)]
pub struct TrustMark {
    pub trust_mark_type: String,
    /// The JWT.
    pub trust_mark: String,
    #[serde(skip)]
    pub issuer: String,
    /// The `exp` of the mark and of its delegation, where they have one.
    #[serde(skip)]
    pub expiries: Vec<Number>,
}

/// What a trust mark's issuer says about it now.
#[derive(Clone, Copy, PartialEq)]
pub enum Status {
    Active,
    /// Revoked, expired or invalid.
    Inactive,
}

/// The claims that a trust mark and a delegation share.
#[derive(Deserialize)]
struct MarkClaims {
    iss: String,
    sub: String,
    iat: f64,
    exp: Option<Number>,
    trust_mark_type: String,
    delegation: Option<String>,
}

#[derive(Deserialize)]
struct StatusClaims {
    iss: String,
    trust_mark: String,
    status: String,
    exp: Option<f64>,
}

/// The unsigned answer of a status endpoint that follows an older draft.
#[derive(Deserialize)]
struct PlainStatus {
    active: bool,
}

impl TrustMark {
    /// Reads one `entry` of the `trust_marks` of `holder`, and checks all that the `anchor`'s
    /// configuration can tell. The mark's own signature is left to [`Self::verify`].
    pub fn read(
        entry: &Value,
        holder: &str,
        anchor: &Claims,
        criteria: Criteria,
    ) -> Result<Self, Failure> {
        let jwt = entry.get("trust_mark").and_then(Value::as_str);
        let jwt = jwt.ok_or_else(|| Failure::invalid("it has no trust_mark"))?;
        let token = Token::parse(jwt, criteria.nesting)?;
        let claims = MarkClaims::read(&token, "trust-mark+jwt", holder, criteria)?;
        let kind = &claims.trust_mark_type;
        if entry.get("trust_mark_type").and_then(Value::as_str) != Some(kind) {
            return Err(Failure::invalid(format!("it is of another type, {kind}")));
        }
        if !names_issuer(anchor, kind, &claims.iss) {
            let problem = format!("the anchor does not name {} as an issuer", claims.iss);
            return Err(Failure::invalid(problem));
        }
        let delegation_expiry = check_delegation(&claims, anchor, criteria)?;
        Ok(Self {
            trust_mark_type: claims.trust_mark_type,
            trust_mark: jwt.into(),
            issuer: claims.iss,
            expiries: claims.exp.into_iter().chain(delegation_expiry).collect(),
        })
    }

    pub fn verify(&self, issuers_keys: &Keys, criteria: Criteria) -> Result<(), Failure> {
        Token::parse(&self.trust_mark, criteria.nesting)?.verify(issuers_keys)
    }

    /// Checks the answer of the issuer's status endpoint about this mark.
    pub fn check_status(
        &self,
        payload: &Payload,
        issuers_keys: &Keys,
        criteria: Criteria,
    ) -> Result<Checked<Status>, Failure> {
        if let Ok(PlainStatus { active }) = crate::json::parse(&payload.body, criteria.nesting) {
            let expiry = check_unexpired(None, criteria.now)?;
            return Ok(statement::checked(Status::of(active), expiry));
        }
        let token = Token::parse(statement::text(&payload.body), criteria.nesting)?;
        token.require_kind("trust-mark-status-response+jwt")?;
        token.verify(issuers_keys)?;
        let claims: StatusClaims = token.claims()?;
        if claims.iss != self.issuer || claims.trust_mark != self.trust_mark {
            return Err(Failure::invalid(
                "it gives the status of another trust mark",
            ));
        }
        let expiry = check_unexpired(claims.exp, criteria.now)?;
        Ok(statement::checked(
            Status::of(claims.status == "active"),
            expiry,
        ))
    }
}

impl Status {
    fn of(is_active: bool) -> Self {
        if is_active {
            Self::Active
        } else {
            Self::Inactive
        }
    }
}

impl Weigh for Status {
    fn weight(&self) -> usize {
        0
    }
}

impl MarkClaims {
    fn read(
        token: &Token<'_>,
        kind: &str,
        subject: &str,
        criteria: Criteria,
    ) -> Result<Self, Failure> {
        token.require_kind(kind)?;
        let claims = Self::deserialize(older_forms::trust_mark(token.claims()?));
        let claims = claims.map_err(|error| {
            Failure::invalid(format!("expected JSON claims of another form: {error}"))
        })?;
        if claims.sub != subject {
            return Err(Failure::invalid(format!("it was issued to {}", claims.sub)));
        }
        check_issued(claims.iat, criteria.now)?;
        check_unexpired(claims.exp.as_ref().and_then(Number::as_f64), criteria.now)?;
        Ok(claims)
    }
}

/// An empty list of issuers lets any entity of the federation issue marks of that type.
fn names_issuer(anchor: &Claims, kind: &str, issuer: &str) -> bool {
    let by_type = anchor.trust_mark_issuers.as_ref();
    let issuers = by_type.and_then(|by_type| by_type.get(kind)?.as_array());
    issuers.is_some_and(|issuers| issuers.is_empty() || issuers.iter().any(|named| named == issuer))
}

/// A type that has an owner needs the owner's delegation to the issuer. Returns its `exp`.
fn check_delegation(
    mark: &MarkClaims,
    anchor: &Claims,
    criteria: Criteria,
) -> Result<Option<Number>, Failure> {
    let owners = anchor.trust_mark_owners.as_ref();
    let owner = owners.and_then(|owners| owners.get(&mark.trust_mark_type));
    match (owner, &mark.delegation) {
        (None, None) => Ok(None),
        (Some(_), None) => Err(Failure::invalid("it lacks its owner's delegation")),
        (None, Some(_)) => Err(Failure::invalid(
            "it has a delegation, but the anchor names no owner",
        )),
        (Some(owner), Some(delegation)) => verify_delegation(delegation, mark, owner, criteria)
            .map_err(|failure| failure.of("its delegation")),
    }
}

fn verify_delegation(
    jwt: &str,
    mark: &MarkClaims,
    owner: &Value,
    criteria: Criteria,
) -> Result<Option<Number>, Failure> {
    let token = Token::parse(jwt, criteria.nesting)?;
    let claims = MarkClaims::read(&token, "trust-mark-delegation+jwt", &mark.iss, criteria)?;
    let is_by_owner = owner.get("sub").and_then(Value::as_str) == Some(&claims.iss);
    if !is_by_owner || claims.trust_mark_type != mark.trust_mark_type {
        return Err(Failure::invalid(
            "it is not by the owner, or is for another type",
        ));
    }
    let keys = owner.get("jwks").and_then(Keys::read);
    token.verify(&keys.ok_or_else(|| Failure::invalid("the anchor gives no key of the owner"))?)?;
    Ok(claims.exp)
}
