//! The accounts of the people and programs that share a node: their access, secrets and sessions.
//!
//! They are kept in a file and not in the database, so that operators can sign in while the
//! database is down. Only digests of the secrets are stored.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_core::object::{Digest, format_rfc3339, unix_time};
use axep_core::tasks::{blocking, lock};
use axep_store::FileError;
use data_encoding::HEXLOWER;
use hashlink::LruCache;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::passwords::{Password, PasswordChecker};
use crate::error::Error;
use crate::home::read_text;

/// The name of the built-in operator, who is anybody with the home's `api.token`.
pub const OWNER: &str = "owner";

const FILE: &str = "operators.json";
const MAX_OPERATORS: usize = 500;

/// The limit on one operator's sessions. A further one evicts the oldest.
const MAX_SESSIONS: usize = 20;
const SESSION_SECONDS: i64 = 14 * 86_400;

pub const LINK_LIFETIME: Duration = Duration::from_secs(600);
const MAX_LINKS: usize = 256;

/// What an operator may do. Each level includes those before it.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    JsonSchema,
    clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Access {
    /// Search, and look at objects, transfers and the network
    Read,
    /// Also publish, download, follow and load
    Publish,
    /// Everything, as the owner of the home
    Admin,
}

impl Access {
    pub const ALL: [Self; 3] = [Self::Read, Self::Publish, Self::Admin];
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["read", "publish", "admin"][*self as usize])
    }
}

/// An operator that has authenticated.
#[derive(Clone, Debug)]
pub struct Operator {
    pub name: String,
    pub access: Access,
    /// The digest of the token that it authenticated with.
    digest: Digest,
}

/// An operator as an administrator sees it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Account {
    pub name: String,
    pub access: Access,
    /// When it was added, in RFC 3339.
    pub added: String,
    /// Whether it can sign in with a password.
    pub has_password: bool,
    /// Its token, if that has just been made. It is never shown again.
    pub token: Option<String>,
}

/// A change to an operator. What is left out stays as it is.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename = "Amendment")]
pub struct OperatorUpdate {
    pub access: Option<Access>,
    /// A new password, which ends the operator's sessions. An empty one removes it.
    pub password: Option<String>,
    /// Replace its token, and end its sessions.
    pub new_token: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct OperatorFile {
    operators: BTreeMap<String, OperatorEntry>,
    sessions: Vec<Session>,
}

#[derive(Clone, Serialize, Deserialize)]
struct OperatorEntry {
    access: Access,
    added: i64,
    token: Digest,
    password: Option<Password>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Session {
    token: Digest,
    operator: String,
    /// The session is valid only while the operator has this fingerprint.
    #[serde(rename = "seal")]
    fingerprint: Digest,
    expires: i64,
    /// The administrator who made the link that began it. The session ends with that account.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    link_maker: Option<String>,
}

/// A sign-in link that has not been used yet.
struct PendingSignIn {
    operator: String,
    /// The link is valid only while the operator has this fingerprint.
    fingerprint: Digest,
    /// Who made it. The link is valid only while that is an administrator with this fingerprint.
    maker: (String, Digest),
    expires: Instant,
}

impl OperatorEntry {
    fn account(&self, name: &str, token: Option<String>) -> Account {
        let added = format_rfc3339(self.added);
        let has_password = self.password.is_some();
        Account { name: name.to_owned(), access: self.access, added, has_password, token }
    }
}

/// Generates a secret and its digest. Only digests are compared, so that timing reveals nothing
/// about a secret.
fn new_secret() -> (String, Digest) {
    let secret = HEXLOWER.encode(&rand::random::<[u8; 32]>());
    let digest = Digest::of(secret.as_bytes());
    (secret, digest)
}

fn unknown(name: &str) -> Error {
    match name {
        OWNER => Error::conflict("the owner is whoever has api.token: add another operator"),
        _ => Error::not_found(format!("there is no operator {name:?}: see `axep operator list`")),
    }
}

pub struct Operators {
    owner: Digest,
    state: Arc<Mutex<OperatorFile>>,
    /// Whoever writes the file holds this lock.
    file: Arc<Mutex<PathBuf>>,
    /// The unused sign-in links, by the digest of their code.
    links: Mutex<LruCache<Digest, PendingSignIn>>,
    checker: PasswordChecker,
}

impl Operators {
    pub fn open(dir: &Path, owners_token: &str) -> Result<Self, Error> {
        let file = dir.join(FILE);
        let text = if file.exists() { read_text(&file)? } else { "{}".to_owned() };
        let state = serde_json::from_str(&text).map_err(|error| {
            let next = "restore it, or remove it and add the operators again";
            Error::failed(format!("{} is damaged ({error}): {next}", file.display()))
        })?;
        Ok(Self {
            owner: Digest::of(owners_token.as_bytes()),
            state: Arc::new(Mutex::new(state)),
            file: Arc::new(Mutex::new(file)),
            links: Mutex::new(LruCache::new(MAX_LINKS)),
            checker: PasswordChecker::default(),
        })
    }

    /// Applies `edit` to a copy of the state, writes that to disk, and only then makes it current.
    async fn change<T: Send + 'static>(
        &self,
        edit: impl FnOnce(&mut OperatorFile) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let state = self.state.clone();
        let file = self.file.clone();
        blocking(move || {
            let file = lock(&file);
            let mut next = lock(&state).clone();
            let result = edit(&mut next)?;
            next.sessions.retain(|session| session.expires > unix_time());
            let text = serde_json::to_vec_pretty(&next).map_err(Error::failed)?;
            axep_certs::write_atomically(&file, &text, true)
                .map_err(FileError::on("write", &file))?;
            *lock(&state) = next;
            Ok(result)
        })
        .await
    }

    /// An operator's access, and a fingerprint that changes whenever its token or password does.
    fn access_and_fingerprint(&self, state: &OperatorFile, name: &str) -> Option<(Access, Digest)> {
        let (access, token, password) = match state.operators.get(name) {
            Some(entry) => (entry.access, entry.token, entry.password.as_ref().map(|it| it.hash)),
            None => (name == OWNER).then_some((Access::Admin, self.owner, None))?,
        };
        let password = password.map_or([0; 32], |hash| hash.0);
        Some((access, Digest::of(&[token.0, password].concat())))
    }

    pub fn fingerprint_of(&self, name: &str) -> Option<Digest> {
        Some(self.access_and_fingerprint(&lock(&self.state), name)?.1)
    }

    /// The operator whom this token or session belongs to.
    pub fn with_token(&self, token: &str) -> Option<Operator> {
        self.with_digest(Digest::of(token.as_bytes()))
    }

    /// Whether this is an operator's own token. A session's token is not, so a session cannot
    /// extend itself.
    pub fn is_token_of(&self, name: &str, token: &str) -> bool {
        let own = lock(&self.state).operators.get(name).map(|entry| entry.token);
        own.or((name == OWNER).then_some(self.owner)) == Some(Digest::of(token.as_bytes()))
    }

    /// Whether the token that an operator authenticated with is still valid.
    pub fn is_still_valid(&self, operator: &Operator) -> bool {
        self.with_digest(operator.digest).is_some()
    }

    fn with_digest(&self, digest: Digest) -> Option<Operator> {
        let state = lock(&self.state);
        let own = state.operators.iter().find(|(_, entry)| entry.token == digest);
        let own = own.map(|(name, _)| name.as_str()).or((digest == self.owner).then_some(OWNER));
        let session =
            || state.sessions.iter().find(|it| it.token == digest && it.expires > unix_time());
        let (name, held) = own.map(|name| (name, None)).or_else(|| {
            session().map(|session| (session.operator.as_str(), Some(session.fingerprint)))
        })?;
        let (access, fingerprint) = self.access_and_fingerprint(&state, name)?;
        held.is_none_or(|held| held == fingerprint).then(|| Operator {
            name: name.into(),
            access,
            digest,
        })
    }

    pub fn accounts(&self) -> Vec<Account> {
        lock(&self.state).operators.iter().map(|(name, entry)| entry.account(name, None)).collect()
    }

    pub async fn add(
        &self,
        name: String,
        access: Access,
        password: Option<String>,
    ) -> Result<Account, Error> {
        axep_certs::check_name(&name)?;
        let password = Password::new(password.unwrap_or_default()).await?;
        self.change(move |state| {
            if name == OWNER || state.operators.contains_key(&name) {
                return Err(Error::conflict(format!("there is an operator {name} already")));
            } else if state.operators.len() >= MAX_OPERATORS {
                let why = format!("a node has at most {MAX_OPERATORS} operators: remove one first");
                return Err(Error::conflict(why));
            }
            let (secret, token) = new_secret();
            let entry = OperatorEntry { access, added: unix_time(), token, password };
            Ok(state.operators.entry(name.clone()).or_insert(entry).account(&name, Some(secret)))
        })
        .await
    }

    pub async fn update(&self, name: String, change: OperatorUpdate) -> Result<Account, Error> {
        let password = match change.password {
            Some(text) => Some(Password::new(text).await?),
            None => None,
        };
        self.change(move |state| {
            let entry = state.operators.get_mut(&name).ok_or_else(|| unknown(&name))?;
            let (secret, token) = change.new_token.then(new_secret).unzip();
            if password.is_some() {
                state.sessions.retain(|session| session.operator != name);
            }
            entry.access = change.access.unwrap_or(entry.access);
            entry.token = token.unwrap_or(entry.token);
            entry.password = password.unwrap_or(entry.password.take());
            Ok(entry.account(&name, secret))
        })
        .await
    }

    pub async fn remove(&self, name: String) -> Result<Account, Error> {
        self.change(move |state| {
            state
                .sessions
                .retain(|it| it.operator != name && it.link_maker.as_ref() != Some(&name));
            Ok(state.operators.remove(&name).ok_or_else(|| unknown(&name))?.account(&name, None))
        })
        .await
    }

    /// Creates the code of a single-use sign-in link, which `maker` has asked for.
    pub fn new_link(&self, name: &str, maker: &str) -> Result<String, Error> {
        let fingerprint = self.fingerprint_of(name).ok_or_else(|| unknown(name))?;
        let maker = (maker.to_owned(), self.fingerprint_of(maker).ok_or_else(|| unknown(maker))?);
        let (code, digest) = new_secret();
        let expires = Instant::now() + LINK_LIFETIME;
        lock(&self.links).insert(
            digest,
            PendingSignIn { operator: name.to_owned(), fingerprint, maker, expires },
        );
        Ok(code)
    }

    /// Consumes a link's code, and returns the operator that it signs in, and who made it.
    pub fn with_link(&self, code: &str) -> Option<(String, String)> {
        let link = lock(&self.links).remove(&Digest::of(code.as_bytes()))?;
        let (maker, makers_fingerprint) = link.maker;
        let makers_account = self.access_and_fingerprint(&lock(&self.state), &maker);
        let is_current = self.fingerprint_of(&link.operator) == Some(link.fingerprint)
            && makers_account == Some((Access::Admin, makers_fingerprint));
        (is_current && Instant::now() < link.expires).then_some((link.operator, maker))
    }

    /// Whether this is the operator's password. It fails after too many wrong attempts.
    pub async fn has_password(&self, name: &str, text: String) -> Result<bool, Error> {
        let known = lock(&self.state).operators.get(name).and_then(|entry| entry.password.clone());
        self.checker.check(name, known, text).await
    }

    /// Starts a session, and returns its token.
    pub async fn sign_in(
        &self,
        operator: String,
        link_maker: Option<String>,
    ) -> Result<String, Error> {
        let fingerprint = self.fingerprint_of(&operator).ok_or_else(|| unknown(&operator))?;
        self.change(move |state| {
            if let Some(maker) = &link_maker
                && maker != OWNER
                && !state.operators.contains_key(maker)
            {
                return Err(unknown(maker));
            }
            let own = |session: &Session| session.operator == operator;
            if state.sessions.iter().filter(|session| own(session)).count() >= MAX_SESSIONS {
                state.sessions.iter().position(own).map(|oldest| state.sessions.remove(oldest));
            }
            let (secret, token) = new_secret();
            state.sessions.push(Session {
                token,
                operator,
                fingerprint,
                expires: unix_time() + SESSION_SECONDS,
                link_maker,
            });
            Ok(secret)
        })
        .await
    }

    /// Ends the session that the operator authenticated with, if it was a session.
    pub async fn sign_out(&self, operator: &Operator) -> Result<(), Error> {
        let digest = operator.digest;
        self.change(move |state| {
            state.sessions.retain(|session| session.token != digest);
            Ok(())
        })
        .await
    }
}
