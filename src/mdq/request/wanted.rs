//! What a request's path asks for.

use http::{HeaderValue, StatusCode, header};

use crate::{
    base_url::{Segment, encode_path},
    cache::{FormerKey, Key, Namespace, Subject},
    digest::Fingerprint,
    mdq::admit::sha1,
    reply::Problem,
    upstream::{Bulk, Purpose, Request, Target},
};

/// What tells the keys of collections from those of entities.
const COLLECTION: &str = "collection";

/// The entity or collection that a request names.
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

impl<'a> Wanted<'a> {
    pub fn parse(path: &'a str) -> Result<Self, Problem> {
        let path = path.trim_start_matches('/');
        if matches!(path, "entities" | "entities/" | "entities.xml") {
            return Ok(Self::All);
        }
        let Some(identifier) = path.strip_prefix("entities/") else {
            let description = "this MDQ responder has entities and entities/<identifier>";
            return Err(Problem::new(StatusCode::NOT_FOUND, description));
        };
        let wanted = if identifier.contains('/') {
            encode_path(identifier.split('/').map(Segment::decode)).map(Self::Path)
        } else {
            Segment::decode(identifier).map(Self::identified)
        };
        wanted.map_err(Problem::bad_request)
    }

    pub fn identified(identifier: Segment<'a>) -> Self {
        // pyFF's clients may ask for it by a file's name.
        let bytes = identifier.bytes();
        if let Some(hash) = transformed(bytes.strip_suffix(b".xml").unwrap_or(bytes)) {
            return Self::Hash(hash);
        }
        let hash = sha1(identifier.bytes());
        Self::Name(identifier, hash)
    }

    /// The request for it at `path` below an upstream's URL.
    pub fn request(&self, path: String, accept: HeaderValue) -> Request {
        let mut request = Request::get(Target::Below(path), accept);
        let utf8 = HeaderValue::from_static("utf-8");
        request.headers.push((header::ACCEPT_CHARSET, utf8));
        if matches!(self, Self::All | Self::Path(_)) {
            request.bulk = Bulk::Aggregate;
            request.purpose = Purpose::Listing;
        }
        request
    }

    /// The path below an upstream's base URL.
    pub fn path(&self) -> String {
        match self {
            Self::All => "entities".into(),
            Self::Name(name, _) => name.encoded_after("entities/"),
            Self::Hash(hash) => format!("entities/%7Bsha1%7D{}", hex::encode(hash.0)),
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

    pub fn former_key(&self, upstream: FormerKey) -> FormerKey {
        match self {
            Self::Name(..) | Self::Hash(_) => upstream,
            Self::All | Self::Path(_) => upstream.variant(Fingerprint::new(COLLECTION)),
        }
    }

    /// A name and its hash share a document, but not a 404.
    pub fn key<V>(&self, namespace: &Namespace<V>) -> Key<V> {
        match self {
            Self::Name(..) => namespace.key(self.subject()),
            Self::Hash(_) => namespace.key(self.subject()).in_form(1),
            Self::All | Self::Path(_) => namespace
                .variant(Fingerprint::new(COLLECTION))
                .key(self.subject()),
        }
    }
}

/// The hash in an identifier of the form `{sha1}HEX`.
pub fn transformed(identifier: &[u8]) -> Option<Subject> {
    let digits = identifier.strip_prefix(b"{sha1}")?;
    let mut hash = Subject::default();
    hex::decode_to_slice(digits, &mut hash.0).ok()?;
    Some(hash)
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
