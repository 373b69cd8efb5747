//! Mistakes in the configuration.

use std::path::Path;

/// A mistake in the configuration, with the place where it stands.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    place: String,
    problem: String,
}

impl ConfigError {
    pub(crate) fn new(place: impl ToString, problem: impl ToString) -> Self {
        Self {
            place: place.to_string(),
            problem: problem.to_string(),
        }
    }

    /// Names the line of `text` without quoting it as toml would: it may hold a misplaced secret.
    pub(super) fn in_toml(
        text: &str,
        path: &Path,
        error: &toml::de::Error,
        key: Option<&str>,
    ) -> Self {
        let before = error.span().and_then(|span| text.get(..span.start));
        let lines_before = before.unwrap_or_default().matches('\n').count();
        let line = text.lines().nth(lines_before).unwrap_or_default();
        let problem = match error.message() {
            "invalid type: map, expected a sequence" => {
                "expected a list of tables: start each with its name in double brackets"
            }
            _ if line.contains('\u{a0}') => "this line holds a no-break space",
            other => other,
        };
        let place = format!("{}:{}", path.display(), lines_before + 1);
        match key {
            Some(key) => Self::new(format!("{place}: {key}"), problem),
            None => Self::new(place, problem),
        }
    }
}
