//! What a request's path asks for.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use http::StatusCode;

use crate::{
    base_url::{Segment, encode_path},
    cache::{Key, Namespace, Subject},
    digest::{Fingerprint, hex, leading},
    reply::Problem,
};

#[derive(Debug, PartialEq)]
pub enum Wanted<'a> {
    /// `entities`.
    All,
    /// An entityID, or the name of a collection.
    Name(Segment<'a>, Subject),
    /// `{sha1}` and the hash of an entityID.
    Hash(Subject),
    /// A collection whose path has literal slashes, encoded.
    Path(String),
}

/// The hash by which the SAML profile of MDQ names an entity, and by which the cache files it.
pub fn sha1(entity_id: &[u8]) -> Subject {
    Subject(leading(
        digest(&SHA1_FOR_LEGACY_USE_ONLY, entity_id).as_ref(),
    ))
}

impl<'a> Wanted<'a> {
    pub fn parse(path: &'a str) -> Result<Self, Problem> {
        let rest = path.trim_start_matches('/').strip_prefix("entities");
        match rest.map(|rest| (rest, rest.strip_prefix('/'))) {
            Some(("" | "/", _)) => Ok(Self::All),
            Some((_, Some(path))) if path.contains('/') => {
                encode_path(path.split('/').map(Segment::decode))
                    .map(Self::Path)
                    .map_err(Problem::bad_request)
            }
            Some((_, Some(identifier))) => Segment::decode(identifier)
                .map(Self::identified)
                .map_err(Problem::bad_request),
            _ => Err(Problem::new(
                StatusCode::NOT_FOUND,
                "this MDQ responder has entities and entities/<identifier>",
            )),
        }
    }

    pub fn identified(identifier: Segment<'a>) -> Self {
        match identifier
            .bytes()
            .strip_prefix(b"{sha1}")
            .and_then(from_hex)
        {
            Some(hash) => Self::Hash(hash),
            None => {
                let hash = sha1(identifier.bytes());
                Self::Name(identifier, hash)
            }
        }
    }

    /// The path below an upstream's base URL.
    pub fn path(&self) -> String {
        match self {
            Self::All => "entities".into(),
            Self::Name(name, _) => name.encoded_after("entities/"),
            Self::Hash(hash) => format!("entities/%7Bsha1%7D{}", hex(&hash.0)),
            Self::Path(path) => format!("entities/{path}"),
        }
    }

    pub fn subject(&self) -> Subject {
        match self {
            Self::All => Subject::default(),
            Self::Name(_, hash) | Self::Hash(hash) => *hash,
            Self::Path(path) => sha1(path.as_bytes()),
        }
    }

    /// A name and its hash share a document, but not a 404.
    pub fn key(&self, namespace: &Namespace) -> Key {
        match self {
            Self::Name(..) => namespace.key(self.subject()),
            Self::Hash(_) => namespace.key(self.subject()).in_form(1),
            Self::All | Self::Path(_) => namespace
                .variant(Fingerprint::new("collection"))
                .key(self.subject()),
        }
    }
}

fn from_hex(digits: &[u8]) -> Option<Subject> {
    let (pairs, []) = digits.as_chunks::<2>() else {
        return None;
    };
    let mut hash = Some([0; 20]).filter(|hash| hash.len() == pairs.len())?;
    for (byte, [high, low]) in hash.iter_mut().zip(pairs) {
        *byte = u8::try_from(char::from(*high).to_digit(16)? << 4 | char::from(*low).to_digit(16)?)
            .ok()?;
    }
    Some(Subject(hash))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_the_saml_profile_hashes_as_given() {
        let by_name = Wanted::parse("entities/http%3A%2F%2Fexample.org%2Fservice").unwrap();
        let by_hash =
            Wanted::parse("entities/%7Bsha1%7D11d72e8cf351eb6c75c721e838f469677ab41bdb").unwrap();
        assert_eq!(by_hash, Wanted::Hash(by_name.subject()));
    }
}
