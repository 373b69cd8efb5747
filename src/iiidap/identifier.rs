//! Identifiers, prefixes and names, and when two of them are the same.

use std::{borrow::Cow, ops::RangeInclusive};

use icu_casemap::CaseMapper;
use icu_normalizer::{ComposingNormalizer, properties::CanonicalCombiningClassMap};
use percent_encoding::{percent_decode_str, utf8_percent_encode};

use crate::{
    base_url::{RESERVED, Segment, encode_path},
    cache::Subject,
    reply::Problem,
};

/// What ends a prefix. The draft's prose has a backslash, and its examples and real nodes a slash.
pub const SEPARATORS: [char; 2] = ['/', '\\'];

/// Case-folded NFKC. Folding can undo the normalisation, so that is done on both sides of it.
pub fn fold(text: &str) -> Cow<'_, str> {
    if text
        .bytes()
        .all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase())
    {
        return text.into();
    }
    let nfkc = ComposingNormalizer::new_nfkc();
    nfkc.normalize(&CaseMapper::new().fold_string(&nfkc.normalize(text)))
        .into_owned()
        .into()
}

/// The folded prefix of an identifier.
pub fn prefix_of(identifier: &str) -> Cow<'_, str> {
    fold(identifier.split(SEPARATORS).next().unwrap_or_default())
}

fn nfc(text: &str) -> Cow<'_, str> {
    ComposingNormalizer::new_nfc().normalize(text)
}

fn is_combining(character: char) -> bool {
    CanonicalCombiningClassMap::new().get_u8(character) != 0
}

fn decode(encoded: &str) -> Result<Cow<'_, str>, Problem> {
    percent_decode_str(encoded)
        .decode_utf8()
        .map_err(|_| Problem::bad_request("the request is not valid UTF-8"))
}

fn check(what: &str, text: &str, length: RangeInclusive<usize>) -> Result<(), Problem> {
    if !length.contains(&text.chars().count()) {
        return Err(Problem::bad_request(format!(
            "{what} has {} to {} characters",
            length.start(),
            length.end()
        )));
    }
    text.split('/')
        .try_for_each(|part| Segment::new(part.as_bytes()).map(drop))
        .map_err(Problem::bad_request)
}

/// `<prefix>[/<suffix>]`, or the same with a backslash.
pub struct Identifier<'a> {
    text: Cow<'a, str>,
    /// None if folding leaves the prefix as it is.
    folded_prefix: Option<String>,
}

impl<'a> Identifier<'a> {
    pub fn parse(encoded: &'a str) -> Result<Self, Problem> {
        Self::new(decode(encoded)?)
    }

    pub fn new(text: Cow<'a, str>) -> Result<Self, Problem> {
        check("an identifier", &text, 2..=255)?;
        let folded_prefix = match prefix_of(&text) {
            Cow::Borrowed("") => {
                return Err(Problem::bad_request("an identifier starts with its prefix"));
            }
            Cow::Borrowed(_) => None,
            // A fullwidth slash or full stop may have become a real one.
            Cow::Owned(prefix)
                if prefix.contains(SEPARATORS) || Segment::new(prefix.as_bytes()).is_err() =>
            {
                return Err(Problem::bad_request("the prefix is malformed"));
            }
            Cow::Owned(prefix) => Some(prefix),
        };
        Ok(Self {
            text,
            folded_prefix,
        })
    }

    /// The prefix as given, and the rest with its separator.
    fn parts(&self) -> (&str, &str) {
        self.text
            .find(SEPARATORS)
            .and_then(|end| self.text.split_at_checked(end))
            .unwrap_or((&self.text, ""))
    }

    pub fn prefix(&self) -> &str {
        self.folded_prefix
            .as_deref()
            .unwrap_or_else(|| self.parts().0)
    }

    pub fn subject(&self) -> Subject {
        match &self.folded_prefix {
            None => Subject::of(self.text.as_bytes()),
            Some(prefix) => Subject::of([prefix, self.parts().1].concat()),
        }
    }

    /// The prefix goes upstream in NFKC, by which it was routed. The suffix is kept exactly.
    pub fn path(&self) -> String {
        let (prefix, rest) = self.parts();
        let text = ComposingNormalizer::new_nfkc()
            .normalize(prefix)
            .into_owned()
            + rest;
        let segments = text.split('/').map(|part| Segment::new(part.as_bytes()));
        format!("identifier/{}", encode_path(segments).unwrap_or_default())
    }
}

/// A name, or a pattern of names.
pub struct Name {
    /// In NFC.
    text: String,
    pub subject: Subject,
}

impl Name {
    pub fn new(text: &str) -> Result<Self, Problem> {
        let text = nfc(text).into_owned();
        check("a name", &text, 1..=255)?;
        if text.contains(char::is_control) {
            return Err(Problem::bad_request("a name has no control characters"));
        }
        Ok(Self {
            subject: Subject::of(fold(&text).as_bytes()),
            text,
        })
    }

    pub fn from_path(encoded: &str) -> Result<Self, Problem> {
        Self::new(&decode(encoded)?)
    }

    pub fn from_query(query: &str) -> Result<Self, Problem> {
        let encoded = query.split('&').find_map(|pair| pair.strip_prefix("name="));
        let encoded = encoded
            .ok_or_else(|| Problem::bad_request("a search needs the parameter name"))?
            .replace('+', " ");
        let mut name = Self::new(&decode(&encoded)?)?;
        if !name.text.contains('*') {
            return Ok(name);
        }
        if name
            .text
            .split('*')
            .any(|part| part.starts_with(is_combining))
        {
            return Err(Problem::bad_request(
                "a pattern must not part a combining character from its base",
            ));
        }
        // A fullwidth asterisk folds to the wildcard, but is none to a node. So the parts between
        // the real wildcards are folded one by one.
        let parts: Vec<_> = name.text.split('*').map(fold).collect();
        name.subject = Subject::of(parts.join("\0"));
        Ok(name)
    }

    pub fn lookup_path(&self) -> String {
        format!("name/{}", utf8_percent_encode(&self.text, RESERVED))
    }

    pub fn search_path(&self) -> String {
        format!(
            "names?name={}",
            utf8_percent_encode(&self.text, &const { RESERVED.remove(b'*') })
        )
    }
}
