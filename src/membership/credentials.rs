//! A member's side of an offline authority: making a request, and installing what comes back.

use std::path::Path;

use axep_certs::{Certificate, Identity, Key, Revocations, Role, request_to_pem};
use axep_core::tasks::blocking;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::register::RevocationList;
use super::service::MembershipService;
use super::setup::{HomeBuilder, PENDING_KEY, free_ports};
use super::time::{describe_mismatch, rfc3339};
use crate::error::Error;
use crate::home::database::fingerprint;
use crate::home::files::{CERTIFICATE, CONFIG, lock_home};
use crate::home::{Home, Setting, config_file, read_text};

/// What a home has once a certificate or a revocation list is installed.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Installed {
    /// The member's certified name.
    pub name: String,
    /// Its certified role.
    pub role: Role,
    /// The network that it belongs to.
    pub network: String,
    /// The SHA-256 of the authority's certificate.
    pub authority: String,
    /// When its certificate expires, in RFC 3339.
    pub certificate_expires: String,
    /// The current list.
    pub revocations: Option<RevocationList>,
}

impl Installed {
    fn of(identity: &Identity) -> Self {
        let member = identity.member().clone();
        Self {
            name: member.name,
            role: member.role,
            network: member.network,
            authority: fingerprint(identity.authority()),
            certificate_expires: rfc3339(member.expires),
            revocations: identity.trust().revocations().as_ref().map(RevocationList::of),
        }
    }
}

/// What an authority has sent, unchecked.
struct Credentials {
    certificate: Option<Certificate>,
    authority: Option<Certificate>,
    list: Option<Vec<u8>>,
}

impl Credentials {
    fn read(pem: &str) -> Result<Self, Error> {
        let (mut members, mut others): (Vec<_>, Vec<_>) = Certificate::all_in(pem)
            .map_err(Error::conflict)?
            .into_iter()
            .partition(|found| found.member().is_ok());
        let list = pem
            .contains("X509 CRL")
            .then(|| Revocations::der_in(pem))
            .transpose()
            .map_err(Error::conflict)?;
        if members.len() > 1 || (members.is_empty() && list.is_none()) {
            return Err(Error::conflict(
                "this is neither one member's certificate nor a revocation list: give what `axep \
                 ca sign` wrote, or the authority's revocations.pem",
            ));
        }
        let certificate = members.pop();
        let member = certificate.as_ref().and_then(|certificate| certificate.member().ok());
        if let Some(mismatch) = member.and_then(|member| member.date_mismatch()) {
            return Err(Error::conflict(format!(
                "this certificate {}: check the clock here and on the authority's machine, or have \
                 the request signed again",
                describe_mismatch(mismatch)
            )));
        }
        Ok(Self { certificate, authority: others.pop(), list })
    }

    /// Builds an identity from the pending key in `dir`, if this certificate is for that key.
    fn for_pending_key(&self, dir: &Path) -> Result<Option<Identity>, Error> {
        let pending = dir.join(PENDING_KEY);
        let (Some(certificate), Some(authority), true) =
            (&self.certificate, &self.authority, pending.exists())
        else {
            return Ok(None);
        };
        let key = Key::from_pem(&read_text(&pending)?)?;
        let identity = match Identity::new(key, certificate.clone(), authority.clone()) {
            Err(axep_certs::Error::OtherKey) => return Ok(None),
            made => made?,
        };
        self.adopt_list(&identity)?;
        Ok(Some(identity))
    }

    fn adopt_list(&self, identity: &Identity) -> Result<(), Error> {
        match self.list.as_ref().map(|list| identity.trust().adopt(list)) {
            // The list that comes with a certificate may have been superseded on its way, which is
            // no error.
            Some(Err(axep_certs::Error::OlderList { .. })) if self.certificate.is_some() => Ok(()),
            Some(Err(refused)) => Err(refused.into()),
            Some(Ok(_)) | None => Ok(()),
        }
    }

    /// Installs a list, and a later certificate for the key in use.
    fn update(self, identity: &Identity, dir: &Path) -> Result<Installed, Error> {
        self.adopt_list(identity)?;
        identity.trust().save_revocations(dir)?;
        if let Some(next) = self.certificate.filter(|next| next != identity.certificate()) {
            identity.renew(next, dir)?;
        }
        Ok(Installed::of(identity))
    }
}

impl Home {
    /// A certificate request in PEM, for an offline authority. It is for the key that the member in
    /// `dir` has, unless there is no member yet or `new_key` is set.
    pub fn request(dir: &Path, new_key: bool) -> Result<String, Error> {
        let key = match (dir.join(CERTIFICATE).exists(), new_key) {
            (true, false) => Key::from_pem(&read_text(&dir.join("key.pem"))?)?,
            (true, true) => HomeBuilder::pending_key(dir)?,
            (false, _) => {
                let mut setup = HomeBuilder::open(dir)?;
                let key = HomeBuilder::pending_key(dir)?;
                setup.complete();
                key
            }
        };
        Ok(request_to_pem(&key.request()?))
    }

    /// Installs what an offline authority has issued into a home that is not running. A first
    /// certificate makes the home, and `settings` are then written to `config.toml`.
    pub fn install(dir: &Path, pem: &str, settings: &[Setting]) -> Result<Installed, Error> {
        let credentials = Credentials::read(pem)?;
        match (credentials.for_pending_key(dir)?, dir.join(CERTIFICATE).exists()) {
            (Some(identity), true) => {
                let member = identity.member();
                let setup = HomeBuilder::reopen(
                    dir,
                    &identity.authority().fingerprint(),
                    &member.name,
                    member.role,
                )?;
                setup.replace_key(&identity, settings)?;
                Ok(Installed::of(&identity))
            }
            (Some(identity), false) => {
                let setup = HomeBuilder::open(dir)?;
                let role = identity.member().role;
                let config = config_file::compose(
                    &dir.join(CONFIG),
                    role,
                    &free_ports(settings)?,
                    settings,
                )?;
                setup.finish(&identity, &config)?;
                Ok(Installed::of(&identity))
            }
            (None, true) => {
                let _lock = lock_home(dir)?;
                credentials.update(&Identity::load(dir)?, dir)
            }
            (None, false) => Err(Error::not_found(format!(
                "{} has made no request for this: name the home of `axep ca request` with --home",
                dir.display()
            ))),
        }
    }
}

impl MembershipService {
    /// Installs a later certificate or a revocation list from an offline authority.
    pub async fn install(&self, pem: String) -> Result<Installed, Error> {
        let identity = self.identity.clone();
        let dir = self.dir.clone();
        blocking(move || {
            let credentials = Credentials::read(&pem)?;
            if credentials.for_pending_key(&dir)?.is_some() {
                return Err(Error::conflict(
                    "this is for the new key: stop the node, and install it again",
                ));
            }
            credentials.update(&identity, &dir)
        })
        .await
    }
}
