//! Who may have a new version: working out its readers, checking them, and warning of changes.

use std::collections::BTreeSet;
use std::time::Duration;

use axep_core::object::{MAX_READERS, Record};
use futures_util::future::join_all;

use super::service::PublishService;
use crate::error::Error;

/// The most names that one warning lists.
const MAX_LISTED: usize = 10;

/// Publishing waits no longer than this to hear which members exist.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

/// The warning for an object that becomes open.
pub const OPENED: &str = "anybody can have it, even outside the network, and that cannot be undone";

/// What a draft says about the readers.
pub struct ReaderChange {
    pub to: Option<BTreeSet<String>>,
    pub add: BTreeSet<String>,
    pub remove: BTreeSet<String>,
}

impl ReaderChange {
    /// The readers of the version after `last`, or `None` if they stay as they are.
    pub fn resolve(&self, last: Option<&Record>) -> Result<Option<BTreeSet<String>>, Error> {
        let Self { to, add, remove } = self;
        if add.is_empty() && remove.is_empty() {
            return Ok(to.clone());
        }
        for name in add.union(remove) {
            let unusable = |error| Error::usage(format!("{name:?} names no member: {error}"));
            axep_certs::check_name(name).map_err(unusable)?;
        }
        if to.is_some() {
            return Err(Error::usage("give the whole list of readers or a change to it, not both"));
        }
        if let Some(name) = add.intersection(remove).next() {
            return Err(Error::usage(format!("{name} cannot be both added and removed")));
        }
        let Some(last) = last.filter(|last| !last.to.is_empty()) else {
            return Err(Error::conflict(
                "the object has no list of readers to change: name all of them with --to",
            ));
        };
        let next = &(&last.to | add) - remove;
        if next.is_empty() {
            return Err(Error::conflict(format!(
                "without any reader the object would be for every member: withdraw it, keep it \
                 to yourself with --to {}, or give --to-all",
                last.member
            )));
        }
        Ok(Some(next))
    }

    /// The members that the draft gives access to.
    pub fn named(&self) -> BTreeSet<String> {
        self.to.iter().flatten().chain(&self.add).cloned().collect()
    }
}

/// Warnings about what `next` changes in who may have the object.
pub fn audience_warnings(last: Option<&Record>, next: &Record) -> Vec<String> {
    let mut warnings = Vec::new();
    let has_field = |record: &Record| !record.metadata.get("to").is_empty();
    if next.to.is_empty() && has_field(next) && !last.is_some_and(has_field) {
        warnings.push("its field `to` restricts nothing, so every member can have it".to_owned());
    }
    let Some(last) = last else { return warnings };
    let others = |names: BTreeSet<String>| listed(names.iter().filter(|it| **it != next.member));
    if next.open && !last.open {
        warnings.push(OPENED.to_owned());
    } else if last.to.is_empty() && !next.to.is_empty() {
        warnings
            .extend(listed(&next.to).map(|kept| format!("every member but {kept} loses access")));
    } else if next.to.is_empty() {
        let before = listed(&last.to);
        warnings.extend(before.map(|names| format!("every member can have it, not only {names}")));
    } else {
        let dropped = others(&last.to - &next.to);
        let added = others(&next.to - &last.to);
        warnings.extend(dropped.map(|names| format!("access is taken from {names}")));
        warnings.extend(added.map(|names| format!("access is extended to {names}")));
    }
    warnings
}

/// Names for a message, unless there are none.
pub fn listed<'a>(names: impl IntoIterator<Item = &'a String>) -> Option<String> {
    let mut names = names.into_iter().map(String::as_str);
    let first = Vec::from_iter(names.by_ref().take(MAX_LISTED)).join(", ");
    match names.count() {
        0 => (!first.is_empty()).then_some(first),
        more => Some(format!("{first} and {more} more")),
    }
}

/// Readers that this node cannot find among the members.
#[derive(Default)]
pub struct UnknownReaders {
    names: BTreeSet<String>,
    /// Whether this node has the member register. Any other node may just not have met them.
    is_certain: bool,
}

impl UnknownReaders {
    /// The warning for an object with these readers, if any of them is unknown.
    pub fn warning(&self, readers: &BTreeSet<String>) -> Option<String> {
        let names = listed(self.names.intersection(readers))?;
        Some(if self.is_certain {
            format!("no member is named {names}: check the spelling")
        } else {
            format!("no member named {names} is online or known here: check the spelling")
        })
    }
}

impl PublishService {
    /// Looks up readers in the member register or, without one, among the members that have signed
    /// a record here or that the hubs have met. An unknown name is no error: it may join later.
    pub async fn unknown_readers(&self, readers: &BTreeSet<String>) -> UnknownReaders {
        let mut names = readers.clone();
        names.remove(self.member());
        if names.is_empty() {
            return UnknownReaders::default();
        }
        let register = self.store.members().await.unwrap_or_default();
        let is_certain = !register.is_empty();
        let registered = register.iter().flat_map(|member| member.certificate.member());
        for member in registered.chain(self.store.signing_members()) {
            if !self.identity.trust().is_revoked(&member) {
                names.remove(&member.name);
            }
        }
        if !names.is_empty() {
            let present = tokio::time::timeout(LOOKUP_TIMEOUT, self.overlay.present_members());
            names = &names - &present.await.unwrap_or_default();
        }
        if !is_certain {
            let lookups = names.iter().take(MAX_LISTED).map(|name| self.absent_member(name));
            let absent = BTreeSet::from_iter(join_all(lookups).await.into_iter().flatten());
            names = &names - &absent;
        }
        UnknownReaders { names, is_certain }
    }

    /// Returns `name` if a hub has that member's key for deliveries.
    async fn absent_member(&self, name: &str) -> Option<String> {
        let lookup = tokio::time::timeout(LOOKUP_TIMEOUT, self.overlay.look_up_mailboxes(name));
        let (key, _) = lookup.await.ok()?.ok()?;
        key.map(|key| key.member)
    }
}

/// Whether the version after `last` is restricted. It fails if the version cannot be restricted to
/// these members.
pub fn check_audience(
    to: Option<&BTreeSet<String>>,
    last: Option<&Record>,
    open: bool,
    has_path: bool,
) -> Result<bool, Error> {
    let Some(to) = to.or(last.map(|last| &last.to)).filter(|to| !to.is_empty()) else {
        return Ok(false);
    };
    for name in to {
        let unusable = |error| Error::usage(format!("--to {name:?} names no member: {error}"));
        axep_certs::check_name(name).map_err(unusable)?;
    }
    let is_outside =
        last.and_then(|last| last.content.as_ref()).is_some_and(|c| c.outside.is_some());
    Err(Error::usage(if to.len() > MAX_READERS {
        format!("an object can be for at most {MAX_READERS} members: name fewer")
    } else if last.is_some_and(|last| last.open) {
        "an open object stays open: publish the files as a new object with --to".to_owned()
    } else if open {
        "an object for named members cannot be open: leave out --open, or give --to-all".to_owned()
    } else if is_outside && !has_path {
        "its files are in a swarm outside the network: give their path as well".to_owned()
    } else {
        return Ok(true);
    }))
}

#[cfg(test)]
mod tests {
    use axep_core::object::Axoid;

    use super::*;

    fn names(names: &str) -> BTreeSet<String> {
        names.split_whitespace().map(str::to_owned).collect()
    }

    fn only_for(readers: &str) -> Record {
        let mut record = Record::new("studio", Axoid::random(), 0);
        record.restrict(names(readers));
        record
    }

    #[test]
    fn a_change_by_one_reader_never_leaves_the_object_to_every_member() {
        let change = |before, add, remove| {
            let change = ReaderChange { to: None, add: names(add), remove: names(remove) };
            change.resolve(Some(&only_for(before))).map_err(|error| error.to_string())
        };
        assert_eq!(change("a b", "c", "a"), Ok(Some(names("b c"))));
        assert_eq!(change("a", "", ""), Ok(None));
        assert!(change("a", "", "a").unwrap_err().contains("for every member"));
        assert!(change("", "a", "").unwrap_err().contains("no list of readers"));
        assert!(change("a b", "b", "b").unwrap_err().contains("both added and removed"));
        assert!(change("a b", "", "B").unwrap_err().contains("names no member"));
    }

    #[test]
    fn each_change_of_the_audience_has_its_warning() {
        let warnings = |last, next| audience_warnings(Some(&only_for(last)), &only_for(next));
        assert_eq!(warnings("a b", "b c"), ["access is taken from a", "access is extended to c"]);
        assert_eq!(warnings("a", ""), ["every member can have it, not only a"]);
        assert_eq!(warnings("", "a"), ["every member but a loses access"]);
        assert!(warnings("a", "a studio").is_empty() && warnings("", "").is_empty());
        let open = Record { open: true, ..only_for("") };
        assert_eq!(audience_warnings(Some(&only_for("a")), &open), [OPENED]);
        let mut mistaken = only_for("");
        mistaken.metadata.push("to", "buyer".into());
        assert!(audience_warnings(None, &mistaken)[0].contains("restricts nothing"));
    }
}
