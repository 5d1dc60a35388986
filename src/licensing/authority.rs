//! Taking one object of any member off the network, which only the authority can do.

use axep_certs::Authority;
use axep_core::document::{SealedDocument, Takedown};
use axep_core::object::{Axoid, ObjectKey, unix_time};
use axep_store::{AuditAction, AuditEvent};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Licensing, TakenDown};
use crate::error::{Error, ErrorKind};
use crate::mail::check_note;

/// What to take down.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NewTakedown {
    /// An AXOID. A prefix will do if this member can find the object.
    pub id: String,
    /// The object's publisher. It can be left out if this member can find the object.
    pub from: Option<String>,
    /// Why, for every member to read.
    pub reason: String,
    /// Instead of all that, the text of a takedown that an offline authority has signed.
    pub signed: Option<String>,
}

impl Licensing {
    /// Takes an object down. `authority` is needed unless the takedown is signed already.
    pub async fn take_down(
        &self,
        new: NewTakedown,
        authority: Result<&Authority, Error>,
    ) -> Result<TakenDown, Error> {
        let sealed = match &new.signed {
            Some(text) => SealedDocument::from_text(text).map_err(not_a_takedown)?,
            None => {
                let authority = authority?;
                check_note(&new.reason)?;
                let ObjectKey { member, axoid } = self.object_to_take_down(&new).await?;
                let takedown =
                    Takedown { publisher: member, axoid, time: unix_time(), reason: new.reason };
                SealedDocument::sign_as_authority(&takedown, authority).map_err(Error::usage)?
            }
        };
        let takedown: Takedown = sealed.verify(self.overlay.verifier()).map_err(not_a_takedown)?;
        if let Some(earlier) = self.overlay.bulletins().takedown(&takedown.key()) {
            return Ok(earlier.into());
        }
        self.overlay.publish_bulletin(sealed).await?;
        self.transfers.refresh_access(Some(&takedown.key())).await?;
        let mut change = self.mail.begin().await;
        let detail = format!("of {}. {}", takedown.publisher, takedown.reason);
        let entry = AuditEvent::new(AuditAction::Takedown, self.member(), detail.trim_end());
        change.audit.push(entry.for_object(takedown.axoid, None));
        change.commit().await.map(|()| takedown.into())
    }

    /// The authority need not be able to see what it takes down.
    async fn object_to_take_down(&self, new: &NewTakedown) -> Result<ObjectKey, Error> {
        if let (Ok(axoid), Some(member)) = (new.id.parse::<Axoid>(), &new.from) {
            axep_certs::check_name(member).map_err(Error::usage)?;
            let members = self.store.members().await?;
            let is_known =
                members.iter().flat_map(|it| it.certificate.member()).any(|it| it.name == *member);
            if !is_known && !self.overlay.present_members().await.contains(member) {
                return Err(Error::not_found(format!(
                    "no member is named {member}: `axep members` lists them"
                )));
            }
            return Ok(ObjectKey { member: member.clone(), axoid });
        }
        match self.search.resolve(&new.id, new.from.as_deref()).await {
            Ok((found, _)) => Ok(found.signed.record.key()),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(Error::not_found(format!(
                "this member cannot find {}: give its whole AXOID, and its publisher with --from",
                new.id
            ))),
            Err(error) => Err(error),
        }
    }
}

fn not_a_takedown(cause: impl std::fmt::Display) -> Error {
    Error::usage(format!("that is no takedown of this network's authority: {cause}"))
}
