//! Creating the folder of a new home, and removing it again if that fails half way.

use std::fs;
use std::fs::File;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use axep_certs::{Authority, Certificate, Identity, Key, Role};
use axep_net::link::MemberSockets;
use axep_store::FileError;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::home::config::Config;
use crate::home::files::{CERTIFICATE, CONFIG, lock_home, write_file};
use crate::home::{Setting, config_file, read_text};

/// The file of a key that waits for its certificate. Keeping it lets the same invitation be
/// retried.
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

/// A home that is being created. Unless it is completed, dropping this removes what was written.
pub struct HomeBuilder {
    dir: PathBuf,
    /// The files that existed before, or `None` if the folder did not.
    before: Option<Vec<PathBuf>>,
    pub keep: bool,
    /// The home's lock, which is held while an existing member gets a new key.
    pub lock: Option<File>,
}

fn list_dir(dir: &Path) -> std::io::Result<Vec<PathBuf>> {
    fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect()
}

fn already_a_home(dir: &Path) -> Error {
    let why = "start it with `axep run`, or name another folder with --home";
    Error::conflict(format!("{} holds a node already: {why}", dir.display()))
}

impl HomeBuilder {
    pub fn open(dir: &Path) -> Result<Self, Error> {
        if [CERTIFICATE, "key.pem"].iter().any(|name| dir.join(name).exists()) {
            return Err(already_a_home(dir));
        }
        if Authority::exists(dir) {
            let why = "holds an authority already: name another folder with --home";
            return Err(Error::conflict(format!("{} {why}", dir.display())));
        }
        let before = list_dir(dir).ok();
        let mut builder = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        let parents = dir.parent().map_or(Ok(()), fs::create_dir_all);
        parents
            .and_then(|()| builder.recursive(true).create(dir))
            .map_err(FileError::on("create", dir))?;
        Ok(Self { dir: dir.to_owned(), before, keep: false, lock: None })
    }

    /// Opens the home of a member that is readmitted by the same authority, with the same name and
    /// role.
    pub fn reopen(dir: &Path, authority: &[u8; 32], name: &str, role: Role) -> Result<Self, Error> {
        // Only the certificates are read, because a crash may have left the new key beside the old
        // certificate.
        let read = |file| Ok::<_, Error>(Certificate::from_pem(&read_text(&dir.join(file))?)?);
        let member = read(CERTIFICATE)?.member()?;
        if (&*member.name, member.role) != (name, role)
            || read("authority.pem")?.fingerprint() != *authority
        {
            return Err(already_a_home(dir));
        }
        let lock = Some(lock_home(dir)?);
        let before = Some(list_dir(dir).map_err(FileError::on("read", dir))?);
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

    /// Keeps what was written, and returns the folder's absolute path.
    pub fn complete(&mut self) -> PathBuf {
        self.keep = true;
        std::path::absolute(&self.dir).unwrap_or_else(|_| self.dir.clone())
    }

    pub fn finish(mut self, identity: &Identity, config: &str) -> Result<Membership, Error> {
        config_file::save(&self.dir.join(CONFIG), config)?;
        identity.save(&self.dir)?;
        let member = identity.member().clone();
        let home = self.complete();
        let _ = fs::remove_file(self.dir.join(PENDING_KEY));
        Ok(Membership { name: member.name, role: member.role, network: member.network, home })
    }

    /// Finishes a home that was reopened. Its configuration stays, except for `settings`.
    pub fn replace_key(
        self,
        identity: &Identity,
        settings: &[Setting],
    ) -> Result<Membership, Error> {
        // The newer of the home's list and the one that came with the certificate is kept.
        let _ = identity.trust().load_revocations(&self.dir);
        let role = identity.member().role;
        let config = config_file::compose(&self.dir.join(CONFIG), role, &[], settings)?;
        self.finish(identity, &config)
    }
}

impl Drop for HomeBuilder {
    fn drop(&mut self) {
        if self.keep {
            return;
        }
        for path in list_dir(&self.dir).unwrap_or_default() {
            if self.before.as_ref().is_none_or(|before| !before.contains(&path)) {
                let _ = fs::remove_file(path);
            }
        }
        if self.before.is_none() {
            let _ = fs::remove_dir(&self.dir);
        }
    }
}

/// Settings that choose port 0 for each default port that is in use, as it is for a second home on
/// one machine.
pub fn free_ports(settings: &[Setting]) -> Result<Vec<Setting>, Error> {
    let Config { listen, api_listen, .. } = Config::default();
    let unset = |key: &str| settings.iter().all(|setting| setting.key != key);
    let taken = [
        ("listen", listen, unset("listen") && MemberSockets::bind(listen).is_err()),
        ("api.listen", api_listen, unset("api.listen") && TcpListener::bind(api_listen).is_err()),
    ];
    let taken = taken.into_iter().filter(|(.., taken)| *taken);
    taken.map(|(key, address, _)| Setting::new(key, SocketAddr::new(address.ip(), 0))).collect()
}
