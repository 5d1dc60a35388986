//! Making a home: as the first hub of a new network, or by an invitation to one.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use axep_certs::{Authority, Certificate, Identity, Invitation, Key, Revocations, Role};
use axep_net::link::{Ports, Proxy, http_client, root_cause, through};
use axep_store::FileError;
use serde::{Deserialize, Serialize};

use super::admission::{Application, Welcome};
use super::config::Config;
use super::home::{CERTIFICATE, CONFIG, lock, write};
use super::{Error, ErrorKind, Home, Setting, config_file};

/// A key that waits for its certificate. With it the same invitation can be tried again.
pub(super) const PENDING_KEY: &str = "joining-key.pem";

const JOIN_TIMEOUT: Duration = Duration::from_secs(15);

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
pub(super) struct Site {
    dir: PathBuf,
    /// What was there before, or nothing if the folder was not.
    before: Option<Vec<PathBuf>>,
    keep: bool,
    /// Held while a member that is there already gets a new key.
    lock: Option<File>,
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
        let read = |file| {
            Ok::<_, Error>(Certificate::from_pem(&config_file::read_text(&dir.join(file))?)?)
        };
        let member = read(CERTIFICATE)?.member()?;
        if (&*member.name, member.role) != (name, role)
            || read("authority.pem")?.fingerprint() != *authority
        {
            return Err(occupied(dir));
        }
        let lock = Some(lock(dir)?);
        let before = Some(listing(dir).map_err(FileError::on("read", dir))?);
        Ok(Self { dir: dir.to_owned(), before, keep: false, lock })
    }

    /// The key that waits in `dir` for its certificate, which is made if there is none.
    pub fn pending_key(dir: &Path) -> Result<Key, Error> {
        let pending = dir.join(PENDING_KEY);
        if pending.exists() {
            return Ok(Key::from_pem(&config_file::read_text(&pending)?)?);
        }
        let key = Key::generate()?;
        write(&pending, key.to_pem().as_bytes(), true)?;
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
pub(super) fn free_ports(settings: &[Setting]) -> Result<Vec<Setting>, Error> {
    let Config { listen, api_listen, .. } = Config::default();
    let unset = |key: &str| settings.iter().all(|setting| setting.key != key);
    let taken = [
        ("listen", listen, unset("listen") && Ports::bind(listen).is_err()),
        ("api.listen", api_listen, unset("api.listen") && TcpListener::bind(api_listen).is_err()),
    ];
    let taken = taken.into_iter().filter(|(.., taken)| *taken);
    taken.map(|(key, address, _)| Setting::new(key, SocketAddr::new(address.ip(), 0))).collect()
}

impl Home {
    /// Founds `network` in `dir`: its authority, and a first hub called `name` that serves a
    /// WebCache. `settings` are written to `config.toml`.
    pub fn init(
        dir: &Path,
        name: &str,
        network: &str,
        settings: &[Setting],
    ) -> Result<Membership, Error> {
        axep_certs::check_name(name)?;
        axep_certs::check_name(network)?;
        let site = Site::open(dir)?;
        let defaults =
            [free_ports(settings)?, vec![Setting::new("webcache.serve", true)?]].concat();
        let config = config_file::compose(&dir.join(CONFIG), Role::Hub, &defaults, settings)?;
        let (authority, key) = (Authority::create(network)?, Key::generate()?);
        let validity = config_file::load(&dir.join(CONFIG), settings)?.certificate_validity;
        let certificate = authority.issue(&key.request()?, name, Role::Hub, validity)?;
        authority.save(dir)?;
        site.finish(&Identity::new(key, certificate, authority.certificate().clone())?, &config)
    }

    /// Makes a key in `dir` and has the authority that issued `invitation` certify it. `settings`
    /// are written to `config.toml`. The home of a revoked member that is invited again gets a new
    /// key, and keeps all else.
    pub async fn join(
        dir: &Path,
        invitation: &str,
        settings: &[Setting],
    ) -> Result<Membership, Error> {
        let invitation: Invitation = invitation.parse()?;
        let mut site = match dir.join(CERTIFICATE).exists() {
            true => Site::reopen(dir, &invitation.authority, &invitation.name, invitation.role)?,
            false => Site::open(dir)?,
        };
        // All that can fail on this side is tried before the invitation is spent.
        let proxy = Home::proxy(dir, settings)?;
        let key = Site::pending_key(dir)?;

        let welcome = apply(&invitation, &key, proxy.as_ref(), &mut site).await?;
        let authority = Certificate::from_pem(&welcome.authority)?;
        if authority.fingerprint() != invitation.authority {
            return Err(Error::failed(
                "the answer is not from the invitation's authority: ask for a new one",
            ));
        }
        let identity = Identity::new(key, Certificate::from_pem(&welcome.certificate)?, authority)?;
        if let Some(list) = &welcome.revocations {
            identity.trust().adopt(&Revocations::der_in(list)?)?;
        }
        if site.lock.is_some() {
            return site.replace_key(&identity, settings);
        }
        let own_cache =
            welcome.serves_webcache.then(|| format!("https://{}/gwc", invitation.address));
        let bootstrap = match own_cache.into_iter().chain(welcome.webcaches).collect::<Vec<_>>() {
            none if none.is_empty() => Setting::new("hubs", &invitation.address)?,
            webcaches => Setting::new("webcaches", webcaches.join(","))?,
        };
        let defaults = [free_ports(settings)?, vec![bootstrap]].concat();
        let config =
            config_file::compose(&dir.join(CONFIG), identity.member().role, &defaults, settings)?;
        site.finish(&identity, &config)
    }
}

/// Sends the request. From the moment that the authority may have granted it, the key is kept.
async fn apply(
    invitation: &Invitation,
    key: &Key,
    proxy: Option<&Proxy>,
    site: &mut Site,
) -> Result<Welcome, Error> {
    let Invitation { issuer, address, .. } = invitation;
    let unreachable = |error: reqwest::Error| {
        let (cause, next) = (root_cause(&error), "check that its node is running, then join again");
        let next = match proxy.filter(|proxy| proxy.serves(address)) {
            Some(proxy) => format!("check the proxy at {} and its login, {next}", proxy.address()),
            None => next.to_owned(),
        };
        Error::new(
            ErrorKind::Unavailable,
            format!("cannot reach {issuer} at {address} ({cause}): {next}"),
        )
    };
    let client = http_client(invitation.client_config()?).connect_timeout(JOIN_TIMEOUT / 3);
    let client = through(proxy, client).timeout(JOIN_TIMEOUT).build().map_err(unreachable)?;
    let application = Application::new(&invitation.secret, &key.request()?);
    let sent = client.post(format!("https://{address}/join")).json(&application).send().await;
    site.keep = match &sent {
        Ok(response) => response.status().is_success(),
        Err(error) => !error.is_connect(),
    };
    let response = sent.map_err(unreachable)?;
    if !response.status().is_success() {
        return Err(Error::new(ErrorKind::Forbidden, response.text().await.map_err(unreachable)?));
    }
    response.json().await.map_err(unreachable)
}
