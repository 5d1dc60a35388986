//! Suggests the field that a mistyped name most likely means.

use crate::object::field_name;

/// The known name closest to `typed`, unless all are too far off to be what was meant.
pub fn nearest_field<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = field_name(typed);
    let length = typed.chars().count();
    let abbreviates = |name: &str| length >= 3 && name.starts_with(&typed);
    known
        .into_iter()
        .map(|name| (strsim::osa_distance(&typed, name), name))
        .filter(|&(edits, name)| edits <= length.div_ceil(3) || abbreviates(name))
        .min()
        .map(|(_, name)| name)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::DUBLIN_CORE;

    #[test]
    fn a_typo_finds_its_field_and_a_strange_name_finds_none() {
        for (typed, meant) in [("Titel", "title"), ("craetor", "creator"), ("lang", "language")] {
            assert_eq!(nearest_field(typed, DUBLIN_CORE), Some(meant));
        }
        assert_eq!(nearest_field("weight_kg", DUBLIN_CORE), None);
    }
}
