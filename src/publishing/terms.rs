//! Who may have a new version's files and when: changing its terms, and warning of the changes.

use std::collections::BTreeSet;

use axep_core::object::{Record, Terms, format_rfc3339, unix_time};
use axep_core::time::{DayEdge, parse_time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::audience::listed;
use crate::error::Error;

/// A change to who may have an object's files, and when. What is left out stays as it was.
///
/// A time is a date in UTC, an RFC 3339 instant, a span from now such as `30d`, or `none`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TermsChange {
    /// Whether the files need a licence. For a new object, the default is `publish.licensed`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub licensed: Option<bool>,
    /// Until this time the object can be found, but not downloaded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_before: Option<String>,
    /// From this time on it can no longer be downloaded. A date includes that day.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires: Option<String>,
    /// The members that seed it for the publisher, without a licence and ahead of any embargo.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub distributors: Option<Vec<String>>,
    /// Whether licensees seed to each other. Every member can then see who has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shared: Option<bool>,
}

/// A [`TermsChange`] whose times have been read.
#[derive(Clone, Debug, Default)]
pub struct ParsedTerms {
    pub licensed: Option<bool>,
    not_before: Option<Option<i64>>,
    expires: Option<Option<i64>>,
    pub distributors: Option<BTreeSet<String>>,
    shared: Option<bool>,
    is_licensed_by_default: bool,
}

impl TermsChange {
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn parse(&self, is_licensed_by_default: bool) -> Result<ParsedTerms, Error> {
        let time = |text: &Option<String>, edge| match text.as_deref().map(str::trim) {
            None => Ok(None),
            Some("none") => Ok(Some(None)),
            Some(text) => parse_time(text, unix_time(), edge)
                .map(|time| Some(Some(time)))
                .map_err(Error::usage),
        };
        for name in self.distributors.iter().flatten() {
            let invalid =
                |error| Error::usage(format!("the distributor {name:?} is no member: {error}"));
            axep_certs::check_name(name).map_err(invalid)?;
        }
        Ok(ParsedTerms {
            licensed: self.licensed,
            not_before: time(&self.not_before, DayEdge::Start)?,
            expires: time(&self.expires, DayEdge::End)?,
            distributors: self.distributors.clone().map(BTreeSet::from_iter),
            shared: self.shared,
            is_licensed_by_default,
        })
    }
}

impl ParsedTerms {
    /// Takes the terms of a collection, where none are given.
    pub fn inherit(&mut self, terms: &Terms) {
        self.licensed.get_or_insert(terms.licensed);
        self.not_before.get_or_insert(terms.not_before);
        self.expires.get_or_insert(terms.expires);
        self.distributors.get_or_insert_with(|| terms.distributors.clone());
    }

    /// Whether the version after `last` needs a licence. `is_for_all` says that it is neither open nor
    /// restricted.
    pub fn is_licensed(&self, last: Option<&Record>, is_for_all: bool) -> bool {
        let before = last.map(|last| last.terms.licensed);
        self.licensed.or(before).unwrap_or(self.is_licensed_by_default && is_for_all)
    }

    /// Applies the change to the version after `last`, whose audience has been set.
    pub fn apply(&self, record: &mut Record, last: Option<&Record>) -> Result<(), Error> {
        let before = &record.terms;
        let licensed = self.is_licensed(last, !record.open && record.to.is_empty());
        let terms = Terms {
            licensed,
            not_before: self.not_before.unwrap_or(before.not_before),
            expires: self.expires.unwrap_or(before.expires),
            distributors: self.distributors.as_ref().unwrap_or(&before.distributors).clone(),
            shared: self.shared.unwrap_or(before.shared) && licensed,
            collections: before.collections.clone(),
        };
        let is_outside = record.content.as_ref().is_some_and(|content| content.outside.is_some());
        let unseeing = terms.distributors.iter().filter(|name| !record.is_visible_to(name));
        let fault = if licensed && record.open {
            "an open object cannot need a licence: leave out one of the two, or give --unlicensed"
                .to_owned()
        } else if licensed && is_outside {
            "its files are in a swarm outside the network: give their path as well".to_owned()
        } else if self.shared == Some(true) && !licensed {
            "only licensees can share the load: give --licensed as well".to_owned()
        } else if terms.not_before.zip(terms.expires).is_some_and(|(start, end)| end <= start) {
            "it would expire before its embargo ends: change --not-before or --expires".to_owned()
        } else if self.distributors.is_some()
            && let Some(names) = listed(unseeing)
        {
            format!("a distributor has to be among its readers: add {names} to those")
        } else {
            record.set_terms(terms);
            return Ok(());
        };
        Err(Error::usage(fault))
    }
}

/// Warnings about what `next` changes in its terms.
pub fn terms_warnings(last: Option<&Record>, next: &Record) -> Vec<String> {
    let now = unix_time();
    let terms = &next.terms;
    let mut warnings = Vec::new();
    if let Some(expires) = terms.expires.filter(|expires| *expires <= now) {
        warnings
            .push(format!("it expired at {}, so nobody can download it", format_rfc3339(expires)));
    }
    for (field, flag, is_set) in [
        ("not_before", "--not-before", terms.not_before.is_some()),
        ("embargo", "--not-before", terms.not_before.is_some()),
        ("expires", "--expires", terms.expires.is_some()),
        ("licensed", "--licensed", terms.licensed),
    ] {
        let has_field = |record: &Record| !record.metadata.get(field).is_empty();
        if !is_set && has_field(next) && !last.is_some_and(has_field) {
            warnings.push(format!("its field `{field}` holds nobody back: only {flag} does"));
        }
    }
    let Some(before) = last.map(|last| &last.terms) else { return warnings };
    match (before.licensed, terms.licensed) {
        (true, false) => warnings.push("its files no longer need a licence".to_owned()),
        (false, true) => warnings
            .push("whoever has downloaded it without a licence keeps those files".to_owned()),
        _ => {}
    }
    if before.not_before > Some(now) && terms.not_before < before.not_before {
        warnings.push("its embargo ends sooner than it did".to_owned());
    }
    if terms.shared && !before.shared {
        warnings.push("every member can see which licensees seed it".to_owned());
    }
    warnings
}

#[cfg(test)]
mod tests {
    use axep_core::object::Axoid;

    use super::*;

    fn next(
        last: Option<&Record>,
        change: TermsChange,
        by_default: bool,
    ) -> Result<Record, String> {
        let mut record = last.cloned().unwrap_or_else(|| Record::new("studio", Axoid::random(), 0));
        let applied = change.parse(by_default).and_then(|terms| terms.apply(&mut record, last));
        applied.map(|()| record).map_err(|error| error.to_string())
    }

    #[test]
    fn a_field_that_is_named_like_a_term_is_remarked_on_once() {
        for field in ["not_before", "embargo", "expires", "licensed"] {
            let mut record = Record::new("studio", Axoid::random(), 0);
            record.metadata.add(field, "2999-01-01").unwrap();
            assert!(terms_warnings(None, &record)[0].contains("holds nobody back"), "{field}");
            assert!(terms_warnings(Some(&record), &record).is_empty());
        }
    }

    #[test]
    fn terms_stay_until_they_are_changed_and_the_default_touches_only_new_objects() {
        let unchanged = TermsChange::default;
        let free = next(None, unchanged(), false).unwrap();
        assert!(!next(Some(&free), unchanged(), true).unwrap().terms.licensed);
        let dated = TermsChange { not_before: Some("2999-01-01".into()), ..unchanged() };
        let first = next(None, dated, true).unwrap();
        assert_eq!(first.requires, ["licensed", "dates"]);
        assert_eq!(next(Some(&first), unchanged(), false).unwrap(), first);

        let lifted =
            TermsChange { licensed: Some(false), not_before: Some("none".into()), ..unchanged() };
        let second = next(Some(&first), lifted, true).unwrap();
        assert!(second.requires.is_empty() && second.terms.is_empty());
        assert_eq!(terms_warnings(Some(&first), &second).len(), 2);
        let reversed = TermsChange { expires: Some("2998-12-31".into()), ..unchanged() };
        assert!(next(Some(&first), reversed, false).unwrap_err().contains("before its embargo"));
    }
}
