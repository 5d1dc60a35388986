//! Languages, given by any code of ISO 639, by a tag of BCP 47 or by name.

use std::collections::HashMap;
use std::sync::LazyLock;

use isolang::Language;

use super::MAX_CODE_BYTES;
use crate::query::fold::fold;

/// The bibliographic codes of ISO 639-2, which libraries use, and everyday names that ISO 639-3 lacks.
const OTHER_NAMES: &str = "alb:sq arm:hy baq:eu bur:my chi:zh cze:cs dut:nl fre:fr geo:ka ger:de \
    gre:el ice:is mac:mk mao:mi may:ms per:fa rum:ro slo:sk tib:bo wel:cy \
    castilian:es farsi:fa flemish:nl greek:el mandarin:zh";

/// The two-letter code for each folded name, in English and in the language itself.
static NAMES: LazyLock<HashMap<String, &str>> = LazyLock::new(|| {
    let major = isolang::languages().filter_map(|it| Some((it, it.to_639_1()?)));
    let names = major.flat_map(|(it, code)| {
        [Some(it.to_name()), it.to_autonym()].into_iter().flatten().map(move |name| (name, code))
    });
    let others = OTHER_NAMES.split(' ').filter_map(|pair| pair.split_once(':'));
    names.chain(others).map(|(name, code)| (fold(without_remark(name)), code)).collect()
});

/// `English` for `English (UK)`.
fn without_remark(name: &str) -> &str {
    name.split('(').next().unwrap_or(name).trim()
}

fn shortest_code(name: &str) -> Option<&'static str> {
    let known = Language::from_639_1(name).or_else(|| Language::from_639_3(name));
    let coded = known.map(|it| it.to_639_1().unwrap_or(it.to_639_3()));
    NAMES.get(name).copied().filter(|_| name.len() > 2).or(coded)
}

/// For each language in a folded value, its codes from the widest to the narrowest: `en`, `en-gb`. An
/// unknown language is its own code.
pub fn language_codes(folded: &str) -> impl Iterator<Item = Vec<String>> {
    let languages = folded.split([',', ';', '/', '|']).map(without_remark);
    languages.filter(|language| !language.is_empty()).map(|language| {
        let language = &language[..language.floor_char_boundary(MAX_CODE_BYTES)];
        let mut subtags = language.split(['-', '_']);
        let Some(primary) = subtags.next().and_then(shortest_code) else {
            return vec![language.replace('-', " ")];
        };
        subtags.fold(vec![primary.to_owned()], |mut codes, subtag| {
            let narrower = format!("{}-{subtag}", codes[codes.len() - 1]);
            codes.extend((narrower.len() <= MAX_CODE_BYTES).then_some(narrower));
            codes
        })
    })
}
