//! A node's home: its folder, its configuration and its database.
//!
//! [`Home`] locks the folder for one process, and records the addresses at which clients find that
//! process. `membership` adds the methods that create a home, and `maintenance` those that back it
//! up.

pub mod config;
pub mod config_file;
mod connectivity;
pub mod database;
pub mod disk;
mod editor;
pub mod files;
pub mod storage;
mod values;

use std::fs::{File, TryLockError};
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use axep_certs::Identity;
use axep_net::link::Proxy;
use axep_store::FileError;
use config::Config;
pub use config::Setting;
use data_encoding::HEXLOWER;
pub use editor::{ConfigEditor, ConfigKey};
pub use files::read_text;
use files::{ADDRESSES, CONFIG, LOCK, TOKEN, addresses, lock_home, require_home, write_file};
pub use values::parse_rate;

use crate::error::Error;

/// The remedies for a member whose certificate has expired.
pub const AFTER_EXPIRY: &str = "check the clock; else have the member revoked and invited \
    again and run `axep join` in this home, or take `axep ca request` to an offline authority";

/// A node's folder, locked against other processes, with its identity and configuration read.
#[derive(Debug)]
pub struct Home {
    pub(crate) dir: PathBuf,
    pub(crate) config: Config,
    /// The settings that apply to this run only.
    pub(crate) overrides: Vec<Setting>,
    pub(crate) identity: Identity,
    _lock: File,
}

impl Home {
    /// Opens a home that [`Home::init`] or [`Home::join`] made. `overrides` hold for this run only.
    pub fn open(dir: &Path, overrides: &[Setting]) -> Result<Self, Error> {
        require_home(dir)?;
        let dir = dir.canonicalize().map_err(FileError::on("read", dir))?;
        let config = config_file::load(&dir.join(CONFIG), overrides)?;
        let identity = Identity::load(&dir)?;
        if !cfg!(feature = "full") && identity.member().role == axep_certs::Role::Hub {
            let why = "and this is the consumer-only build: install axep with its default features";
            return Err(Error::conflict(format!("{} is the home of a hub, {why}", dir.display())));
        }
        // The authority's node renews its own certificate as it starts.
        if identity.member().expires < SystemTime::now() && !axep_certs::Authority::exists(&dir) {
            let why = format!("has expired: {}", AFTER_EXPIRY);
            return Err(Error::failed(format!("the certificate in {} {why}", dir.display())));
        }
        Ok(Self { _lock: lock_home(&dir)?, dir, config, overrides: overrides.to_vec(), identity })
    }

    /// The proxy that the configuration in `dir` names, with `overrides` on top.
    pub(crate) fn proxy(dir: &Path, overrides: &[Setting]) -> Result<Option<Proxy>, Error> {
        Ok(config_file::load(&dir.join(CONFIG), overrides)?.connectivity.proxy(None))
    }

    /// Binds the address of the config key `key`. Port 0 means the port of the last run if that is
    /// still free, and otherwise any.
    pub(crate) fn bind<T>(
        &self,
        key: &str,
        wanted: SocketAddr,
        bind: impl Fn(SocketAddr) -> io::Result<(T, SocketAddr)>,
    ) -> Result<(T, SocketAddr), Error> {
        let mut addresses = addresses(&self.dir);
        let kept = if wanted.port() == 0 { addresses.get(key).map(SocketAddr::port) } else { None };
        let rebound = kept.and_then(|port| {
            let bound = bind(SocketAddr::new(wanted.ip(), port));
            bound
                .inspect_err(|e| {
                    tracing::warn!("{key} cannot reuse port {port}, so it takes a free one: {e}")
                })
                .ok()
        });
        let (socket, address) = rebound.map_or_else(|| bind(wanted), Ok).map_err(|error| {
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
            write_file(&self.dir.join(ADDRESSES), &text, false)?;
        }
        Ok((socket, address))
    }

    /// The owner's API token, which is created on first use.
    pub(crate) fn token(&self) -> Result<String, Error> {
        let path = self.dir.join(TOKEN);
        if !read_token(&self.dir).is_ok_and(|token| token.len() >= 16) {
            write_file(&path, HEXLOWER.encode(&rand::random::<[u8; 32]>()).as_bytes(), true)?;
        }
        read_token(&self.dir)
    }

    /// The API's address and token, if a node is running in `dir`.
    pub(crate) fn locate_api(dir: &Path) -> Result<Option<(SocketAddr, String)>, Error> {
        require_home(dir)?;
        // Unless the lock is held, the token could go to whichever program has taken the port
        // since.
        let held = |file: File| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
        let address = addresses(dir).remove("api.listen");
        match address {
            Some(address) if File::open(dir.join(LOCK)).is_ok_and(held) => {
                Ok(Some((address, read_token(dir)?)))
            }
            _ => Ok(None),
        }
    }
}

fn read_token(dir: &Path) -> Result<String, Error> {
    Ok(read_text(&dir.join(TOKEN))?.trim().to_owned())
}
