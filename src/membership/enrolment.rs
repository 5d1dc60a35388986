//! Creating a home: as the first hub of a new network, or with an invitation to one.

use std::path::Path;
use std::time::{Duration, SystemTime};

use axep_certs::{
    Authority, Certificate, DateMismatch, Identity, Invitation, Key, Revocations, Role,
};
use axep_net::link::{Proxy, direct_http_builder, root_cause, with_proxy};

use super::admission::{EXPIRED, JoinRequest, JoinResponse};
use super::setup::{HomeBuilder, Membership, free_ports};
use super::time::{describe_mismatch, rfc3339};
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
        let setup = HomeBuilder::open(dir)?;
        let defaults =
            [free_ports(settings)?, vec![Setting::new("webcache.serve", true)?]].concat();
        let config = config_file::compose(&dir.join(CONFIG), Role::Hub, &defaults, settings)?;
        let authority = Authority::create(network)?;
        let key = Key::generate()?;
        let validity = config_file::load(&dir.join(CONFIG), settings)?.certificate_validity;
        let certificate = authority.issue(&key.request()?, name, Role::Hub, validity)?;
        authority.save(dir)?;
        setup.finish(&Identity::new(key, certificate, authority.certificate().clone())?, &config)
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
        let mut setup = if dir.join(CERTIFICATE).exists() {
            HomeBuilder::reopen(dir, &invitation.authority, &invitation.name, invitation.role)?
        } else {
            HomeBuilder::open(dir)?
        };
        // Everything that can fail locally is done before the invitation is used up.
        let proxy = Home::proxy(dir, settings)?;
        let key = HomeBuilder::pending_key(dir)?;

        let admitted = send_join_request(&invitation, &key, proxy.as_ref(), &mut setup).await?;
        let authority = Certificate::from_pem(&admitted.authority)?;
        if authority.fingerprint() != invitation.authority {
            return Err(Error::failed(
                "the answer is not from the invitation's authority: ask for a new one",
            ));
        }
        let identity =
            Identity::new(key, Certificate::from_pem(&admitted.certificate)?, authority)?;
        if let Some(mismatch) = identity.member().date_mismatch() {
            return Err(clock_error("the new certificate from", &invitation, mismatch));
        }
        if let Some(list) = &admitted.revocations {
            identity.trust().adopt(&Revocations::der_in(list)?)?;
        }
        if setup.lock.is_some() {
            return setup.replace_key(&identity, settings);
        }
        let own_cache =
            admitted.serves_webcache.then(|| format!("https://{}/gwc", invitation.address));
        let bootstrap = match own_cache.into_iter().chain(admitted.webcaches).collect::<Vec<_>>() {
            none if none.is_empty() => Setting::new("hubs", &invitation.address)?,
            webcaches => Setting::new("webcaches", webcaches.join(","))?,
        };
        let defaults = [free_ports(settings)?, vec![bootstrap]].concat();
        let config =
            config_file::compose(&dir.join(CONFIG), identity.member().role, &defaults, settings)?;
        setup.finish(&identity, &config)
    }
}

fn clock_error(whose: &str, invitation: &Invitation, mismatch: DateMismatch) -> Error {
    let issuer = &invitation.issuer;
    Error::failed(format!(
        "{whose} {issuer} {}: correct the clock here or on the machine of {issuer}, then join again",
        describe_mismatch(mismatch)
    ))
}

/// Sends the join request. Once the authority may have granted it, the pending key is kept.
async fn send_join_request(
    invitation: &Invitation,
    key: &Key,
    proxy: Option<&Proxy>,
    setup: &mut HomeBuilder,
) -> Result<JoinResponse, Error> {
    let Invitation { issuer, address, .. } = invitation;
    let unreachable = |error: reqwest::Error| {
        if let Some(mismatch) = DateMismatch::cause_of(&error) {
            return clock_error("the certificate of", invitation, mismatch);
        }
        let cause = root_cause(&error);
        let next = "check that its node is running, then join again";
        let next = match proxy.filter(|proxy| proxy.applies_to(address)) {
            Some(proxy) => {
                format!("check the proxy at {} and its credentials, {next}", proxy.address())
            }
            None => next.to_owned(),
        };
        Error::new(
            ErrorKind::Unavailable,
            format!("cannot reach {issuer} at {address} ({cause}): {next}"),
        )
    };
    let client = direct_http_builder(invitation.client_config()?).connect_timeout(JOIN_TIMEOUT / 3);
    let client = with_proxy(proxy, client).timeout(JOIN_TIMEOUT).build().map_err(unreachable)?;
    let join_request = JoinRequest::new(&invitation.secret, &key.request()?);
    let sent = client.post(format!("https://{address}/join")).json(&join_request).send().await;
    setup.keep = match &sent {
        Ok(response) => response.status().is_success(),
        Err(error) => !error.is_connect(),
    };
    let response = sent.map_err(unreachable)?;
    if !response.status().is_success() {
        let refusal = response.text().await.map_err(unreachable)?;
        let now = SystemTime::now();
        if refusal.starts_with(EXPIRED) && now < invitation.expires {
            return Err(Error::forbidden(format!(
                "{issuer} says that the invitation expired at {}, and this machine's clock says \
                 {}: correct the clock here or on the machine of {issuer}, then join again",
                rfc3339(invitation.expires),
                rfc3339(now)
            )));
        }
        return Err(Error::forbidden(refusal));
    }
    response.json().await.map_err(unreachable)
}
