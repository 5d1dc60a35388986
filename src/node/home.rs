//! A node's folder: who may run it, and how a client finds the node that does.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use axep_certs::{Identity, write_atomically};
use axep_net::link::Proxy;
use axep_store::FileError;
use data_encoding::HEXLOWER;

use super::config::Config;
use super::{Error, Setting, config_file};

pub(super) const CONFIG: &str = "config.toml";
pub(super) const CERTIFICATE: &str = "certificate.pem";
/// What a backup has, and a home does not.
pub(super) const LABEL: &str = "backup.json";
pub(super) const LOCK: &str = "lock";
const TOKEN: &str = "api.token";
/// Where the node listens or last listened, by config key.
const ADDRESSES: &str = "addresses.json";

/// A client that looks whether the node runs holds the lock for an instant. This outlasts it.
const LOCK_PATIENCE: Duration = Duration::from_millis(300);

/// A node's folder, locked against other processes, with its identity and configuration read.
#[derive(Debug)]
pub struct Home {
    pub(crate) dir: PathBuf,
    pub(crate) config: Config,
    /// What holds for this run only.
    pub(crate) overrides: Vec<Setting>,
    pub(super) identity: Identity,
    _lock: File,
}

pub(super) fn require(dir: &Path) -> Result<(), Error> {
    if dir.join(LABEL).exists() {
        let (dir, why) = (dir.display(), "make a home of it with `axep --home NEW restore`");
        return Err(Error::conflict(format!("{dir} is a backup: {why}")));
    }
    match fs::metadata(dir.join(CERTIFICATE)) {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            Err(FileError::on("read", dir)(error).into())
        }
        Err(_) => Err(Error::not_found(format!(
            "there is no node in {}: make one with `axep init` or `axep join`, or name another with --home",
            dir.display()
        ))),
    }
}

pub(super) fn addresses(dir: &Path) -> BTreeMap<String, SocketAddr> {
    let text = fs::read(dir.join(ADDRESSES)).unwrap_or_default();
    serde_json::from_slice(&text).unwrap_or_default()
}

impl Home {
    /// Opens a home that [`Home::init`] or [`Home::join`] made. `overrides` hold for this run only.
    pub fn open(dir: &Path, overrides: &[Setting]) -> Result<Self, Error> {
        require(dir)?;
        let dir = dir.canonicalize().map_err(FileError::on("read", dir))?;
        let config = config_file::load(&dir.join(CONFIG), overrides)?;
        let identity = Identity::load(&dir)?;
        if !cfg!(feature = "full") && identity.member().role == axep_certs::Role::Hub {
            let why = "and this is the consumer's tool: install axep with its default features";
            return Err(Error::conflict(format!("{} is the home of a hub, {why}", dir.display())));
        }
        // The authority's node renews its own certificate as it starts.
        if identity.member().expires < SystemTime::now() && !axep_certs::Authority::exists(&dir) {
            let why = format!("has expired: {}", super::standing::AFTER_EXPIRY);
            return Err(Error::failed(format!("the certificate in {} {why}", dir.display())));
        }
        Ok(Self { _lock: lock(&dir)?, dir, config, overrides: overrides.to_vec(), identity })
    }

    /// The proxy that the configuration in `dir` names, with `overrides` on top.
    pub(crate) fn proxy(dir: &Path, overrides: &[Setting]) -> Result<Option<Proxy>, Error> {
        Ok(config_file::load(&dir.join(CONFIG), overrides)?.reach.proxy(None))
    }

    /// Binds what the config key `key` says. Port 0 means the port of the last run if that is
    /// still free, and else any.
    pub(crate) fn bind<T>(
        &self,
        key: &str,
        wanted: SocketAddr,
        bind: impl Fn(SocketAddr) -> io::Result<(T, SocketAddr)>,
    ) -> Result<(T, SocketAddr), Error> {
        let mut addresses = addresses(&self.dir);
        let kept = addresses.get(key).filter(|_| wanted.port() == 0).map(SocketAddr::port);
        let again = kept.and_then(|port| {
            let bound = bind(SocketAddr::new(wanted.ip(), port));
            bound
                .inspect_err(|e| tracing::warn!("{key} leaves port {port} for a free one: {e}"))
                .ok()
        });
        let (socket, address) = again.map_or_else(|| bind(wanted), Ok).map_err(|error| {
            let cause = match error.kind() {
                io::ErrorKind::AddrInUse => "the port is taken".to_owned(),
                _ => error.to_string(),
            };
            Error::failed(format!(
                "cannot listen on {wanted} ({cause}): set another `{key}` in {}, or run with -c {key}={}",
                self.dir.join(CONFIG).display(),
                SocketAddr::new(wanted.ip(), 0),
            ))
        })?;
        if addresses.insert(key.to_owned(), address) != Some(address) {
            let text = serde_json::to_vec_pretty(&addresses).map_err(Error::failed)?;
            write(&self.dir.join(ADDRESSES), &text, false)?;
        }
        Ok((socket, address))
    }

    /// The secret that opens the API, which is made on first use.
    pub(crate) fn token(&self) -> Result<String, Error> {
        let path = self.dir.join(TOKEN);
        if !read_token(&self.dir).is_ok_and(|token| token.len() >= 16) {
            write(&path, HEXLOWER.encode(&rand::random::<[u8; 32]>()).as_bytes(), true)?;
        }
        read_token(&self.dir)
    }

    /// The API's address and token, if a node is running in `dir`.
    pub(crate) fn locate(dir: &Path) -> Result<Option<(SocketAddr, String)>, Error> {
        require(dir)?;
        // Without this, the token could go to whatever has taken the port since.
        let held = |file: File| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
        let address = addresses(dir).remove("api.listen");
        match address.filter(|_| File::open(dir.join(LOCK)).is_ok_and(held)) {
            Some(address) => Ok(Some((address, read_token(dir)?))),
            None => Ok(None),
        }
    }
}

fn read_token(dir: &Path) -> Result<String, Error> {
    Ok(config_file::read_text(&dir.join(TOKEN))?.trim().to_owned())
}

pub(super) fn write(path: &Path, bytes: &[u8], private: bool) -> Result<(), Error> {
    Ok(write_atomically(path, bytes, private).map_err(FileError::on("write", path))?)
}

pub(super) fn lock(dir: &Path) -> Result<File, Error> {
    let path = dir.join(LOCK);
    let file = File::options().create(true).truncate(false).write(true).open(&path);
    let (file, start) = (file.map_err(FileError::on("create", &path))?, Instant::now());
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => {
                return Err(FileError::on("lock", &path)(error).into());
            }
            Err(TryLockError::WouldBlock) if start.elapsed() > LOCK_PATIENCE => {
                let why = "stop it first, or name another home with --home";
                return Err(Error::conflict(format!(
                    "a node is running in {} already: {why}",
                    dir.display()
                )));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PATIENCE / 10),
        }
    }
}
