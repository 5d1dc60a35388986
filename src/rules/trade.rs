//! The rules that answer other members: `decide` for requests, and `accept` for deliveries.

use std::path::PathBuf;

use axep_core::object::unix_time;
use axep_core::time::{DayEdge, parse_time};
use axep_store::{EventKind, NodeEvent};
use serde::Deserialize;

use super::Script;
use super::fields::{Field, Fields, FileProblem};
use super::file::{MIN_TIMEOUT, names};
use super::webhook::{TIMEOUT, Webhook};
use crate::mail::check_note;

/// What a rule, a shop or a script makes of a request.
#[derive(Clone, Deserialize)]
pub struct Answer {
    pub decision: Decision,
    /// When an approved licence ends.
    pub until: Option<String>,
    #[serde(default)]
    pub this_version: bool,
    /// Why it is declined.
    #[serde(default)]
    pub reason: String,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Decision {
    Approve,
    Decline,
    /// It is left to an operator, to another rule or to a later call of the API.
    Pending,
}

/// Who answers the requests that a rule covers.
pub enum Decider {
    Rule(Answer),
    Webhook(Box<Webhook>),
    Script(Box<Script>),
}

/// The settings of a rule that decides on requests.
pub struct Decide {
    /// The buyers, and the actions of the grants, that it covers. `None` stands for all.
    members: Option<Vec<String>>,
    grants: Option<Vec<String>>,
    pub decider: Decider,
}

impl Decide {
    pub(super) fn read(table: &Fields, action: &Field) -> Result<Self, FileProblem> {
        let decider = match ["decision", "webhook", "script"].map(|key| table.field(key)) {
            [Some(decision), None, None] => Decider::Rule(answer(table, decision)?),
            [None, Some(url), None] => {
                let timeout = table.duration("timeout", MIN_TIMEOUT)?.unwrap_or(TIMEOUT);
                Decider::Webhook(Webhook::read(table, url, timeout)?)
            }
            [None, None, Some(_)] => Decider::Script(Box::new(Script::read(table, action, None)?)),
            _ => {
                return Err(
                    action.problem("give exactly one of `decision`, `webhook` and `script`")
                );
            }
        };
        if !matches!(decider, Decider::Rule(_)) {
            ["until", "reason"]
                .iter()
                .try_for_each(|key| table.reject(key, "this goes with `decision`"))?;
        }
        let grants = table.field("grants").map(|field| field.values.clone());
        Ok(Self { members: names(table, "members")?, grants, decider })
    }

    pub fn covers(&self, event: &NodeEvent) -> bool {
        let action = event.grant.as_ref().map(|grant| &grant.action);
        let lists = |list: &Option<Vec<String>>, value: Option<&String>| {
            list.as_ref().is_none_or(|list| {
                list.iter().any(|it| value.is_some_and(|v| it.eq_ignore_ascii_case(v)))
            })
        };
        event.event == EventKind::Requested
            && lists(&self.members, event.member.as_ref())
            && lists(&self.grants, action)
    }
}

fn answer(table: &Fields, decision: &Field) -> Result<Answer, FileProblem> {
    let decision = decision.one(|text| match text.trim() {
        "approve" => Ok(Decision::Approve),
        "decline" => Ok(Decision::Decline),
        _ => Err("write approve or decline"),
    })?;
    let until = table.get("until", |text| match text {
        "none" => Ok(text.to_owned()),
        _ => parse_time(text, unix_time(), DayEdge::End).map(|_| text.to_owned()),
    })?;
    let reason = table.get("reason", |text| check_note(text).map(|()| text.to_owned()))?;
    Ok(Answer { decision, until, this_version: false, reason: reason.unwrap_or_default() })
}

/// The settings of a rule that accepts deliveries.
pub struct AcceptOffers {
    from: Vec<String>,
    max_size: Option<u64>,
    /// Where the files are copied. Without it, they stay in the inbox.
    pub folder: Option<PathBuf>,
    pub force: bool,
}

impl AcceptOffers {
    pub(super) fn read(
        table: &Fields,
        action: &Field,
        folder: Option<PathBuf>,
    ) -> Result<Self, FileProblem> {
        let from = names(table, "from")?.filter(|from| !from.is_empty());
        Ok(Self {
            from: from.ok_or_else(|| action.problem("give `from`, the senders to accept from"))?,
            max_size: table
                .get("max_size", |text| text.parse::<bytesize::ByteSize>())?
                .map(|size| size.0),
            folder,
            force: table.flag("force")?.unwrap_or(false),
        })
    }

    pub fn covers(&self, event: &NodeEvent) -> bool {
        event.event == EventKind::DeliveryOffered
            && event.publisher.as_ref().is_some_and(|sender| self.from.contains(sender))
            && self.max_size.is_none_or(|max| event.size <= Some(max))
    }
}
