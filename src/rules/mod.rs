//! Rules: what their files say, when they are due, and the folders, commands, scripts and webhooks
//! that they reach. Nothing here knows the node, which drives it all.

mod command;
mod engine;
mod file;
pub mod folder;
mod notice;
mod run;
mod schedule;
pub mod script;
mod selection;
mod sidecar;
mod table;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::time::Duration;

pub use command::Command;
pub use engine::{NewRule, RuleEngine, RuleState, RuleStatus};
pub use file::Origin;
pub use notice::{Notify, retry_wait};
pub use run::{RuleRun, RuleStep, StepOutcome, Trigger};
pub use schedule::Schedule;
pub use script::Script;
pub use selection::{Selection, likeness};
pub use sidecar::Description;

/// A rule, as its file describes it.
pub struct Rule {
    pub name: String,
    pub author: Option<String>,
    pub description: Option<String>,
    pub schedule: Schedule,
    pub selection: Selection,
    /// The most objects that one run acts on. The others wait for the next.
    pub limit: u64,
    pub action: Action,
}

/// What a rule does with its selection.
pub enum Action {
    Publish(Publish),
    Download { follow: bool },
    Load,
    Script(Script),
    Notify(Notify),
}

/// The terms on which a rule publishes.
pub struct Publish {
    /// The watched folder. Without one, the selection is from the library.
    pub folder: Option<PathBuf>,
    /// How long a file has to stay as it is.
    pub settle: Duration,
    pub require_sidecar: bool,
    /// What holds for each object that does not say otherwise.
    pub defaults: Description,
    pub open: bool,
    /// The members that it publishes for, or with none all. Without it, each object keeps its own.
    pub to: Option<Vec<String>>,
    pub protect: Option<Command>,
    /// Whether what leaves the selection is withdrawn.
    pub unpublish: bool,
}

impl Action {
    /// Its name in a rule's file.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Publish(_) => "publish",
            Self::Download { .. } => "download",
            Self::Load => "load",
            Self::Script(_) => "script",
            Self::Notify(_) => "notify",
        }
    }
}
