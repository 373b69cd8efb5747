//! Passwords from an htpasswd file. bcrypt runs once per password, not once per request.

use std::{collections::HashMap, sync::Arc};

use tokio::sync::Semaphore;

use crate::{
    config::{ConfigError, TextFile},
    digest::{Digest, Fingerprint},
    work,
};

/// Wrong guesses can keep one core busy, and no more. This many may wait for it.
const MOST_WAITING: usize = 256;

pub struct Passwords {
    hashes: HashMap<String, Arc<str>>,
    /// Salted digests of the logins that were right.
    accepted: moka::sync::Cache<Digest, ()>,
    salt: [u8; 16],
    queue: Semaphore,
    turn: Arc<Semaphore>,
}

/// Too many passwords are waiting to be checked.
pub struct Overloaded;

impl Passwords {
    pub fn read(file: &TextFile) -> Result<Self, ConfigError> {
        let mut hashes = HashMap::new();
        let lines = file
            .text
            .lines()
            .map(str::trim)
            .zip(1..)
            .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
        for (line, number) in lines {
            let mistake =
                |problem| ConfigError::new(format!("{}:{number}", file.path.display()), problem);
            let (user, rest) = line
                .split_once(':')
                .ok_or_else(|| mistake("expected USER:HASH"))?;
            let hash = rest.split(':').next().unwrap_or_default().trim();
            if hash.parse::<bcrypt::HashParts>().is_err() {
                return Err(mistake("expected a bcrypt hash, as htpasswd -B makes it"));
            }
            if hashes.insert(user.trim().into(), hash.into()).is_some() {
                return Err(mistake("this user stands on an earlier line too"));
            }
        }
        let mut salt = [0; 16];
        aws_lc_rs::rand::fill(&mut salt)
            .map_err(|_| file.mistake("the system gives no random numbers"))?;
        if hashes.is_empty() {
            return Err(file.mistake("it has no users"));
        }
        let accepted = moka::sync::Cache::new(4 * hashes.len() as u64 + 64);
        Ok(Self {
            hashes,
            accepted,
            salt,
            queue: Semaphore::new(MOST_WAITING),
            turn: Semaphore::new(1).into(),
        })
    }

    /// `login` is `USER:PASSWORD`.
    pub async fn accept(&self, login: Vec<u8>) -> Result<bool, Overloaded> {
        let digest = Fingerprint::new("login")
            .with(self.salt)
            .with(&login)
            .finish();
        if self.accepted.get(&digest).is_some() {
            return Ok(true);
        }
        let _place = self.queue.try_acquire().map_err(|_| Overloaded)?;
        let turn = Arc::clone(&self.turn).acquire_owned().await;
        if self.accepted.contains_key(&digest) {
            return Ok(true);
        }
        let mut parts = login.splitn(2, |byte| *byte == b':');
        let known = parts
            .next()
            .and_then(|user| self.hashes.get(str::from_utf8(user).ok()?));
        let password = parts.next().unwrap_or_default().to_vec();
        // An unknown user takes as long as a known one.
        let Some(hash) = known.or(self.hashes.values().next()).cloned() else {
            return Ok(false);
        };
        // The job keeps the turn, since it runs on if its client hangs up.
        let verify = move || {
            let _turn = turn;
            bcrypt::verify(password, &hash).unwrap_or(false)
        };
        let matches = work::offload(verify).await.map_err(|_| Overloaded)?;
        if matches && known.is_some() {
            self.accepted.insert(digest, ());
        }
        Ok(matches && known.is_some())
    }
}
