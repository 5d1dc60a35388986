//! The authority and its member register: admitting, renewing and revoking members. The founder's
//! node and an offline authority both use this.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use axep_certs::{Authority, Certificate, Member, Revocations, Role, Trust, same_key};
use axep_core::object::{format_rfc3339, unix_time};
use axep_core::tasks::blocking;
use axep_store::{RegisteredMember, Store};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::time::rfc3339;
use crate::error::{Error, ErrorKind};
use crate::home::config::Config;

/// A member that the authority has certified.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Certified {
    /// Its name.
    pub name: String,
    /// Its role.
    pub role: Role,
    /// When it joined, in RFC 3339.
    pub joined: String,
    /// When its newest certificate expires, in RFC 3339.
    pub expires: String,
    /// When it was revoked, if it was.
    pub revoked: Option<String>,
}

/// A revocation list at a glance.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RevocationList {
    /// Its sequence number, which rises with every list.
    pub number: u64,
    /// When it was issued, in RFC 3339.
    pub issued: String,
    /// When the next list is due. This one stays in effect until that arrives.
    pub expires: String,
    /// How many certificates it names.
    pub certificates: usize,
}

impl RevocationList {
    pub(crate) fn of(list: &Revocations) -> Self {
        let issued = rfc3339(list.issued());
        let expires = rfc3339(list.expires());
        Self { number: list.number(), issued, expires, certificates: list.count() }
    }
}

/// A member that has just been revoked.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Revoked {
    /// Its name.
    pub name: String,
    /// How many of its certificates the authority knows.
    pub certificates: usize,
    /// Whether the list also revokes the name itself, since the register may lack a certificate.
    #[serde(default)]
    pub by_name: bool,
    /// The list that names them.
    pub list: RevocationList,
}

fn forbidden(why: impl ToString) -> Error {
    Error::new(ErrorKind::Forbidden, why)
}

pub struct Register {
    pub authority: Authority,
    pub trust: Trust,
    pub store: Store,
    dir: PathBuf,
    validity: Duration,
    list_validity: Duration,
    /// Whoever signs or changes an invitation holds its one permit, so that no certificate is
    /// issued during a revocation or a cancellation.
    pub(super) signing_lock: Semaphore,
}

impl Register {
    /// Opens the authority in `dir`. The lists that it issues take effect in `trust`.
    pub fn open(dir: &Path, config: &Config, store: &Store, trust: &Trust) -> Result<Self, Error> {
        Ok(Self {
            authority: Authority::load(dir)?,
            trust: trust.clone(),
            store: store.clone(),
            dir: dir.to_owned(),
            validity: config.certificate_validity,
            list_validity: config.list_validity,
            signing_lock: Semaphore::new(1),
        })
    }

    /// Everyone who has been admitted, by name.
    pub async fn members(&self) -> Result<Vec<Certified>, Error> {
        let list = self.trust.revocations();
        let describe = |RegisteredMember { name, role, joined, certificate }| {
            let member = certificate.member()?;
            let revoked = list.as_ref().and_then(|list| list.revoked_at(&member)).map(rfc3339);
            Ok(Certified {
                name,
                role,
                joined: format_rfc3339(joined),
                expires: rfc3339(member.expires),
                revoked,
            })
        };
        self.store.members().await?.into_iter().map(describe).collect()
    }

    fn is_revoked(&self, certificate: &Certificate) -> bool {
        certificate.member().is_ok_and(|member| self.trust.is_revoked(&member))
    }

    /// The member of that name, unless there is none or it is revoked.
    pub async fn active_member(&self, name: &str) -> Result<Option<RegisteredMember>, Error> {
        Ok(self.store.member(name).await?.filter(|member| !self.is_revoked(&member.certificate)))
    }

    /// Fails unless `name` is free to be given out.
    pub async fn check_name_is_free(&self, name: &str) -> Result<(), Error> {
        let next = "choose another name, or revoke it first if it needs a new key";
        match self.active_member(name).await? {
            Some(_) => Err(Error::conflict(format!("{name} is a member already: {next}"))),
            None => Ok(()),
        }
    }

    /// Certifies the key of a PKCS #10 request, and uses up the invitation with this digest.
    pub async fn admit(
        &self,
        name: &str,
        role: Role,
        request: &[u8],
        invitation: &[u8],
    ) -> Result<Certificate, Error> {
        let _permit = self.signing_lock.acquire().await;
        self.check_name_is_free(name).await?;
        if !invitation.is_empty() && self.store.invitation(invitation).await?.is_none() {
            return Err(forbidden("this invitation has just been cancelled: ask for a new one"));
        }
        let issued = self.authority.issue_under(&self.trust, request, name, role, self.validity);
        let certificate = issued.map_err(Error::usage)?;
        let issued = self.store.certificates(None).await?;
        if issued.iter().any(|old| old.shares_key_with(&certificate) && self.is_revoked(old)) {
            return Err(forbidden("this key has been revoked: ask with a new one"));
        }
        self.insert(&certificate, None, invitation).await?;
        Ok(certificate)
    }

    /// Adds the founder, who needed no invitation, unless it is in the register already.
    pub async fn register_founder(&self, certificate: &Certificate) -> Result<(), Error> {
        match self.store.member(&certificate.member()?.name).await? {
            Some(_) => Ok(()),
            None => self.insert(certificate, None, &[]).await,
        }
    }

    async fn insert(
        &self,
        certificate: &Certificate,
        joined: Option<i64>,
        invitation: &[u8],
    ) -> Result<(), Error> {
        let Member { name, role, .. } = certificate.member()?;
        let joined = joined.unwrap_or_else(unix_time);
        let member = RegisteredMember { name, role, joined, certificate: certificate.clone() };
        Ok(self.store.admit(&member, invitation).await?)
    }

    /// The unrevoked member whose key has signed a PKCS #10 request.
    pub async fn holder_of(&self, request: &[u8]) -> Result<Option<RegisteredMember>, Error> {
        let holds = |member: &RegisteredMember| {
            same_key(&member.certificate, request) && !self.is_revoked(&member.certificate)
        };
        Ok(self.store.members().await?.into_iter().find(holds))
    }

    /// Renews a verified certificate at its holder's request. The renewal has to be due, so that
    /// nobody can inflate a future revocation list, and the certificate must not have expired.
    #[cfg(feature = "full")]
    pub async fn renew_if_due(&self, held: &Certificate) -> Result<Certificate, Error> {
        let member = held.member()?;
        let now = SystemTime::now();
        if now > member.expires {
            let name = &member.name;
            let at = rfc3339(member.expires);
            let next = "have it revoked and invited again";
            return Err(forbidden(format!("the certificate of {name} expired at {at}: {next}")));
        }
        if !member.needs_renewal() {
            let due = rfc3339(member.renewal_due());
            return Err(forbidden(format!("the renewal is not due before {due}: check the clock")));
        }
        self.renew(held).await
    }

    /// Returns the successor of a verified certificate, and issues one unless it exists already.
    pub async fn renew(&self, held: &Certificate) -> Result<Certificate, Error> {
        let _permit = self.signing_lock.acquire().await;
        let member = held.member()?;
        let issued = self.store.certificates(Some(&member.name)).await?;
        let revoked = || forbidden(axep_certs::Error::Revoked(member.name.clone()));
        if self.is_revoked(held) {
            return Err(revoked());
        }
        if issued.iter().any(|old| old.shares_key_with(held) && self.is_revoked(old)) {
            // The register was restored from a backup, and did not know this certificate when its
            // key was revoked.
            self.issue_list(std::slice::from_ref(&member)).await?;
            return Err(revoked());
        }
        let known = self.active_member(&member.name).await?;
        if let Some(RegisteredMember { certificate: newest, .. }) = &known {
            if !newest.shares_key_with(held) {
                return Err(forbidden(format!(
                    "{} has another key: have it revoked and invited again",
                    member.name
                )));
            }
            if newest.member()?.succeeds(&member) {
                return Ok(newest.clone());
            }
        }
        let joined = known.map(|known| known.joined);
        if !issued.contains(held) {
            self.insert(held, joined, &[]).await?;
        }
        let certificate = self.authority.renew(held, self.validity)?;
        self.insert(&certificate, joined, &[]).await?;
        Ok(certificate)
    }

    /// Issues a list that names every certificate of a member, and voids its invitations.
    ///
    /// A register from a backup lacks the later certificates, and cannot tell that it does. So the
    /// name itself is revoked wherever there can be one, and with `by_name` in any case.
    pub async fn revoke(&self, name: &str, by_name: bool) -> Result<Revoked, Error> {
        axep_certs::check_name(name)?;
        let _permit = self.signing_lock.acquire().await;
        let issued = self.store.certificates(Some(name)).await?;
        let mut members = issued.iter().map(Certificate::member).collect::<Result<Vec<_>, _>>()?;
        // Until its renewal is due, a member in good standing has no later certificate.
        let is_complete = members
            .first()
            .is_some_and(|newest| !newest.needs_renewal() && !self.trust.is_revoked(newest));
        for signer in self.store.signing_members() {
            if signer.name == name && !members.contains(&signer) {
                members.push(signer);
            }
        }
        if members.is_empty() && !by_name {
            return Err(Error::not_found(format!(
                "there is no member named {name}: `axep members` or `axep ca list` shows those \
                 that there are, and --by-name revokes one that a restored authority does not know"
            )));
        }
        let by_name = by_name || !is_complete || members.len() > issued.len();
        self.store.void_invitations(name).await?;
        let list = if by_name {
            self.authority.revoke_name(&self.trust, name, &members, self.list_validity)?;
            self.save_list().await?
        } else {
            self.issue_list(&members).await?
        };
        Ok(Revoked { name: name.to_owned(), certificates: members.len(), by_name, list })
    }

    /// Issues the same list with new dates.
    pub async fn refresh(&self) -> Result<RevocationList, Error> {
        let _permit = self.signing_lock.acquire().await;
        self.issue_list(&[]).await
    }

    /// Whether the list is missing, incomplete, dated in the future, or past a quarter of its
    /// validity.
    pub fn list_is_due(&self) -> bool {
        let is_old = |list: Revocations| {
            let life = list.expires().duration_since(list.issued()).unwrap_or_default();
            list.is_postdated()
                || SystemTime::now() > list.issued() + life.min(self.list_validity) / 4
        };
        self.trust.has_diverged()
            || self.trust.has_unlisted()
            || self.trust.revocations().is_none_or(is_old)
    }

    async fn issue_list(&self, members: &[Member]) -> Result<RevocationList, Error> {
        self.authority.revoke(&self.trust, members, self.list_validity)?;
        self.save_list().await
    }

    async fn save_list(&self) -> Result<RevocationList, Error> {
        let trust = self.trust.clone();
        let dir = self.dir.clone();
        blocking(move || trust.save_revocations(dir)).await?;
        let list = self.trust.revocations().as_ref().map(RevocationList::of);
        list.ok_or_else(|| Error::failed("the new revocation list is not in force: try again"))
    }
}
