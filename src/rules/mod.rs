//! Rules: automatic publishing, downloading, loading, licensing, scripts and notifications.
//!
//! `engine` runs rules on a node. The other files need no node: they parse a rule's file, work out
//! when it is due, and reach its folders, commands, scripts and webhooks.

mod audience;
mod command;
mod engine;
mod fields;
mod file;
pub mod folder;
mod notification;
mod prefix;
mod run;
mod schedule;
pub mod script;
mod selection;
mod sidecar;
mod sidecar_xml;
#[cfg(test)]
mod tests;
mod trade;
mod webhook;

use std::path::PathBuf;
use std::time::Duration;

use audience::Audience;
pub use command::Command;
pub use engine::{NewRule, RuleEngine, RuleState, RuleStatus};
pub use file::RuleDefinition;
pub use notification::{Notify, retry_delay};
pub use run::{RuleRun, RuleStep, StepOutcome, Trigger};
pub use schedule::Schedule;
pub use script::Script;
pub use selection::{Selection, synthetic_record};
pub use sidecar::Description;
use trade::{AcceptOffers, Decide};

use crate::publishing::{MediaOptions, TermsChange};
use crate::transfers::Patterns;

/// A rule, as its file describes it.
pub struct Rule {
    pub name: String,
    pub author: Option<String>,
    pub description: Option<String>,
    pub schedule: Schedule,
    pub selection: Selection,
    /// The most objects that one run acts on. The others wait for the next run.
    pub limit: u64,
    pub action: Action,
}

/// What a rule does with its selection.
pub enum Action {
    Publish(Publish),
    Download(Download),
    Load,
    Script(Script),
    Notify(Notify),
    Decide(Decide),
    Accept(AcceptOffers),
    /// Deletes the held copies of objects that are withdrawn.
    Delete,
}

/// The settings of a rule that downloads.
#[derive(Default)]
pub struct Download {
    /// Whether each object is followed too.
    pub follow: bool,
    /// A folder to copy the files into.
    pub folder: Option<PathBuf>,
    /// Whether those copies may replace files that this node has not put there.
    pub force: bool,
}

/// The settings of a rule that publishes.
pub struct Publish {
    /// The watched folder. Without one, the selection is from the library.
    pub folder: Option<PathBuf>,
    pub ignore: Patterns,
    /// Whether the files are seeded from the watched folder, without a snapshot.
    pub in_place: bool,
    /// How long a file has to stay unchanged before it is published.
    pub settle: Duration,
    pub require_sidecar: bool,
    /// The metadata and grants of each object that does not have its own.
    pub defaults: Description,
    pub open: bool,
    /// The members that it publishes for. An empty list means all, and `None` keeps each object's
    /// own.
    pub to: Option<Vec<String>>,
    pub terms: TermsChange,
    pub media: MediaOptions,
    /// Whether each version is also sent to its readers as a delivery.
    pub send: bool,
    pub protect: Option<Command>,
    /// Whether what leaves the selection is withdrawn.
    pub unpublish: bool,
}

impl Action {
    /// Its name in a rule's file.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Publish(_) => "publish",
            Self::Download(_) => "download",
            Self::Load => "load",
            Self::Script(_) => "script",
            Self::Notify(_) => "notify",
            Self::Decide(_) => "decide",
            Self::Accept(_) => "accept",
            Self::Delete => "delete",
        }
    }

    /// Whether it runs on events, and has no schedule.
    pub fn is_event_driven(&self) -> bool {
        matches!(self, Self::Notify(_) | Self::Decide(_) | Self::Accept(_))
    }
}
