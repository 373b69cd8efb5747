//! Files and variables that the configuration names.

use std::{
    cell::RefCell,
    fmt,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Deserializer, de::Error};
use url::Url;

use super::{
    ConfigError,
    snapshot::{file_type, read},
    values::from_text,
};
use crate::{base_url::http_url, text};

thread_local! {
    /// The folder of the file being deserialised. serde has no other way to hand it down.
    static FOLDER: RefCell<PathBuf> = const { RefCell::new(PathBuf::new()) };
}

/// Runs `deserialize` with relative paths starting at the folder of `file`.
pub fn relative_to<T>(file: &Path, deserialize: impl FnOnce() -> T) -> T {
    FOLDER.set(file.parent().unwrap_or(file).into());
    let result = deserialize();
    FOLDER.take();
    result
}

/// `path`, relative to the folder of the file being deserialised.
pub fn resolve(path: &str) -> PathBuf {
    FOLDER.with_borrow(|folder| folder.join(path))
}

/// Deserialises a path that need not exist yet.
pub fn optional_path<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<PathBuf>, D::Error> {
    from_text(deserializer, |path| {
        if path.is_empty() {
            Err("expected a path")
        } else {
            Ok(Some(resolve(path)))
        }
    })
}

/// A file in UTF-8 or UTF-16.
#[derive(Clone)]
pub struct TextFile {
    pub path: PathBuf,
    pub text: String,
}

impl TextFile {
    pub fn read(path: PathBuf) -> Result<Self, ConfigError> {
        let bytes = read(&path)?;
        match text::decode(&bytes) {
            Ok(text) => Ok(Self {
                text: text.into_owned(),
                path,
            }),
            Err(error) => {
                let place = match first_line_not_in_utf8(&bytes) {
                    Some(line) => format!("{}:{line}", path.display()),
                    None => path.display().to_string(),
                };
                Err(ConfigError::new(
                    place,
                    format!("{error}; save it as UTF-8"),
                ))
            }
        }
    }

    pub fn mistake(&self, problem: impl ToString) -> ConfigError {
        ConfigError::new(self.path.display(), problem)
    }
}

/// Counted from 1. None for a file in UTF-16.
fn first_line_not_in_utf8(bytes: &[u8]) -> Option<usize> {
    if text::sniff(bytes).is_some_and(|(encoding, _)| encoding != encoding_rs::UTF_8) {
        return None;
    }
    let mut lines = bytes.split(|byte| *byte == b'\n');
    let index = lines.position(|line| str::from_utf8(line).is_err())?;
    Some(index + 1)
}

impl fmt::Debug for TextFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.fmt(f)
    }
}

impl<'de> Deserialize<'de> for TextFile {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer, |path| Self::read(resolve(path)))
    }
}

/// A password or token. It cannot be printed by accident.
#[derive(Clone, PartialEq)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: &str) -> Option<Self> {
        let text = text.trim();
        (!text.is_empty()).then(|| Self(text.into()))
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(rename_all = "lowercase")]
        enum Source {
            File(String),
            Env(String),
        }
        // serde's complaint would quote a secret that was written in place.
        let source = Source::deserialize(deserializer).map_err(|_| {
            D::Error::custom("expected { file = \"PATH\" } or { env = \"VARIABLE\" }")
        })?;
        let secret = match &source {
            Source::File(path) => {
                let file = TextFile::read(resolve(path)).map_err(D::Error::custom)?;
                Self::new(&file.text)
            }
            Source::Env(name) => Self::new(&std::env::var(name).unwrap_or_default()),
        };
        secret.ok_or_else(|| match source {
            Source::File(path) => D::Error::custom(format!("{path} is empty or not set")),
            Source::Env(name) => {
                D::Error::custom(format!("the variable {name} is empty or not set"))
            }
        })
    }
}

/// Where a bootstrap table or an aggregate lies.
#[derive(Clone, Debug)]
pub enum Location {
    Url(Url),
    File(PathBuf),
}

impl std::str::FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.contains("://") {
            return http_url(text)
                .map(Self::Url)
                .map_err(|error| error.to_string());
        }
        let path = resolve(text);
        match file_type(&path) {
            Ok(found) if found.is_file() => Ok(Self::File(path)),
            Ok(_) => Err(format!("{} is not a file", path.display())),
            Err(error) => Err(error.to_string()),
        }
    }
}

impl<'de> Deserialize<'de> for Location {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer, str::parse)
    }
}
