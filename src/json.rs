//! Parsing JSON from upstreams within the nesting limit.

use serde::Deserialize;

/// Why a body is not the JSON that was expected.
#[derive(Debug, thiserror::Error)]
pub enum JsonError {
    #[error("its JSON is nested deeper than limits.nesting ({0})")]
    TooDeep(usize),
    #[error("it is not the expected JSON: {0}")]
    Malformed(#[from] serde_json::Error),
}

/// serde_json's own limit does not cover the members that it skips or keeps raw.
pub fn parse<'a, T: Deserialize<'a>>(bytes: &'a [u8], nesting: usize) -> Result<T, JsonError> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let mut depth = 0_usize;
    let mut in_string = false;
    let mut rest = bytes.iter();
    while let Some(byte) = rest.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => drop(rest.next()),
            (b'[' | b'{', false) if depth == nesting => return Err(JsonError::TooDeep(nesting)),
            (b'[' | b'{', false) => depth += 1,
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(serde_json::from_slice(bytes)?)
}

#[cfg(test)]
mod tests {
    use serde::de::IgnoredAny;

    use super::*;

    #[test]
    fn brackets_count_outside_strings_only() {
        assert!(parse::<IgnoredAny>(br#"[["[[[\"[["], {"a": 1}]"#, 2).is_ok());
        assert!(matches!(
            parse::<IgnoredAny>(br#"[["\\", []]]"#, 2),
            Err(JsonError::TooDeep(2))
        ));
    }
}
