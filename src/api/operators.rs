//! The people and programs that share a node: their access, their secrets and their sessions.
//!
//! They are kept in a file and not in the database, so that they can sign in while that is down.
//! Only digests of secrets are kept.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_core::object::{Digest, time_text, unix_time};
use axep_core::tasks::{blocking, lock};
use axep_store::FileError;
use data_encoding::HEXLOWER;
use hashlink::LruCache;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::passwords::{Checker, Password};
use crate::error::Error;
use crate::home::read_text;

/// Whoever has the home's `api.token`.
pub const OWNER: &str = "owner";

const FILE: &str = "operators.json";
const MAX_OPERATORS: usize = 500;

/// An operator's oldest session gives way to a further one.
const MAX_SESSIONS: usize = 20;
const SESSION_SECONDS: i64 = 14 * 86_400;

pub const LINK_LIFETIME: Duration = Duration::from_secs(600);
const MAX_LINKS: usize = 256;

/// What an operator may do. Each includes those before it.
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

/// Somebody who has shown a token.
#[derive(Clone, Debug)]
pub struct Operator {
    pub name: String,
    pub access: Access,
    /// Of that token.
    digest: Digest,
}

/// An operator as an administrator sees it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Account {
    pub name: String,
    pub access: Access,
    /// When, in RFC 3339.
    pub added: String,
    /// Whether it can sign in with a password.
    pub has_password: bool,
    /// Its token, if that has just been made. It is never shown again.
    pub token: Option<String>,
}

/// A change to an operator. What is left out stays as it is.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Amendment {
    pub access: Option<Access>,
    /// A new password, which ends the operator's sessions. An empty one removes it.
    pub password: Option<String>,
    /// Replace its token, and end its sessions.
    pub new_token: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Book {
    operators: BTreeMap<String, Entry>,
    sessions: Vec<Session>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    access: Access,
    added: i64,
    token: Digest,
    password: Option<Password>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Session {
    token: Digest,
    operator: String,
    /// It holds only while the operator has this seal.
    seal: Digest,
    expires: i64,
}

impl Entry {
    fn account(&self, name: &str, token: Option<String>) -> Account {
        let (added, has_password) = (time_text(self.added), self.password.is_some());
        Account { name: name.to_owned(), access: self.access, added, has_password, token }
    }
}

/// A secret with its digest. Digests are compared, so that the time taken says nothing of a secret.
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
    book: Arc<Mutex<Book>>,
    /// The file is written by whoever has this.
    file: Arc<Mutex<PathBuf>>,
    /// By the digest of its code: whom each link signs in, under which seal, and until when.
    links: Mutex<LruCache<Digest, (String, Digest, Instant)>>,
    checker: Checker,
}

impl Operators {
    pub fn open(dir: &Path, owners_token: &str) -> Result<Self, Error> {
        let file = dir.join(FILE);
        let text = if file.exists() { read_text(&file)? } else { "{}".to_owned() };
        let book = serde_json::from_str(&text).map_err(|error| {
            let next = "restore it, or remove it and add the operators again";
            Error::failed(format!("{} is damaged ({error}): {next}", file.display()))
        })?;
        Ok(Self {
            owner: Digest::of(owners_token.as_bytes()),
            book: Arc::new(Mutex::new(book)),
            file: Arc::new(Mutex::new(file)),
            links: Mutex::new(LruCache::new(MAX_LINKS)),
            checker: Checker::default(),
        })
    }

    /// Changes the book, once that is on disk.
    async fn change<T: Send + 'static>(
        &self,
        edit: impl FnOnce(&mut Book) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (book, file) = (self.book.clone(), self.file.clone());
        blocking(move || {
            let file = lock(&file);
            let mut next = lock(&book).clone();
            let result = edit(&mut next)?;
            next.sessions.retain(|session| session.expires > unix_time());
            let text = serde_json::to_vec_pretty(&next).map_err(Error::failed)?;
            axep_certs::write_atomically(&file, &text, true)
                .map_err(FileError::on("write", &file))?;
            *lock(&book) = next;
            Ok(result)
        })
        .await
    }

    /// An operator's access, and a digest that changes with its secrets.
    fn standing(&self, book: &Book, name: &str) -> Option<(Access, Digest)> {
        let (access, token, password) = match book.operators.get(name) {
            Some(entry) => (entry.access, entry.token, entry.password.as_ref().map(|it| it.hash)),
            None => (name == OWNER).then_some((Access::Admin, self.owner, None))?,
        };
        let password = password.map_or([0; 32], |hash| hash.0);
        Some((access, Digest::of(&[token.0, password].concat())))
    }

    pub fn seal_of(&self, name: &str) -> Option<Digest> {
        Some(self.standing(&lock(&self.book), name)?.1)
    }

    /// Whose token or session this is.
    pub fn with_token(&self, token: &str) -> Option<Operator> {
        self.with_digest(Digest::of(token.as_bytes()))
    }

    /// Whether this is an operator's own token, and not that of a session, which cannot prolong itself.
    pub fn is_token_of(&self, name: &str, token: &str) -> bool {
        let own = lock(&self.book).operators.get(name).map(|entry| entry.token);
        own.or((name == OWNER).then_some(self.owner)) == Some(Digest::of(token.as_bytes()))
    }

    /// Whether the token that an operator has shown is still good.
    pub fn still_admits(&self, operator: &Operator) -> bool {
        self.with_digest(operator.digest).is_some()
    }

    fn with_digest(&self, digest: Digest) -> Option<Operator> {
        let book = lock(&self.book);
        let own = book.operators.iter().find(|(_, entry)| entry.token == digest);
        let own = own.map(|(name, _)| name.as_str()).or((digest == self.owner).then_some(OWNER));
        let session =
            || book.sessions.iter().find(|it| it.token == digest && it.expires > unix_time());
        let (name, held) = own
            .map(|name| (name, None))
            .or_else(|| session().map(|session| (session.operator.as_str(), Some(session.seal))))?;
        let (access, seal) = self.standing(&book, name)?;
        held.is_none_or(|held| held == seal).then(|| Operator { name: name.into(), access, digest })
    }

    pub fn accounts(&self) -> Vec<Account> {
        lock(&self.book).operators.iter().map(|(name, entry)| entry.account(name, None)).collect()
    }

    pub async fn add(
        &self,
        name: String,
        access: Access,
        password: Option<String>,
    ) -> Result<Account, Error> {
        axep_certs::check_name(&name)?;
        let password = Password::new(password.unwrap_or_default()).await?;
        self.change(move |book| {
            if name == OWNER || book.operators.contains_key(&name) {
                return Err(Error::conflict(format!("there is an operator {name} already")));
            } else if book.operators.len() >= MAX_OPERATORS {
                let why = format!("a node has at most {MAX_OPERATORS} operators: remove one first");
                return Err(Error::conflict(why));
            }
            let (secret, token) = new_secret();
            let entry = Entry { access, added: unix_time(), token, password };
            Ok(book.operators.entry(name.clone()).or_insert(entry).account(&name, Some(secret)))
        })
        .await
    }

    pub async fn amend(&self, name: String, change: Amendment) -> Result<Account, Error> {
        let password = match change.password {
            Some(text) => Some(Password::new(text).await?),
            None => None,
        };
        self.change(move |book| {
            let entry = book.operators.get_mut(&name).ok_or_else(|| unknown(&name))?;
            let (secret, token) = change.new_token.then(new_secret).unzip();
            if password.is_some() {
                book.sessions.retain(|session| session.operator != name);
            }
            entry.access = change.access.unwrap_or(entry.access);
            entry.token = token.unwrap_or(entry.token);
            entry.password = password.unwrap_or(entry.password.take());
            Ok(entry.account(&name, secret))
        })
        .await
    }

    pub async fn remove(&self, name: String) -> Result<Account, Error> {
        self.change(move |book| {
            book.sessions.retain(|session| session.operator != name);
            Ok(book.operators.remove(&name).ok_or_else(|| unknown(&name))?.account(&name, None))
        })
        .await
    }

    /// The code of a link that signs an operator in once.
    pub fn new_link(&self, name: &str) -> Result<String, Error> {
        let (seal, (code, digest)) =
            (self.seal_of(name).ok_or_else(|| unknown(name))?, new_secret());
        lock(&self.links).insert(digest, (name.to_owned(), seal, Instant::now() + LINK_LIFETIME));
        Ok(code)
    }

    /// Uses up a link, and says whom it signs in.
    pub fn with_link(&self, code: &str) -> Option<String> {
        let (name, seal, until) = lock(&self.links).remove(&Digest::of(code.as_bytes()))?;
        (Instant::now() < until && self.seal_of(&name) == Some(seal)).then_some(name)
    }

    /// Whether this is the operator's password. It fails after too many wrong ones.
    pub async fn has_password(&self, name: &str, text: String) -> Result<bool, Error> {
        let known = lock(&self.book).operators.get(name).and_then(|entry| entry.password.clone());
        self.checker.check(name, known, text).await
    }

    /// Begins a session, and gives its token.
    pub async fn sign_in(&self, operator: String) -> Result<String, Error> {
        let seal = self.seal_of(&operator).ok_or_else(|| unknown(&operator))?;
        self.change(move |book| {
            let own = |session: &Session| session.operator == operator;
            if book.sessions.iter().filter(|session| own(session)).count() >= MAX_SESSIONS {
                book.sessions.iter().position(own).map(|oldest| book.sessions.remove(oldest));
            }
            let (secret, token) = new_secret();
            book.sessions.push(Session {
                token,
                operator,
                seal,
                expires: unix_time() + SESSION_SECONDS,
            });
            Ok(secret)
        })
        .await
    }

    /// Ends the session whose token an operator has shown, if it is one.
    pub async fn sign_out(&self, operator: &Operator) -> Result<(), Error> {
        let digest = operator.digest;
        self.change(move |book| {
            book.sessions.retain(|session| session.token != digest);
            Ok(())
        })
        .await
    }
}
