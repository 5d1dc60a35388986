//! Making a home: as the first hub of a new network, or by an invitation to one.

use std::path::Path;
use std::time::Duration;

use axep_certs::{Authority, Certificate, Identity, Invitation, Key, Revocations, Role};
use axep_net::link::{Proxy, http_client, root_cause, through};

use super::admission::{Application, Welcome};
use super::setup::{Membership, Site, free_ports};
use crate::error::{Error, ErrorKind};
use crate::home::files::{CERTIFICATE, CONFIG};
use crate::home::{Home, Setting, config_file};

const JOIN_TIMEOUT: Duration = Duration::from_secs(15);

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
