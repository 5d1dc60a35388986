//! An authority without a node, for a machine that is never on the network.

use std::fs::File;
use std::path::{Path, PathBuf};

use axep_certs::{Authority, REVOCATIONS_FILE, Role, request_from_pem};
use axep_core::document::{SealedDocument, Takedown};
use axep_core::object::{ObjectKey, unix_time};
use serde::Serialize;

use super::register::{Certified, Register, RevocationList, Revoked};
use super::setup::HomeBuilder;
use super::time::rfc3339;
use crate::error::Error;
use crate::home::database::fingerprint;
use crate::home::files::{CONFIG, lock_home, write_file};
use crate::home::{Setting, config_file, database};

/// An authority that has just been made.
#[derive(Serialize)]
pub struct CreatedAuthority {
    pub network: String,
    pub home: PathBuf,
    /// The SHA-256 of its certificate.
    pub authority: String,
}

/// A certificate that has just been issued.
#[derive(Serialize)]
pub struct IssuedCertificate {
    pub name: String,
    pub role: Role,
    pub expires: String,
    /// Whether the member had this key before.
    pub renewed: bool,
    /// For `axep ca install`: the certificate, the authority's, and the revocation list.
    pub pem: String,
}

/// An authority's folder, locked against other processes.
pub struct OfflineAuthority {
    register: Register,
    /// Where the revocation list is.
    pub list_path: PathBuf,
    _lock: File,
}

impl OfflineAuthority {
    /// Makes the authority of `network` in `dir`. `settings` are written to `config.toml`.
    pub fn init(
        dir: &Path,
        network: &str,
        settings: &[Setting],
    ) -> Result<CreatedAuthority, Error> {
        axep_certs::check_name(network)?;
        let mut setup = HomeBuilder::open(dir)?;
        let path = dir.join(CONFIG);
        let config = config_file::load(&path, settings)?;
        let authority = Authority::create(network)?;
        if !path.exists() {
            write_file(&path, include_bytes!("../../config/authority.toml"), false)?;
        }
        config_file::save(&path, &config_file::compose(&path, Role::Hub, &[], settings)?)?;
        let trust = authority.trust()?;
        authority.revoke(&trust, &[], config.list_validity)?;
        trust.save_revocations(dir)?;
        authority.save(dir)?;
        let home = setup.complete();
        Ok(CreatedAuthority {
            network: network.to_owned(),
            home,
            authority: fingerprint(authority.certificate()),
        })
    }

    /// Opens the authority in `dir`. `overrides` hold for this command only.
    pub async fn open(dir: &Path, overrides: &[Setting]) -> Result<Self, Error> {
        if !Authority::exists(dir) {
            let next = "make one with `axep ca init`, or name its folder with --home";
            return Err(Error::not_found(format!(
                "there is no authority in {}: {next}",
                dir.display()
            )));
        }
        let lock = lock_home(dir)?;
        let config = config_file::load(&dir.join(CONFIG), overrides)?;
        let trust = Authority::load(dir)?.trust()?;
        trust.load_revocations(dir)?;
        let store = database::open(dir, &config.database).await?;
        store.stop_waiting();
        let register = Register::open(dir, &config, &store, &trust)?;
        Ok(Self { register, list_path: dir.join(REVOCATIONS_FILE), _lock: lock })
    }

    /// Certifies the key of a request. A member's own key is renewed; any other needs a name and a
    /// role.
    pub async fn sign(
        &self,
        request: &str,
        name: Option<&str>,
        role: Option<Role>,
    ) -> Result<IssuedCertificate, Error> {
        let register = &self.register;
        let request = request_from_pem(request)?;
        let holder = register.holder_of(&request).await?;
        let certificate = match (&holder, name.zip(role)) {
            (Some(holder), _) => {
                if name.is_some_and(|name| name != holder.name)
                    || role.is_some_and(|role| role != holder.role)
                {
                    let next = "leave out --name and --role to renew it";
                    return Err(Error::conflict(format!(
                        "this is the key of the {} {}: {next}",
                        holder.role, holder.name
                    )));
                }
                register.renew(&holder.certificate).await?
            }
            (None, Some((name, role))) => register.admit(name, role, &request, &[]).await?,
            (None, None) => {
                return Err(Error::usage(
                    "this is no member's key: give --name and --role to admit it",
                ));
            }
        };
        if register.list_is_due() {
            register.refresh().await?;
        }
        let list = register.trust.revocations().map(|list| list.to_pem()).unwrap_or_default();
        let pem = certificate.to_pem() + &register.authority.certificate().to_pem() + &list;
        let member = certificate.member()?;
        let expires = rfc3339(member.expires);
        let renewed = holder.is_some();
        Ok(IssuedCertificate { name: member.name, role: member.role, expires, renewed, pem })
    }

    /// Issues a list that names every certificate of a member.
    pub async fn revoke(&self, name: &str, by_name: bool) -> Result<Revoked, Error> {
        self.register.revoke(name, by_name).await
    }

    /// Signs the takedown of an object, as the text of a file.
    pub fn take_down(&self, key: ObjectKey, reason: String) -> Result<String, Error> {
        axep_certs::check_name(&key.member).map_err(Error::usage)?;
        let takedown =
            Takedown { publisher: key.member, axoid: key.axoid, time: unix_time(), reason };
        let sealed = SealedDocument::sign_as_authority(&takedown, &self.register.authority);
        Ok(sealed
            .map_err(|error| Error::usage(format!("the takedown cannot be signed: {error}")))?
            .to_text())
    }

    /// Issues the same list with new dates.
    pub async fn refresh(&self) -> Result<RevocationList, Error> {
        self.register.refresh().await
    }

    /// Everyone who has been admitted.
    pub async fn members(&self) -> Result<Vec<Certified>, Error> {
        self.register.members().await
    }

    /// Closes the database, which leaves the member register in one file that can be copied.
    pub async fn close(self) {
        self.register.store.close().await;
    }
}
