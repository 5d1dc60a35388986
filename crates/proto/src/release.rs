//! The release that a node runs and the features that it has, as nodes tell each other in HELLO.

/// Features of the overlay and of records. A record lists those that it needs in `requires`.
pub mod feature {
    pub use axep_core::object::feature::{DATES, LICENSED, RESTRICTED};

    /// Signed messages between members, takedowns and revoked licences.
    pub const MAIL: &str = "mail";
    /// A hub keeps and exchanges [retractions](crate::retractions), and reports on its copy of a
    /// log to the publisher.
    pub const RETRACTIONS: &str = "retractions";
    /// A hub holds other hubs' own logs under a lease.
    pub const REPLICAS: &str = "replicas";
    /// A hub serves plain searches and counts, and compares values by meaning.
    pub const PLAIN_SEARCH: &str = "plain-search";
    /// A node serves thumbnails and previews.
    pub const PREVIEWS: &str = "previews";
    /// A hub stores a record whose features it lacks, and shows it to nobody.
    pub const OPAQUE_RECORDS: &str = "opaque-records";
}

/// The features of this release.
const FEATURES: [&str; 9] = [
    feature::RESTRICTED,
    feature::LICENSED,
    feature::DATES,
    feature::MAIL,
    feature::RETRACTIONS,
    feature::REPLICAS,
    feature::OPAQUE_RECORDS,
    feature::PLAIN_SEARCH,
    feature::PREVIEWS,
];

/// Limits on what a peer may say of itself.
const MAX_FEATURES: usize = 32;
const MAX_WORD_BYTES: usize = 32;

/// What a node runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Release {
    /// Its version number, unless it is too old to state one.
    pub version: Option<String>,
    /// What it can do.
    pub features: Vec<String>,
}

impl Release {
    /// This release.
    pub fn current() -> Self {
        Self {
            version: Some(env!("CARGO_PKG_VERSION").to_owned()),
            features: FEATURES.map(str::to_owned).into(),
        }
    }

    /// What a peer has stated, without anything that breaks a limit.
    pub fn stated(version: Option<String>, mut features: Vec<String>) -> Self {
        let is_word = |text: &String| {
            let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".+-".contains(&byte);
            (1..=MAX_WORD_BYTES).contains(&text.len()) && text.bytes().all(is_allowed)
        };
        features.retain(is_word);
        features.truncate(MAX_FEATURES);
        Self { version: version.filter(is_word), features }
    }

    /// Whether the node has a feature. Every release has had restricted records.
    pub fn has(&self, feature: &str) -> bool {
        feature == feature::RESTRICTED || self.features.iter().any(|known| known == feature)
    }

    /// Those of the `required` features that the node lacks.
    pub fn lacks(&self, required: &[String]) -> Vec<String> {
        required.iter().filter(|feature| !self.has(feature)).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_states_only_short_plain_words_and_a_silent_one_has_only_restrictions() {
        let words = ["embargo", "\x1b[2J", "", &"x".repeat(33)].map(str::to_owned);
        let peer = Release::stated(Some("1.0\n".into()), words.into());
        assert_eq!(peer, Release { version: None, features: vec!["embargo".into()] });
        assert_eq!(Release::stated(None, vec!["a".into(); 99]).features.len(), MAX_FEATURES);
        let required = ["to", "embargo"].map(str::to_owned);
        assert_eq!(Release::stated(None, Vec::new()).lacks(&required), ["embargo"]);
    }
}
