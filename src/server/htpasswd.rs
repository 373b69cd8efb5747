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

/// The users of one mount.
pub struct Passwords {
    hashes: HashMap<String, Arc<str>>,
    /// The users of the logins that were right, by the salted digest of each.
    accepted: moka::sync::Cache<Digest, Arc<str>>,
    salt: [u8; 16],
    /// A permit for each login that may wait for its turn.
    queue: Semaphore,
    /// One permit, which the check under way holds.
    turn: Arc<Semaphore>,
}

/// Too many passwords are waiting to be checked.
pub struct Overloaded;

impl Passwords {
    pub fn read(file: &TextFile) -> Result<Self, ConfigError> {
        let hashes = parse(file)?;
        let mut salt = [0; 16];
        aws_lc_rs::rand::fill(&mut salt)
            .map_err(|_| file.mistake("the system gives no random numbers"))?;
        let accepted = moka::sync::Cache::new(4 * hashes.len() as u64 + 64);
        Ok(Self {
            hashes,
            accepted,
            salt,
            queue: Semaphore::new(MOST_WAITING),
            turn: Semaphore::new(1).into(),
        })
    }

    /// The user, if `login` is a right `USER:PASSWORD`.
    pub async fn accept(&self, login: Vec<u8>) -> Result<Option<Arc<str>>, Overloaded> {
        let digest = Fingerprint::new("login")
            .with(self.salt)
            .with(&login)
            .finish();
        if let Some(user) = self.accepted.get(&digest) {
            return Ok(Some(user));
        }
        let _waiting = self.queue.try_acquire().map_err(|_| Overloaded)?;
        let turn = Arc::clone(&self.turn).acquire_owned().await;
        if let Some(user) = self.accepted.get(&digest) {
            return Ok(Some(user));
        }
        let mut parts = login.splitn(2, |byte| *byte == b':');
        let user = parts.next().and_then(|user| str::from_utf8(user).ok());
        let password = parts.next().unwrap_or_default().to_vec();
        let known = user.and_then(|user| self.hashes.get(user));
        // An unknown user takes as long as a known one.
        let Some(hash) = known.or(self.hashes.values().next()).cloned() else {
            return Ok(None);
        };
        let verifying = work::urgent(move || {
            // The job keeps the turn, since it runs on if its client hangs up.
            let _turn = turn;
            bcrypt::verify(password, &hash).unwrap_or(false)
        });
        let matches = verifying.await.map_err(|_| Overloaded)?;
        let user = user.filter(|_| matches && known.is_some()).map(Arc::from);
        if let Some(user) = &user {
            self.accepted.insert(digest, Arc::clone(user));
        }
        Ok(user)
    }
}

/// Each user's hash.
fn parse(file: &TextFile) -> Result<HashMap<String, Arc<str>>, ConfigError> {
    let mut hashes = HashMap::new();
    // Some editors end a line with a bare CR.
    let lines = file.text.lines().flat_map(|line| line.split('\r'));
    for (number, line) in (1..).zip(lines.map(str::trim)) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let place = format!("{}:{number}", file.path.display());
        let Some((user, rest)) = line.split_once(':') else {
            return Err(ConfigError::new(place, "expected USER:HASH"));
        };
        let hash = rest.split(':').next().unwrap_or_default().trim();
        if hash.parse::<bcrypt::HashParts>().is_err() {
            let problem = "expected a bcrypt hash, as htpasswd -B makes it";
            return Err(ConfigError::new(place, problem));
        }
        if hashes.insert(user.trim().into(), hash.into()).is_some() {
            let problem = "this user stands on an earlier line too";
            return Err(ConfigError::new(place, problem));
        }
    }
    if hashes.is_empty() {
        return Err(file.mistake("it has no users"));
    }
    Ok(hashes)
}
