//! `request`, `requests`, `approve`, `decline` and `licence`.

use std::time::{Duration, Instant};

use axep_core::object::{Axoid, Grant};
use clap::{Args, Subcommand};

use super::flags::ObjectArgs;
use super::outcome::{Failure, Outcome};
use super::output::{Output, note, short_id};
use crate::api::Client;
use crate::api::Reason;
use crate::deliveries::DeliveryStatus;
use crate::error::{Error, ErrorKind};
use crate::licensing::{LicenceRequest, LicenceStatus, NewRequest, RequestState};

/// How long one call waits for an answer.
const POLL_TIME: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct RequestTerms {
    /// Which of the object's grants is meant, as `axep show` numbers them [default: the only one]
    #[arg(long, value_name = "N")]
    pub grant: Option<usize>,
    /// Text for the publisher
    #[arg(long, value_name = "TEXT")]
    pub note: Option<String>,
}

impl RequestTerms {
    pub fn for_object(self, id: String, from: Option<String>) -> NewRequest {
        NewRequest { id, from, grant: self.grant, note: self.note.unwrap_or_default() }
    }
}

#[cfg(feature = "full")]
#[derive(Args)]
pub struct Reach {
    /// When the licence ends: a date, an RFC 3339 instant, a span such as 30d, or none [default: with its grant]
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
    /// Cover no version after the present one
    #[arg(long)]
    this_version: bool,
}

#[cfg(feature = "full")]
impl From<Reach> for crate::licensing::LicenceTerms {
    fn from(Reach { until, this_version }: Reach) -> Self {
        Self { until, this_version }
    }
}

#[derive(Subcommand)]
pub enum Command {
    #[cfg(feature = "full")]
    /// Give a member a licence unasked
    #[command(after_help = "Example: axep licence add 0b0e7f5a festival --until 30d")]
    Add {
        /// An AXOID, its UUID, or a prefix of the UUID
        axoid: String,
        /// The member
        member: String,
        /// Which of the object's grants it is for, as `axep show` numbers them [default: the only one]
        #[arg(long, value_name = "N")]
        grant: Option<usize>,
        #[command(flatten)]
        reach: Reach,
    },
    #[cfg(feature = "full")]
    /// Revoke a member's licences for an object. It keeps what it has downloaded
    #[command(after_help = "Example: axep licence revoke 0b0e7f5a festival")]
    Revoke {
        /// An AXOID, its UUID, or a prefix of the UUID
        axoid: String,
        /// The member
        member: String,
    },
    /// List the licences that this member has given or holds
    #[command(after_help = "Example: axep licence list")]
    List {
        /// Only those for this object
        axoid: Option<String>,
    },
}

pub async fn request(
    node: &Client,
    object: ObjectArgs,
    terms: RequestTerms,
    out: &mut Output,
) -> Outcome {
    let request: LicenceRequest =
        node.post(&["requests"], &terms.for_object(object.axoid, object.from)).await?;
    out.result(&request, |out| {
        let LicenceRequest { id, publisher, axoid, grant, .. } = &request;
        let grant = grant.as_ref().map(|grant| format!(" ({grant})")).unwrap_or_default();
        out.line(format!("Asked {publisher} for a licence for {axoid}{grant}."))?;
        out.line(format!("The request is {id}: `axep requests` shows the answer."))
    })
}

/// Asks for a licence, and waits until it has been given or `deadline` has passed.
pub async fn obtain(
    node: &Client,
    new: NewRequest,
    deadline: Option<Instant>,
) -> Result<(), Error> {
    let mut request: LicenceRequest = node.post(&["requests"], &new).await?;
    let id = request.id.clone();
    let publisher = request.publisher.clone();
    note(format!(
        "Asked {publisher} for a licence, and waiting for the answer to the request {id}."
    ));
    while request.state == RequestState::Pending {
        let left = deadline.map_or(POLL_TIME, |at| at.saturating_duration_since(Instant::now()));
        if left.is_zero() {
            let why = format!(
                "timed out; the request {id} stays with {publisher}, and `axep requests` shows the answer"
            );
            return Err(Error::new(ErrorKind::Unavailable, why));
        }
        let wait = [("wait_ms", left.min(POLL_TIME).as_millis() as u64)];
        request = node.get(&["requests", &id], &wait).await?;
    }
    match request.state {
        RequestState::Approved => Ok(()),
        _ => Err(Error::forbidden(format!(
            "{publisher} has declined the request{}",
            because(&request.reason)
        ))),
    }
}

/// A reason as the end of a sentence.
pub fn because(reason: &Option<String>) -> String {
    reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default()
}

pub async fn list_requests(node: &Client, out: &mut Output) -> Outcome {
    let requests: Vec<LicenceRequest> = node.get(&["requests"], &()).await?;
    let row = |request: &LicenceRequest| {
        let state = match request.state {
            RequestState::Pending => "pending",
            RequestState::Approved => "approved",
            RequestState::Declined => "declined",
        };
        [
            request.id.clone(),
            state.to_owned(),
            request.member.clone(),
            request.publisher.clone(),
            object(request.axoid, &request.title),
            grant(&request.grant),
            request.reason.as_ref().unwrap_or(&request.note).clone(),
        ]
    };
    out.result(&requests, |out| {
        if requests.is_empty() {
            return out.line("There are no requests.");
        }
        out.table(
            ["ID", "STATE", "FROM", "TO", "OBJECT", "GRANT", "NOTE"],
            requests.iter().map(row),
        )
    })
}

/// An object in a table.
pub fn object(axoid: Axoid, title: &Option<String>) -> String {
    format!("{} {:.40}", short_id(axoid), title.as_deref().unwrap_or_default())
}

fn grant(grant: &Option<Grant>) -> String {
    grant.as_ref().map_or_else(|| "-".to_owned(), Grant::to_string)
}

#[cfg(feature = "full")]
pub async fn approve(node: &Client, id: &str, reach: Reach, out: &mut Output) -> Outcome {
    let terms = crate::licensing::LicenceTerms::from(reach);
    let request: LicenceRequest = node.post(&["requests", id, "approve"], &terms).await?;
    out.result(&request, |out| {
        out.line(format!("{} has a licence for {}.", request.member, request.axoid))
    })
}

/// Declines the request or the delivery that has this ID.
pub async fn decline(node: &Client, id: &str, reason: Option<String>, out: &mut Output) -> Outcome {
    let why = Reason { reason: reason.unwrap_or_default() };
    let is_missing = |error: &Error| error.kind() == ErrorKind::NotFound;
    let request = node.get::<LicenceRequest>(&["requests", id], &()).await;
    let delivery = node.get::<Vec<DeliveryStatus>>(&["deliveries", id], &()).await;
    match (request, delivery) {
        (Err(request), Err(delivery)) if is_missing(&request) && is_missing(&delivery) => {
            let why = "`axep requests` and `axep deliveries` list them";
            Err(Error::not_found(format!("there is no request or delivery {id:?}: {why}")).into())
        }
        (Err(error), _) if is_missing(&error) => {
            let delivery: DeliveryStatus = node.post(&["deliveries", id, "decline"], &why).await?;
            out.result(&delivery, |out| {
                out.line(format!("Declined {} from {}.", delivery.name, delivery.from))
            })
        }
        (_, Err(error)) if is_missing(&error) => {
            let request: LicenceRequest = node.post(&["requests", id, "decline"], &why).await?;
            out.result(&request, |out| {
                out.line(format!("Declined the request of {}.", request.member))
            })
        }
        (Err(error), _) | (_, Err(error)) => Err(error.into()),
        (Ok(_), Ok(_)) => Err(Error::conflict(format!(
            "{id:?} matches a request and a delivery: type more of its ID"
        ))
        .into()),
    }
}

pub async fn run(node: &Client, command: Command, out: &mut Output) -> Outcome {
    let licences: Vec<LicenceStatus> = match command {
        #[cfg(feature = "full")]
        Command::Add { axoid, member, grant, reach } => {
            let new =
                crate::licensing::NewLicence { id: axoid, member, grant, terms: reach.into() };
            let given: LicenceStatus = node.post(&["licences"], &new).await?;
            given.warning.iter().for_each(|warning| note(format!("Warning: {warning}.")));
            vec![given]
        }
        #[cfg(feature = "full")]
        Command::Revoke { axoid, member } => {
            let revoked: Vec<LicenceStatus> =
                node.delete(&["objects", &axoid, "licences", &member], &()).await?;
            if revoked.is_empty() {
                note(format!(
                    "No licence of {member} is known here. Any that a restore has lost is revoked."
                ));
            }
            out.result(&revoked, |out| table(&revoked, out))?;
            return Ok(super::outcome::Completion::complete_if(!revoked.is_empty()));
        }
        Command::List { axoid: None } => node.get(&["licences"], &()).await?,
        Command::List { axoid: Some(axoid) } => {
            node.get(&["objects", &axoid, "licences"], &()).await?
        }
    };
    out.result(&licences, |out| {
        if licences.is_empty() { out.line("There are no licences.") } else { table(&licences, out) }
    })
}

fn table(licences: &[LicenceStatus], out: &mut Output) -> Result<(), Failure> {
    let row = |licence: &LicenceStatus| {
        let state = match (licence.revoked, licence.ended) {
            (true, _) => "revoked",
            (false, true) => "ended",
            (false, false) => "in force",
        };
        [
            short_id(licence.axoid),
            licence.title.clone().unwrap_or_default(),
            licence.publisher.clone(),
            licence.member.clone(),
            state.to_owned(),
            licence.until.clone().unwrap_or_else(|| "-".into()),
            licence.last_version.map_or_else(|| "all".into(), |last| format!("up to {last}")),
            grant(&licence.grant),
        ]
    };
    if licences.is_empty() {
        return Ok(());
    }
    out.table(
        ["OBJECT", "TITLE", "FROM", "TO", "STATE", "UNTIL", "VERSIONS", "GRANT"],
        licences.iter().map(row),
    )
}
