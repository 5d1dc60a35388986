//! Making a home: as the first hub of a new network, or by an invitation to one.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use axep_certs::{Authority, Certificate, Identity, Invitation, Key, Role};
use serde::{Deserialize, Serialize};

use super::admission::{Application, MEMBER_VALIDITY, Welcome};
use super::config::Config;
use super::home::{CERTIFICATE, CONFIG, write};
use super::{Error, ErrorKind, Home, Setting, config_file};
use crate::link::{Ports, Proxy, http_client, root_cause, through};
use crate::store::FileError;

/// The key of a join whose outcome is not known. With it the same invitation can be tried again.
const PENDING_KEY: &str = "joining-key.pem";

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
struct Site {
    dir: PathBuf,
    /// What was there before, or nothing if the folder was not.
    before: Option<Vec<PathBuf>>,
    keep: bool,
}

fn listing(dir: &Path) -> std::io::Result<Vec<PathBuf>> {
    fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect()
}

impl Site {
    fn open(dir: &Path) -> Result<Self, Error> {
        if [CERTIFICATE, "key.pem"].iter().any(|name| dir.join(name).exists()) {
            let why = "start it with `axep run`, or name another folder with --home";
            return Err(Error::conflict(format!("{} holds a node already: {why}", dir.display())));
        }
        let before = listing(dir).ok();
        let mut builder = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        let parents = dir.parent().map_or(Ok(()), fs::create_dir_all);
        parents
            .and_then(|()| builder.recursive(true).create(dir))
            .map_err(FileError::on("create", dir))?;
        Ok(Self { dir: dir.to_owned(), before, keep: false })
    }

    fn finish(mut self, identity: &Identity, config: &str) -> Result<Membership, Error> {
        let has_login = config.lines().any(|line| !line.starts_with('#') && line.contains('@'));
        write(&self.dir.join(CONFIG), config.as_bytes(), has_login)?;
        identity.save(&self.dir)?;
        self.keep = true;
        let _ = fs::remove_file(self.dir.join(PENDING_KEY));
        let member = identity.member().clone();
        let home = std::path::absolute(&self.dir).unwrap_or_else(|_| self.dir.clone());
        Ok(Membership { name: member.name, role: member.role, network: member.network, home })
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
fn free_ports(settings: &[Setting]) -> Result<Vec<Setting>, Error> {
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
        let certificate = authority.issue(&key.request()?, name, Role::Hub, MEMBER_VALIDITY)?;
        authority.save(dir)?;
        site.finish(&Identity::new(key, certificate, authority.certificate().clone())?, &config)
    }

    /// Makes a key in `dir` and has the authority that issued `invitation` certify it. `settings`
    /// are written to `config.toml`.
    pub async fn join(
        dir: &Path,
        invitation: &str,
        settings: &[Setting],
    ) -> Result<Membership, Error> {
        let invitation: Invitation = invitation.parse()?;
        let mut site = Site::open(dir)?;
        // All that can fail on this side is tried before the invitation is spent.
        let proxy = config_file::load(&dir.join(CONFIG), settings)?.reach.proxy(None);
        let pending = dir.join(PENDING_KEY);
        let key = match pending.exists() {
            true => Key::from_pem(&config_file::read_text(&pending)?)?,
            false => Key::generate()?,
        };
        write(&pending, key.to_pem().as_bytes(), true)?;

        let welcome = apply(&invitation, &key, proxy.as_ref(), &mut site).await?;
        let authority = Certificate::from_pem(&welcome.authority)?;
        if authority.fingerprint() != invitation.authority {
            return Err(Error::failed(
                "the answer is not from the invitation's authority: ask for a new one",
            ));
        }
        let identity = Identity::new(key, Certificate::from_pem(&welcome.certificate)?, authority)?;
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
