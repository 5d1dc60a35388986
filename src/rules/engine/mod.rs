//! The engine that runs rules on a node.
//!
//! `service` adds, lists and removes rules, and `worker` is the task of one rule. Each action has a
//! file of its own.

mod download;
mod notify;
mod publish;
mod scan;
mod script_host;
mod selection_pages;
mod service;
mod trade;
mod types;
mod worker;

pub use service::RuleEngine;
pub use types::{NewRule, RuleState, RuleStatus};
