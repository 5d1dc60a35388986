//! Who may have an object that a rule publishes, from the rule's keys and the object's own.

use crate::publishing::TermsChange;

/// What a sidecar or a script says about one object.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StatedAudience {
    pub to: Vec<String>,
    pub open: Option<bool>,
    pub licensed: Option<bool>,
}

/// The `to` and `open` of a draft.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Audience {
    /// An empty list means all members, and `None` keeps the object's list.
    pub to: Option<Vec<String>>,
    pub open: bool,
}

impl StatedAudience {
    /// Applies this to a rule's audience. It cannot go beyond the members that the rule names.
    pub fn within(&self, rule: Audience) -> Result<Audience, String> {
        if let Some(allowed) = rule.to.as_ref().filter(|to| !to.is_empty()) {
            if let Some(other) = self.to.iter().find(|name| !allowed.contains(name)) {
                return Err(format!("its `to` names {other}, and the rule's does not: change one"));
            } else if self.open == Some(true) {
                return Err("it is open, and the rule is for named members: change one".into());
            }
        }
        if self.to.is_empty() {
            return Ok(Audience { open: self.open.unwrap_or(rule.open), ..rule });
        }
        let mut to = self.to.clone();
        to.sort();
        to.dedup();
        Ok(Audience { to: Some(to), open: false })
    }

    /// Applies this to a rule's terms. It cannot give away what the rule licenses.
    pub fn terms_within(&self, rule: &TermsChange) -> Result<TermsChange, String> {
        if rule.licensed == Some(true) && self.licensed == Some(false) {
            return Err("its `licensed` is false, and the rule's is true: change one".into());
        }
        Ok(TermsChange { licensed: self.licensed.or(rule.licensed), ..rule.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_can_narrow_the_audience_of_its_rule_and_cannot_exceed_the_rules_list() {
        let names = |text: &str| Vec::from_iter(text.split_whitespace().map(str::to_owned));
        let own = |to, open| StatedAudience { to: names(to), open, licensed: None };
        let audience = |to: Option<&str>, open| Audience { to: to.map(names), open };
        let for_two = || audience(Some("a b"), false);
        assert_eq!(own("a", None).within(for_two()), Ok(audience(Some("a"), false)));
        assert_eq!(own("", None).within(for_two()), Ok(for_two()));
        assert!(own("a c", None).within(for_two()).unwrap_err().contains("names c"));
        assert!(own("", Some(true)).within(for_two()).unwrap_err().contains("named members"));
        assert_eq!(own("a", None).within(audience(None, true)), Ok(audience(Some("a"), false)));
        assert_eq!(own("", Some(false)).within(audience(None, true)), Ok(audience(None, false)));
        assert_eq!(own("", Some(true)).within(audience(None, false)), Ok(audience(None, true)));
    }
}
