//! Reading the parameters of a request. Unknown ones are ignored.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::StatusCode;

use crate::reply::Problem;

/// Sets our cursors apart from any other text.
const CURSOR_PREFIX: &str = "c1.";

/// The query of a request, still percent-encoded.
#[derive(Clone, Copy)]
pub struct Parameters<'a>(pub &'a str);

impl<'a> Parameters<'a> {
    /// The values of `name` that are not empty.
    pub fn all(self, name: &str) -> impl Iterator<Item = Cow<'a, str>> {
        self.given(name).filter(|value| !value.is_empty())
    }

    /// The first value of `name` that is not empty.
    pub fn first(self, name: &str) -> Option<String> {
        self.all(name).next().map(Cow::into_owned)
    }

    pub fn required(self, name: &str) -> Result<String, Problem> {
        self.first(name)
            .ok_or_else(|| Problem::bad_request(format!("the parameter {name} is missing")))
    }

    /// The names in a parameter that may be repeated, or separated by commas.
    pub fn names(self, name: &str) -> Vec<String> {
        let mut names = Vec::new();
        for value in self.all(name) {
            let items = value.split(',').map(str::trim);
            names.extend(items.filter(|item| !item.is_empty()).map(String::from));
        }
        names
    }

    /// In any letter case: a real client sends `True`.
    pub fn boolean(self, name: &str) -> Result<Option<bool>, Problem> {
        self.typed(name, "true or false", |text| {
            text.to_ascii_lowercase().parse().ok()
        })
    }

    /// A NumericDate (RFC 7519, section 2), which may have a fraction.
    pub fn time(self, name: &str) -> Result<Option<f64>, Problem> {
        self.typed(name, "a number of seconds since 1970", |text| {
            text.parse().ok().filter(|time: &f64| time.is_finite())
        })
    }

    /// The number of rows on a page: `limit`, but no more than `page_size`.
    pub fn limit(self, page_size: usize) -> Result<usize, Problem> {
        let limit = self.typed("limit", "a positive integer", |text| {
            let digits = text.trim_start_matches('0');
            let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
            is_number.then(|| digits.parse().unwrap_or(usize::MAX))
        })?;
        Ok(limit.unwrap_or(page_size).min(page_size))
    }

    /// The identifier in `from`, which must be a result of [`encode_cursor`].
    pub fn cursor(self) -> Result<Option<String>, Problem> {
        let Some(cursor) = self.first("from") else {
            return Ok(None);
        };
        let id = decode_cursor(&cursor).ok_or_else(|| {
            Problem::new(StatusCode::NOT_FOUND, "from is no cursor of this listing")
                .coded("page_not_found")
        })?;
        Ok(Some(id))
    }

    fn given(self, name: &str) -> impl Iterator<Item = Cow<'a, str>> {
        form_urlencoded::parse(self.0.as_bytes())
            .filter(move |(key, _)| key == name)
            .map(|(_, value)| value)
    }

    fn typed<T>(
        self,
        name: &str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Problem> {
        let Some(text) = self.given(name).next() else {
            return Ok(None);
        };
        match parse(&text) {
            Some(value) => Ok(Some(value)),
            None => Err(Problem::bad_request(format!("{name} must be {expected}"))),
        }
    }
}

/// A cursor names an identifier and no snapshot, so it survives a refresh and works on any replica.
pub fn encode_cursor(id: &str) -> String {
    format!("{CURSOR_PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(id))
}

fn decode_cursor(cursor: &str) -> Option<String> {
    let encoded = cursor.strip_prefix(CURSOR_PREFIX)?;
    String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(encoded).ok()?).ok()
}
