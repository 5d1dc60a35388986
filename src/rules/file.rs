//! Reading a rule's file.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use axep_core::object::MAX_READERS;
use axep_core::query::nearest_field;
use axep_core::time::{DayEdge, parse_time};
use axep_store::{BucketUrl, is_bucket_url};
use serde::{Deserialize, Serialize};

use super::fields::{Field, Fields, FileProblem, KeyLocation};
use super::trade::{AcceptOffers, Decide, Decider};
use super::{
    Action, Command, Description, Download, Notify, Patterns, Publish, Rule, Schedule, Script,
    Selection, script,
};
use crate::publishing::{MediaOptions, TermsChange};

const MAX_FILE_BYTES: usize = 1 << 20;
const MAX_NAME_BYTES: usize = 64;

const LIMIT: u64 = 1000;
/// The default settling time, which is longer than the pauses of a copy over a local network.
const SETTLE: Duration = Duration::from_secs(10);
const PROTECT_TIMEOUT: Duration = Duration::from_secs(3600);
pub(super) const MIN_TIMEOUT: Duration = Duration::from_millis(100);

/// The keys of every rule, and those of each action. One that ends in a dot is a table.
const COMMON_KEYS: &str = "name author description action start expiry selection limit";
const TIMED_KEYS: &str = "period cron sort top";
const ACTIONS: [(&str, &str); 8] = [
    (
        "publish",
        "folder ignore in_place settle require_sidecar metadata. grants open to licensed not_before expires \
         distributors shared send protect timeout unpublish previews gps",
    ),
    ("download", "follow folder force"),
    ("load", ""),
    (
        "script",
        "script source folder ignore open to licensed not_before expires distributors shared follow timeout memory",
    ),
    ("notify", "events webhook headers. command timeout"),
    ("decide", "members grants decision until reason webhook headers. script timeout memory"),
    ("accept", "from folder force max_size"),
    ("delete", ""),
];

/// Everything that a rule is parsed from. The node stores this, so the file may change or be
/// removed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleDefinition {
    /// An absolute path. It gives the rule its default name, and relative paths start in its
    /// folder.
    pub file: PathBuf,
    pub text: String,
    /// Keys that replace those of the text.
    pub set: Vec<(String, String)>,
}

impl RuleDefinition {
    /// Parses a rule that was accepted earlier, without checking that its folders and programs
    /// still exist.
    pub fn read(&self) -> Result<Rule, String> {
        self.table().and_then(|table| self.rule(&table)).map_err(|problem| self.describe(&problem))
    }

    /// Parses a new rule, and checks that it could run from `now` on, for the node in `home`.
    /// Blocks.
    pub fn validate(&self, home: &Path, now: i64) -> Result<Rule, String> {
        let validated = self.table().and_then(|table| {
            let rule = self.rule(&table)?;
            check(&rule, &table, home, now).map(|()| rule)
        });
        validated.map_err(|problem| self.describe(&problem))
    }

    fn describe(&self, problem: &FileProblem) -> String {
        format!("{}{problem}", self.file.display())
    }

    fn table(&self) -> Result<Fields, FileProblem> {
        if self.text.len() > MAX_FILE_BYTES {
            return Err(FileProblem(
                KeyLocation::Whole,
                "a rule cannot be larger than 1 MiB".into(),
            ));
        }
        let mut table = Fields::parse(&self.text)?;
        self.set.iter().for_each(|(key, value)| table.set(key, value));
        Ok(table)
    }

    fn rule(&self, table: &Fields) -> Result<Rule, FileProblem> {
        let (action, field) = action_of(table)?;
        let base = self.file.parent().unwrap_or(&self.file);
        let folder = table.get("folder", |path| match path.trim() {
            "" => Err("give the path of a folder".to_owned()),
            text => match BucketUrl::of(text.as_ref()).map_err(|error| error.to_string())? {
                None => Ok(base.join(path)),
                Some(_) if action == "script" || table.field("protect").is_some() => {
                    Err("a script and a `protect` command need a local folder".to_owned())
                }
                Some(url) => Ok(url.to_path()),
            },
        })?;
        let needs_selection = match action {
            "publish" => folder.is_none(),
            other => matches!(other, "download" | "load" | "delete"),
        };
        if needs_selection && table.field("selection").is_none() {
            let or = if action == "publish" { ", or a folder" } else { "" };
            let why = format!("{action} needs a selection, such as selection = \"*\" for all{or}");
            return Err(field.problem(why));
        }
        let stem = self.file.file_stem().unwrap_or_default().to_string_lossy();
        let name = match table.get("name", name)? {
            Some(name) => name,
            None => name(&stem).map_err(|why| {
                FileProblem(KeyLocation::Line(1), format!("the rule needs a key `name`: {why}"))
            })?,
        };
        Ok(Rule {
            name,
            author: table.text("author")?,
            description: table.text("description")?,
            schedule: Schedule::read(table)?,
            selection: Selection::read(table)?,
            limit: table.count("limit")?.unwrap_or(LIMIT),
            action: match action {
                "publish" => Action::Publish(publish(table, base, folder)?),
                "download" => Action::Download(Download {
                    follow: table.flag("follow")?.unwrap_or(true),
                    folder,
                    force: table.flag("force")?.unwrap_or(false),
                }),
                "load" => Action::Load,
                "delete" => Action::Delete,
                "decide" => Action::Decide(Decide::read(table, field)?),
                "accept" => Action::Accept(AcceptOffers::read(table, field, folder)?),
                "script" => Action::Script(Script::read(table, field, folder)?),
                _ => Action::Notify(Notify::read(table, field, base)?),
            },
        })
    }
}

fn name(text: &str) -> Result<String, String> {
    let fits = text.len() <= MAX_NAME_BYTES
        && text.starts_with(char::is_alphanumeric)
        && text.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
    fits.then(|| text.to_owned()).ok_or_else(|| {
        format!("{text:?} cannot name it; use up to {MAX_NAME_BYTES} letters, digits, - _ and .")
    })
}

/// The rule's action. It fails if any key does not belong to that action.
fn action_of(table: &Fields) -> Result<(&'static str, &Field), FileProblem> {
    let all = ACTIONS.map(|(action, _)| action).join(", ");
    let Some(field) = table.field("action") else {
        return Err(FileProblem(
            KeyLocation::Line(1),
            format!("the rule needs a key `action`, one of {all}"),
        ));
    };
    let (action, own) = field.one(|typed| {
        let known =
            ACTIONS.into_iter().find(|(action, _)| typed.trim().eq_ignore_ascii_case(action));
        known.ok_or_else(|| format!("there is no action {typed:?}; use one of {all}"))
    })?;
    let timed = if matches!(action, "notify" | "decide" | "accept") { "" } else { TIMED_KEYS };
    let keys: Vec<_> =
        [COMMON_KEYS, timed, own].iter().flat_map(|k| k.split_whitespace()).collect();
    for Field { name, location, .. } in &table.0 {
        if !keys.iter().any(|key| key == name || key.ends_with('.') && name.starts_with(key)) {
            let hint = match nearest_field(name, keys.iter().copied()) {
                Some(table) if table.ends_with('.') => format!("write {table}NAME = \"value\""),
                Some(nearest) => format!("did you mean {nearest}?"),
                None => format!("its keys are {}", keys.join(", ").replace('.', "")),
            };
            return Err(FileProblem(
                *location,
                format!("a rule to {action} has no key {name:?}: {hint}"),
            ));
        }
    }
    Ok((action, field))
}

fn publish(table: &Fields, base: &Path, folder: Option<PathBuf>) -> Result<Publish, FileProblem> {
    let (misplaced, why) = match folder {
        Some(_) => (["sort", "top"], "a folder has no order to choose by; leave this out"),
        None => (["settle", "require_sidecar"], "this is for a watched folder; give `folder` too"),
    };
    misplaced.iter().try_for_each(|key| table.reject(key, why))?;
    let timeout = table.duration("timeout", MIN_TIMEOUT)?.unwrap_or(PROTECT_TIMEOUT);
    let protect = table.field("protect").map(|field| {
        let command = Command::read(field, base, &["input", "output", "axoid"], timeout)?;
        if command.names("input") && command.names("output") {
            Ok(command)
        } else {
            Err(field.problem("give {input} and {output} among its arguments"))
        }
    });
    let in_place = table.flag("in_place")?.unwrap_or(false);
    if in_place && (folder.is_none() || protect.is_some()) {
        table.reject("in_place", "this is for a watched folder without `protect`")?;
    }
    let to = readers(table)?;
    let send = table.flag("send")?.unwrap_or(false);
    if send && to.as_ref().is_none_or(Vec::is_empty) {
        table.reject("send", "give `to`, the members to send to")?;
    }
    let grants = table.field("grants").map(|field| ("grants", field));
    Ok(Publish {
        folder,
        ignore: ignore_patterns(table)?,
        in_place,
        settle: table.duration("settle", Duration::ZERO)?.unwrap_or(SETTLE),
        require_sidecar: table.flag("require_sidecar")?.unwrap_or(false),
        defaults: Description::of(table.group("metadata").chain(grants))?,
        open: table.flag("open")?.unwrap_or(false),
        terms: terms(table)?,
        send,
        media: MediaOptions {
            previews: table.flag("previews")?,
            gps: table.flag("gps")?.unwrap_or(false),
        },
        to,
        protect: protect.transpose()?,
        unpublish: table.flag("unpublish")?.unwrap_or(false),
    })
}

/// The patterns in `ignore`.
pub(super) fn ignore_patterns(table: &Fields) -> Result<Patterns, FileProblem> {
    let Some(field) = table.field("ignore") else { return Ok(Patterns::default()) };
    if table.field("folder").is_none() {
        return Err(field.problem("this is for a watched folder; give `folder` too"));
    }
    Patterns::parse(&field.values).map_err(|why| field.problem(why))
}

/// The members that a key lists, if the rule has that key.
pub(super) fn names(table: &Fields, key: &str) -> Result<Option<Vec<String>>, FileProblem> {
    let Some(field) = table.field(key) else { return Ok(None) };
    let names: BTreeSet<_> = field.values.iter().cloned().collect();
    let unusable = |why| field.problem(format!("give a list of members' names ({why})"));
    names.iter().try_for_each(|name| axep_certs::check_name(name).map_err(unusable))?;
    if names.len() > MAX_READERS {
        return Err(field.problem(format!("a list can have at most {MAX_READERS} members")));
    }
    Ok(Some(names.into_iter().collect()))
}

/// The members in `to`, if the rule has that key.
pub(super) fn readers(table: &Fields) -> Result<Option<Vec<String>>, FileProblem> {
    let to = names(table, "to")?;
    if to.as_ref().is_some_and(|to| !to.is_empty()) && table.flag("open")? == Some(true) {
        table.reject("to", "an object for named members cannot be open; leave one out")?;
    }
    Ok(to)
}

/// Who may have the files that the rule publishes, and when.
pub(super) fn terms(table: &Fields) -> Result<TermsChange, FileProblem> {
    // A span from now would mean another time, and so another version, in every run.
    let time = |text: &str| match [0, 1].map(|now| parse_time(text, now, DayEdge::Start).ok()) {
        [Some(one), Some(other)] if one == other => Ok(text.to_owned()),
        _ if text == "none" => Ok(text.to_owned()),
        _ => Err("write a date, an RFC 3339 instant or none"),
    };
    let licensed = table.flag("licensed")?;
    if licensed == Some(true) && table.flag("open")? == Some(true) {
        table.reject("licensed", "an open object cannot need a licence; leave one out")?;
    }
    Ok(TermsChange {
        licensed,
        not_before: table.get("not_before", time)?,
        expires: table.get("expires", time)?,
        distributors: names(table, "distributors")?,
        shared: table.flag("shared")?,
    })
}

/// The checks that depend on the time or the machine, or that are slow.
fn check(rule: &Rule, table: &Fields, home: &Path, now: i64) -> Result<(), FileProblem> {
    if rule.schedule.has_expired(now) {
        table.reject("expiry", "that has passed, so the rule would never run")?;
    }
    if rule.schedule.next(now, None, now).is_none() {
        table.reject("cron", "no such time comes while the rule is in force")?;
    }
    let (folder, command) = match &rule.action {
        Action::Publish(publish) => (publish.folder.as_ref(), publish.protect.as_ref()),
        Action::Notify(notify) => (None, notify.command()),
        Action::Script(body) => {
            script::compile(body)?;
            (body.folder.as_ref(), None)
        }
        Action::Decide(Decide { decider: Decider::Script(body), .. }) => {
            script::compile(body)?;
            (None, None)
        }
        Action::Accept(accept) => (accept.folder.as_ref(), None),
        Action::Download(download) => (download.folder.as_ref(), None),
        Action::Load | Action::Delete | Action::Decide(_) => (None, None),
    };
    let folder = folder.filter(|folder| !is_bucket_url(folder));
    if let Some(folder) = folder
        && let Err(error) = std::fs::read_dir(folder)
    {
        let why = format!("cannot read {}: {error}; make or mount it first", folder.display());
        table.reject("folder", &why)?;
    }
    if let Some(real) = folder.and_then(|folder| folder.canonicalize().ok()) {
        let storage = crate::home::storage::last_used(home).and_then(|it| it.canonicalize().ok());
        if home.starts_with(&real) {
            table
                .reject("folder", "it holds this node's home, which has its key; choose another")?;
        } else if storage.is_some_and(|storage| storage.starts_with(&real)) {
            table
                .reject("folder", "it holds this node's storage, with its inbox; choose another")?;
        }
    }
    if let Some(Err(why)) = command.map(Command::find) {
        ["protect", "command"].iter().try_for_each(|key| table.reject(key, &why))?;
    }
    Ok(())
}
