//! The publisher's side: answering requests, and giving and revoking licences.

use std::collections::BTreeSet;

use axep_core::document::{Licence, LicenceRevocation, SealedDocument};
use axep_core::object::{Access, Axoid, Denial, Digest, Grant, Record, format_rfc3339, unix_time};
use axep_core::time::{DayEdge, parse_time, unix_millis};
use axep_proto::mail::{LicensingMessage, Message};
use axep_store::{AuditAction, AuditEvent, Collection, EventKind, LedgerFilter, NodeEvent};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::buyer::{chosen_grant, note_declined};
use super::{LicenceRequest, LicenceStatus, Licensing, RequestState};
use crate::error::{Error, ErrorKind};
use crate::mail::{Transaction, check_note};
use crate::search::single_match;
use crate::transfers::GivenLicence;

/// The limits on the requests of one member. Further ones are declined, and not stored.
const MAX_PENDING_REQUESTS: u64 = 200;
const MAX_REQUESTS_PER_DAY: u64 = 2000;

/// How much of an object's title a licence holds.
const MAX_TITLE_CHARS: usize = 200;

/// How far a licence reaches.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LicenceTerms {
    /// When it ends: a date, an RFC 3339 instant, a span from now such as `30d`, or `none`. By default
    /// it ends with its grant.
    pub until: Option<String>,
    /// Cover no version after the present one.
    pub this_version: bool,
}

/// A licence to give unasked.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NewLicence {
    /// An AXOID or a prefix of one.
    pub id: String,
    /// Who gets it.
    pub member: String,
    /// Which of the object's grants it is for, counting from 1. It defaults to the only one.
    pub grant: Option<usize>,
    /// How far it reaches.
    pub terms: LicenceTerms,
}

impl LicenceTerms {
    fn end(&self, grant: Option<&Grant>) -> Result<Option<i64>, Error> {
        let now = unix_time();
        let until = match self.until.as_deref() {
            None => grant.and_then(Grant::end),
            Some("none") => None,
            Some(text) => Some(parse_time(text, now, DayEdge::End).map_err(Error::usage)?),
        };
        match until {
            Some(until) if until <= now => Err(Error::usage(format!(
                "the licence would have ended at {}: give a later --until",
                format_rfc3339(until)
            ))),
            _ => Ok(until),
        }
    }
}

impl Licensing {
    /// The newest record of one of this member's objects, which may be a withdrawal.
    pub async fn own_record(&self, id: &str) -> Result<axep_core::object::SignedRecord, Error> {
        let pattern = id.parse()?;
        let keys = self.store.objects(Collection::Published, Some(self.member()), &pattern).await?;
        let axoid = single_match(&pattern, keys)?.map(|key| key.axoid);
        let newest = self.store.newest(self.member(), axoid.as_slice()).await?.into_values().next();
        newest.ok_or_else(|| {
            Error::not_found(format!(
                "this member has published no object {id}: `axep list` shows those that it has"
            ))
        })
    }

    /// Fails unless this node may sign now, and the object is still offered.
    pub async fn check_offered(&self, record: &Record) -> Result<(), Error> {
        self.overlay.check_membership()?;
        if !self.overlay.await_usable_log().await {
            let why = "this home has yet to take back its later records: see `axep status`";
            return Err(Error::new(ErrorKind::Unavailable, why));
        }
        let axoid = record.axoid;
        if let Some(removal) = self.store.access_to(record).await?.removal() {
            return Err(Error::conflict(format!("{axoid} is no longer offered: {removal}")));
        }
        match record.terms.expires {
            Some(expires) if expires <= unix_time() => Err(Error::conflict(format!(
                "{axoid} expired at {}: publish a version with a later --expires",
                format_rfc3339(expires)
            ))),
            _ => Ok(()),
        }
    }

    /// The tag of all licences that `member` has asked for or been given for an object. It can be
    /// worked out again after a restore has lost those licences.
    fn tag(&self, axoid: Axoid, member: &str) -> Digest {
        Digest(
            self.mail
                .identity()
                .derive_secret(format!("axep licence tag 1 {axoid} {member}").as_bytes()),
        )
    }

    /// A licence for all versions of an object, without a grant or an end.
    pub fn blank_licence(&self, record: &Record, member: &str) -> Licence {
        let tag = self.tag(record.axoid, member);
        let revoked = self.overlay.bulletins().revoked_through(self.member(), &tag);
        let title = record.metadata.first("title");
        Licence {
            publisher: self.member().to_owned(),
            axoid: record.axoid,
            title: title.map(|title| title.chars().take(MAX_TITLE_CHARS).collect()),
            member: member.to_owned(),
            grant: None,
            issued_ms: unix_millis().max(revoked.unwrap_or_default() + 1),
            until: None,
            last_version: None,
            early: false,
            tag,
        }
    }

    /// Signs a licence, and adds it to `change` with its audit entry.
    pub fn sign_licence(
        &self,
        licence: &Licence,
        record: &Record,
        change: &mut Transaction,
    ) -> Result<SealedDocument, Error> {
        let sealed = SealedDocument::sign(licence, self.mail.identity());
        let sealed = sealed
            .map_err(|error| Error::usage(format!("the licence cannot be signed: {error}")))?;
        change.put(&GivenLicence {
            licence: licence.clone(),
            sealed: sealed.clone(),
            is_recovered: false,
        });
        let mut detail = format!("to {}", licence.member);
        detail.extend(licence.until.map(|until| format!(" until {}", format_rfc3339(until))));
        detail.extend(licence.grant.as_ref().map(|grant| format!(": {grant}")));
        change
            .audit
            .push(AuditEvent::new(AuditAction::Licensed, self.member(), detail).for_record(record));
        Ok(sealed)
    }

    /// Gives a licence, and sends it to its holder.
    fn give(
        &self,
        record: &Record,
        licence: Licence,
        request: Option<&LicenceRequest>,
        change: &mut Transaction,
    ) -> Result<(), Error> {
        if !record.is_visible_to(&licence.member) {
            return Err(Error::conflict(format!(
                "the object is not for {0}: add it with `axep publish --id AXOID --add-reader {0}`",
                licence.member
            )));
        }
        let sealed = self.sign_licence(&licence, record, change)?;
        let id = request.map(|request| request.id.clone());
        change.events.push(NodeEvent {
            request: id.clone(),
            member: Some(licence.member.clone()),
            grant: licence.grant,
            ..NodeEvent::new(EventKind::Licensed, Some(record))
        });
        let message = LicensingMessage::Granted { request: id, licence: sealed };
        change.send(&licence.member, Message::Licensing(message));
        Ok(())
    }

    async fn licence_with(
        &self,
        record: &Record,
        member: &str,
        grant: Option<Grant>,
        terms: &LicenceTerms,
    ) -> Result<Licence, Error> {
        if terms.this_version && !self.search.parts(&record.key()).await?.is_empty() {
            return Err(Error::usage(
                "a licence for one version of a collection would cover none of its parts: leave out --this-version",
            ));
        }
        Ok(Licence {
            until: terms.end(grant.as_ref())?,
            last_version: terms.this_version.then_some(record.version),
            grant,
            ..self.blank_licence(record, member)
        })
    }

    async fn given(&self, axoid: Axoid, member: &str) -> Result<Vec<Licence>, Error> {
        let filter = LedgerFilter::object(axoid).with(member);
        let given = self.store.ledger::<GivenLicence>(filter).await?;
        Ok(given.into_iter().map(|given| given.licence).collect())
    }

    /// Why a member may not download one of this member's objects now, if it may not.
    pub async fn denial_for(&self, access: &Access, member: &str) -> Result<Option<Denial>, Error> {
        let mut given = Vec::new();
        if !access.terms.is_empty() {
            for axoid in access.licensable_objects() {
                given.extend(self.given(axoid, member).await?);
            }
            given.retain(|licence| !self.overlay.bulletins().is_revoked(licence));
        }
        Ok(access.check(Some(member), &given, unix_time()).err())
    }

    /// Gives a licence unasked, unless the member has the same one already.
    pub async fn add_licence(&self, new: NewLicence) -> Result<LicenceStatus, Error> {
        let NewLicence { id, member, grant, terms } = new;
        check_other_member(&member, self.member())?;
        let record = self.own_record(&id).await?.record;
        self.check_offered(&record).await?;
        if !self.needs_licence(&record).await {
            return Err(Error::conflict(format!(
                "{0} needs no licence: `axep publish --id {0} --licensed` changes that",
                record.axoid
            )));
        }
        let mut change = self.mail.begin().await;
        let licence =
            self.licence_with(&record, &member, chosen_grant(&record, grant)?, &terms).await?;
        let is_same = |known: &Licence| {
            *known == Licence { issued_ms: known.issued_ms, ..licence.clone() }
                && !self.overlay.bulletins().is_revoked(known)
        };
        if let Some(same) = self.given(record.axoid, &member).await?.into_iter().find(is_same) {
            return Ok(self.status_of(same));
        }
        self.give(&record, licence.clone(), None, &mut change)?;
        change.commit().await.map(|()| self.status_of(licence))
    }

    /// Revokes all licences that a member has for an object, and returns them.
    pub async fn revoke_licences(
        &self,
        id: &str,
        member: &str,
    ) -> Result<Vec<LicenceStatus>, Error> {
        check_other_member(member, self.member())?;
        let record = self.own_record(id).await?.record;
        let mut change = self.mail.begin().await;
        let given = self.given(record.axoid, member).await?;
        let in_force = given.iter().filter(|licence| !self.overlay.bulletins().is_revoked(licence));
        let mut tags = BTreeSet::from_iter(in_force.map(|licence| licence.tag));
        // This also covers any licence that a restore has made this node forget.
        tags.insert(self.tag(record.axoid, member));
        let issued = given.iter().map(|licence| licence.issued_ms);
        let through_ms = issued.fold(unix_millis(), i64::max);
        for tag in tags {
            self.revoke_tag(tag, through_ms).await?;
        }
        let entry = AuditEvent::new(
            AuditAction::Revoked,
            self.member(),
            format!("the licences of {member}"),
        );
        change.audit.push(entry.for_object(record.axoid, None));
        change.commit().await?;
        Ok(given.into_iter().map(|licence| self.status_of(licence)).collect())
    }

    /// Tells the whole network that the licences with a tag are revoked.
    pub async fn revoke_tag(&self, tag: Digest, through_ms: i64) -> Result<(), Error> {
        let revocation = LicenceRevocation { publisher: self.member().to_owned(), tag, through_ms };
        let sealed =
            SealedDocument::sign(&revocation, self.mail.identity()).map_err(Error::failed)?;
        self.overlay.publish_bulletin(sealed).await
    }

    /// The request to this member whose ID starts with `id`, unless it has another answer than `state`.
    async fn request_to_answer(
        &self,
        id: &str,
        state: RequestState,
    ) -> Result<LicenceRequest, Error> {
        let request = self.request_by_id(id).await?;
        if !request.incoming {
            return Err(Error::conflict(format!(
                "that request is for {} to answer",
                request.publisher
            )));
        }
        match request.state {
            RequestState::Approved if state != request.state => Err(Error::conflict(
                "that request is approved already: `axep licence revoke` ends its licence",
            )),
            RequestState::Declined if state != request.state => Err(Error::conflict(
                "that request is declined already: `axep licence add` gives a licence unasked",
            )),
            _ => Ok(request),
        }
    }

    /// Approves a request, and gives its licence.
    pub async fn approve(&self, id: &str, terms: &LicenceTerms) -> Result<LicenceRequest, Error> {
        let mut change = self.mail.begin().await;
        let mut request = self.request_to_answer(id, RequestState::Approved).await?;
        if request.state == RequestState::Pending {
            let record = self.own_record(&request.axoid.to_string()).await?.record;
            self.check_offered(&record).await?;
            let licence =
                self.licence_with(&record, &request.member, request.grant.clone(), terms).await?;
            self.give(&record, licence, Some(&request), &mut change)?;
            request.state = RequestState::Approved;
            change.put(&request);
        }
        change.commit().await.map(|()| request)
    }

    /// Declines a request.
    pub async fn decline(&self, id: &str, reason: String) -> Result<LicenceRequest, Error> {
        check_note(&reason)?;
        let mut change = self.mail.begin().await;
        let mut request = self.request_to_answer(id, RequestState::Declined).await?;
        if request.state == RequestState::Pending {
            request.tell_declined(reason.clone(), &mut change);
            request = note_declined(request, reason, &mut change);
        }
        change.commit().await.map(|()| request)
    }

    pub(super) async fn handle_request(
        &self,
        mut request: LicenceRequest,
        change: &mut Transaction,
    ) -> Result<(), Error> {
        if self.store.ledger_entry::<LicenceRequest>(&request.id, &request.member).await?.is_some()
        {
            return Ok(());
        }
        let record = match self.requested_record(&request).await? {
            Ok(record) => record,
            Err(reason) => {
                let entry = AuditEvent::new(
                    AuditAction::Refused,
                    &request.member,
                    format!("a request: {reason}"),
                );
                self.store.audit(entry);
                request.tell_declined(reason, change);
                return Ok(());
            }
        };
        request.title = record.metadata.first("title").map(str::to_owned);
        change.put(&request);
        change.events.push(request.describe(NodeEvent::new(EventKind::Requested, Some(&record))));
        let grant = request.grant.as_ref().map_or("a licence".to_owned(), Grant::to_string);
        let entry = AuditEvent::new(
            AuditAction::Requested,
            &request.member,
            format!("{grant} ({})", request.id),
        );
        change.audit.push(entry.for_record(&record));
        Ok(())
    }

    /// The record that a new request is about, or why the request is declined at once.
    async fn requested_record(
        &self,
        request: &LicenceRequest,
    ) -> Result<Result<Record, String>, Error> {
        let member = &request.member;
        let pending =
            self.store.count_ledger::<LicenceRequest>(LedgerFilter::PENDING.with(member), 0);
        let recent = LedgerFilter::default().with(member);
        let recent = self.store.count_ledger::<LicenceRequest>(recent, unix_time() - 86_400);
        if pending.await? >= MAX_PENDING_REQUESTS || recent.await? >= MAX_REQUESTS_PER_DAY {
            return Ok(Err(format!(
                "a member may have {MAX_PENDING_REQUESTS} requests pending, and make {MAX_REQUESTS_PER_DAY} a day"
            )));
        }
        if let Err(error) = check_note(&request.note) {
            return Ok(Err(error.to_string()));
        }
        // An old copy of this home would not know the objects that it has published since.
        self.overlay.await_usable_log().await;
        let newest = self.store.newest(self.member(), &[request.axoid]).await?.into_values().next();
        let record = newest.map(|signed| signed.record).filter(|record| {
            !record.withdrawn
                && record.is_visible_to(member)
                && self.overlay.bulletins().takedown(&record.key()).is_none()
        });
        Ok(match record {
            None => Err("the object is not offered".into()),
            Some(record) if !self.needs_licence(&record).await => {
                Err("the object needs no licence".into())
            }
            Some(record)
                if request.grant.as_ref().is_some_and(|it| !record.grants.contains(it)) =>
            {
                Err("that grant is not offered".into())
            }
            Some(record) => Ok(record),
        })
    }

    /// Signs again, and sends again, the licences that this member gave under a key that has since been
    /// revoked.
    pub async fn renew_licences(&self) -> Result<(), Error> {
        let identity = self.mail.identity();
        let mut change = self.mail.begin().await;
        for mut given in self.store.ledger::<GivenLicence>(LedgerFilter::default()).await? {
            // One that was only presented may be the work of whoever stole that key.
            let is_renewed = !given.is_recovered
                && given.sealed.signer != *identity.certificate()
                && !given.sealed.signer.shares_key_with(identity.certificate())
                && !given.licence.has_ended(unix_time())
                && !self.overlay.bulletins().is_revoked(&given.licence);
            if is_renewed {
                given.sealed =
                    SealedDocument::sign(&given.licence, identity).map_err(Error::failed)?;
                change.put(&given);
                let message = LicensingMessage::Granted { request: None, licence: given.sealed };
                change.send(&given.licence.member, Message::Licensing(message));
            }
        }
        change.commit().await
    }
}

/// Fails unless `name` can be that of another member than `me`.
pub fn check_other_member(name: &str, me: &str) -> Result<(), Error> {
    let invalid = |error| Error::usage(format!("{name:?} names no member: {error}"));
    axep_certs::check_name(name).map_err(invalid)?;
    if name == me {
        return Err(Error::usage(format!("{name} is this member itself: name another")));
    }
    Ok(())
}
