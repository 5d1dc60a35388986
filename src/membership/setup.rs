//! Creating the folder of a new home, and removing it again if that fails half way.

use std::fs;
use std::fs::File;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use axep_certs::{Authority, Certificate, Identity, Key, Role};
use axep_net::link::Ports;
use axep_store::FileError;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::home::config::Config;
use crate::home::files::{CERTIFICATE, CONFIG, lock_home, write_file};
use crate::home::{Setting, config_file, read_text};

/// A key that waits for its certificate. With it the same invitation can be tried again.
pub const PENDING_KEY: &str = "joining-key.pem";

/// A home that has just been made.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Membership {
    /// The member's certified name.
    pub name: String,
    /// Its certified role.
    pub role: Role,
    /// The network that it belongs to.
    pub network: String,
    /// Its folder.
    pub home: PathBuf,
}

/// A home in the making. Unless it is finished, what was written goes away again.
pub struct Site {
    dir: PathBuf,
    /// What was there before, or nothing if the folder was not.
    before: Option<Vec<PathBuf>>,
    pub keep: bool,
    /// Held while a member that is there already gets a new key.
    pub lock: Option<File>,
}

fn listing(dir: &Path) -> std::io::Result<Vec<PathBuf>> {
    fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect()
}

fn occupied(dir: &Path) -> Error {
    let why = "start it with `axep run`, or name another folder with --home";
    Error::conflict(format!("{} holds a node already: {why}", dir.display()))
}

impl Site {
    pub fn open(dir: &Path) -> Result<Self, Error> {
        if [CERTIFICATE, "key.pem"].iter().any(|name| dir.join(name).exists()) {
            return Err(occupied(dir));
        }
        if Authority::exists(dir) {
            let why = "holds an authority already: name another folder with --home";
            return Err(Error::conflict(format!("{} {why}", dir.display())));
        }
        let before = listing(dir).ok();
        let mut builder = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        let parents = dir.parent().map_or(Ok(()), fs::create_dir_all);
        parents
            .and_then(|()| builder.recursive(true).create(dir))
            .map_err(FileError::on("create", dir))?;
        Ok(Self { dir: dir.to_owned(), before, keep: false, lock: None })
    }

    /// The home of a member that is admitted again, by the same authority and as what it was.
    pub fn reopen(dir: &Path, authority: &[u8; 32], name: &str, role: Role) -> Result<Self, Error> {
        // Not the whole identity, which a crash may have left with the new key and the old certificate.
        let read = |file| Ok::<_, Error>(Certificate::from_pem(&read_text(&dir.join(file))?)?);
        let member = read(CERTIFICATE)?.member()?;
        if (&*member.name, member.role) != (name, role)
            || read("authority.pem")?.fingerprint() != *authority
        {
            return Err(occupied(dir));
        }
        let lock = Some(lock_home(dir)?);
        let before = Some(listing(dir).map_err(FileError::on("read", dir))?);
        Ok(Self { dir: dir.to_owned(), before, keep: false, lock })
    }

    /// The key that waits in `dir` for its certificate, which is made if there is none.
    pub fn pending_key(dir: &Path) -> Result<Key, Error> {
        let pending = dir.join(PENDING_KEY);
        if pending.exists() {
            return Ok(Key::from_pem(&read_text(&pending)?)?);
        }
        let key = Key::generate()?;
        write_file(&pending, key.to_pem().as_bytes(), true)?;
        Ok(key)
    }

    /// Keeps what was written, and gives the folder's whole path.
    pub fn complete(&mut self) -> PathBuf {
        self.keep = true;
        std::path::absolute(&self.dir).unwrap_or_else(|_| self.dir.clone())
    }

    pub fn finish(mut self, identity: &Identity, config: &str) -> Result<Membership, Error> {
        config_file::save(&self.dir.join(CONFIG), config)?;
        identity.save(&self.dir)?;
        let (member, home) = (identity.member().clone(), self.complete());
        let _ = fs::remove_file(self.dir.join(PENDING_KEY));
        Ok(Membership { name: member.name, role: member.role, network: member.network, home })
    }

    /// Finishes a home that was reopened. Its configuration stays, but for `settings`.
    pub fn replace_key(
        self,
        identity: &Identity,
        settings: &[Setting],
    ) -> Result<Membership, Error> {
        // Of the home's list and the one that came with the certificate, the newer stands.
        let _ = identity.trust().load_revocations(&self.dir);
        let role = identity.member().role;
        let config = config_file::compose(&self.dir.join(CONFIG), role, &[], settings)?;
        self.finish(identity, &config)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if self.keep {
            return;
        }
        for path in listing(&self.dir).unwrap_or_default() {
            if self.before.as_ref().is_none_or(|before| !before.contains(&path)) {
                let _ = fs::remove_file(path);
            }
        }
        if self.before.is_none() {
            let _ = fs::remove_dir(&self.dir);
        }
    }
}

/// Port 0 for each default port that another program has, as a second home on one machine finds.
pub fn free_ports(settings: &[Setting]) -> Result<Vec<Setting>, Error> {
    let Config { listen, api_listen, .. } = Config::default();
    let unset = |key: &str| settings.iter().all(|setting| setting.key != key);
    let taken = [
        ("listen", listen, unset("listen") && Ports::bind(listen).is_err()),
        ("api.listen", api_listen, unset("api.listen") && TcpListener::bind(api_listen).is_err()),
    ];
    let taken = taken.into_iter().filter(|(.., taken)| *taken);
    taken.map(|(key, address, _)| Setting::new(key, SocketAddr::new(address.ip(), 0))).collect()
}
