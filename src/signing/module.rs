//! A PKCS#11 library and its logins. They belong to the process, so they outlast a reload.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    path::{Path, PathBuf},
    sync::Arc,
};

use cryptoki::{
    context::{CInitializeArgs, CInitializeFlags, Pkcs11},
    error::{Error, RvError},
    object::{Attribute, ObjectClass, ObjectHandle},
    session::{Session, UserType},
    slot::{Slot, TokenInfo},
};
use parking_lot::Mutex;

use super::PublicHalf;
use crate::{
    config::{Secret, TokenUri},
    digest::{Digest, Fingerprint},
};

static MODULES: Mutex<BTreeMap<PathBuf, Arc<Mutex<Module>>>> = Mutex::new(BTreeMap::new());

/// Why a token has not done what it was asked.
#[derive(Debug, thiserror::Error)]
pub enum TokenError {
    #[error("{}", describe(.0))]
    Library(#[from] Error),
    #[error("{0}")]
    Other(&'static str),
}

/// One library. It does one thing at a time.
#[derive(Default)]
pub struct Module {
    library: Option<Pkcs11>,
    /// By the URI of a key: a session that is logged in, that key, and the digest of the PIN.
    sessions: HashMap<String, (Session, ObjectHandle, Option<Digest>)>,
    /// Each covers a token and a PIN.
    refused_pins: HashSet<Digest>,
    /// The keys that have worked, so that a reload needs no token.
    pub known_keys: HashMap<Digest, PublicHalf>,
}

impl Module {
    pub fn at(path: &Path) -> Arc<Mutex<Self>> {
        Arc::clone(MODULES.lock().entry(path.into()).or_default())
    }

    /// Runs `work` with the key at `uri`. A session may have ended unseen, so a second try starts afresh.
    /// So does a new `pin`, which a token that is logged in would not check.
    pub fn with_key<T>(
        &mut self,
        uri: &TokenUri,
        pin: Option<&Secret>,
        work: impl Fn(&Session, ObjectHandle) -> Result<T, TokenError>,
    ) -> Result<T, TokenError> {
        let login = pin.map(|pin| Digest::of(pin.reveal().as_bytes()));
        if let Some((session, key, logged_in_by)) = self.sessions.get(&uri.text) {
            if *logged_in_by == login
                && let Ok(result) = work(session, *key)
            {
                return Ok(result);
            }
            self.close();
        }
        let opened = self.open(uri, pin).and_then(|(session, key)| {
            let result = work(&session, key)?;
            self.sessions
                .insert(uri.text.clone(), (session, key, login));
            Ok(result)
        });
        // Some libraries see a token that has come back only when they start.
        opened.inspect_err(|_| self.close())
    }

    fn close(&mut self) {
        self.sessions.clear();
        if let Some(library) = self.library.take() {
            let _ = library.finalize();
        }
    }

    fn open(
        &mut self,
        uri: &TokenUri,
        pin: Option<&Secret>,
    ) -> Result<(Session, ObjectHandle), TokenError> {
        let library = match &self.library {
            Some(library) => library.clone(),
            None => self.library.insert(load(&uri.module)?).clone(),
        };
        let (slot, token) = find_token(&library, uri)?;
        let session = library.open_ro_session(slot)?;
        match pin {
            Some(pin) => self.log_in(&session, &token, pin)?,
            None if token.login_required() => {
                return Err(TokenError::Other("the token needs a pin"));
            }
            None => {}
        }
        let key = find_object(&session, uri, ObjectClass::PRIVATE_KEY)?;
        Ok((session, key))
    }

    /// A token locks after a few wrong PINs. So none is tried twice, and no process uses up the last try.
    fn log_in(
        &mut self,
        session: &Session,
        token: &TokenInfo,
        pin: &Secret,
    ) -> Result<(), TokenError> {
        const REFUSED: &str = "the token has refused this PIN, which is not tried again";
        let attempt = Fingerprint::new("pin")
            .with(token.serial_number())
            .with(pin.reveal())
            .finish();
        if self.refused_pins.contains(&attempt) {
            return Err(TokenError::Other(REFUSED));
        }
        if token.user_pin_final_try() {
            return Err(TokenError::Other(
                "one more wrong PIN would lock the token; log in to it once by hand",
            ));
        }
        match session.login(UserType::User, Some(&pin.reveal().into())) {
            Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(()),
            Err(Error::Pkcs11(
                RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange,
                _,
            )) => {
                self.refused_pins.insert(attempt);
                Err(TokenError::Other(REFUSED))
            }
            Err(error) => Err(error.into()),
        }
    }
}

/// The library's own texts are long, and call some passing faults unrecoverable.
fn describe(error: &Error) -> String {
    match error {
        Error::Pkcs11(code, function) => format!("its library answered {code:?} to {function:?}"),
        other => other.to_string(),
    }
}

fn load(path: &Path) -> Result<Pkcs11, Error> {
    let library = Pkcs11::new(path)?;
    match library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
        Ok(()) | Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => Ok(library),
        Err(error) => Err(error),
    }
}

/// Slots are numbered anew when tokens come and go, so a token is known only by its names.
fn find_token(library: &Pkcs11, uri: &TokenUri) -> Result<(Slot, TokenInfo), TokenError> {
    let fits = |wanted: &Option<Vec<u8>>, own: &str| {
        wanted
            .as_ref()
            .is_none_or(|wanted| wanted == own.as_bytes())
    };
    let mut found = Vec::new();
    for slot in library.get_slots_with_token()? {
        if let Ok(token) = library.get_token_info(slot)
            && token.token_initialized()
            && fits(&uri.token, token.label())
            && fits(&uri.serial, token.serial_number())
            && fits(&uri.manufacturer, token.manufacturer_id())
            && fits(&uri.model, token.model())
        {
            found.push((slot, token));
        }
    }
    only(
        found,
        "there is no such token",
        "several tokens match the URI",
    )
}

pub fn find_object(
    session: &Session,
    uri: &TokenUri,
    class: ObjectClass,
) -> Result<ObjectHandle, TokenError> {
    let mut template = vec![Attribute::Class(class)];
    template.extend(uri.object.clone().map(Attribute::Label));
    template.extend(uri.id.clone().map(Attribute::Id));
    let missing = if class == ObjectClass::PUBLIC_KEY {
        "the token lacks the public half of this key"
    } else {
        "the token has no such key"
    };
    only(
        session.find_objects(&template)?,
        missing,
        "several keys match the URI",
    )
}

fn only<T>(mut found: Vec<T>, none: &'static str, several: &'static str) -> Result<T, TokenError> {
    match found.pop() {
        Some(one) if found.is_empty() => Ok(one),
        Some(_) => Err(TokenError::Other(several)),
        None => Err(TokenError::Other(none)),
    }
}
