//! Remarks on grants that a buyer's search would miss: reversed dates, and unknown codes.

use std::sync::LazyLock;

use axep_core::object::{Grant, Record};
use axep_core::query::codes::is_territory;
use iso_currency::{Currency, IntoEnumIterator};

/// What the trade writes for groups of countries, and for Kosovo, beside ISO 3166-1.
const OTHER_TERRITORIES: [&str; 7] = ["WORLD", "WORLDWIDE", "WW", "EU", "EEA", "EUROPE", "XK"];

/// What people type in the place of a code, where no spelling leads to it.
const ALIASES: [(&str, &str); 6] =
    [("UK", "GB"), ("€", "EUR"), ("$", "USD"), ("£", "GBP"), ("¥", "JPY"), ("RMB", "CNY")];

/// Pairs of a spelling in upper case and the code that it stands for.
type Spellings = Vec<(String, &'static str)>;

static TERRITORIES: LazyLock<Spellings> = LazyLock::new(|| {
    let countries = iso_country::data::all().into_iter();
    let countries =
        countries.flat_map(|it| [it.alpha2, it.alpha3, it.name].map(|name| (name, it.alpha2)));
    let all = countries.chain(OTHER_TERRITORIES.map(|code| (code, code)));
    all.map(|(spelling, code)| (spelling.to_uppercase(), code)).collect()
});

static CURRENCIES: LazyLock<Spellings> = LazyLock::new(|| {
    let spellings =
        |it: Currency| [it.code(), it.name()].map(|name| (name.to_uppercase(), it.code()));
    Currency::iter().flat_map(spellings).collect()
});

/// A remark, unless `typed` is one of the codes.
fn remark(kind: &str, typed: &str, known: &Spellings) -> Option<String> {
    let upper = typed.trim().to_uppercase();
    // A subdivision such as US-CA is judged by its country.
    let code = upper.split_once('-').map_or(&*upper, |(country, _)| country);
    if known.iter().any(|(_, known)| *known == code) {
        return None;
    }
    let is_known = |code: &&str| known.iter().any(|(_, known)| known == code);
    let alias = ALIASES.iter().find(|(alias, _)| *alias == upper).map(|(_, code)| *code);
    let distance = |(spelling, _): &&(String, &str)| {
        // Of equally near ones, that with the same letters in another order is the likeliest.
        let missing = upper.chars().filter(|letter| !spelling.contains(*letter)).count();
        (strsim::osa_distance(&upper, spelling), missing)
    };
    let nearest =
        alias.filter(is_known).or(known.iter().min_by_key(distance).map(|(_, code)| *code))?;
    Some(format!("{typed:.40} is no known {kind} code; the nearest is {nearest}"))
}

/// Remarks on the grants that `next` has and `last` had not.
pub fn grant_warnings(last: Option<&Record>, next: &Record) -> Vec<String> {
    let is_new = |grant: &&Grant| !last.is_some_and(|last| last.grants.contains(grant));
    let mut warnings = Vec::new();
    for grant in next.grants.iter().filter(is_new) {
        if grant.ends_before_it_starts() {
            warnings.push(format!("its grant to {:.40} ends before it starts", grant.action));
        }
        let unknown = grant.territory.iter().filter(|it| it.len() <= 100 && !is_territory(it));
        let unknown = unknown.map(|it| it.trim_start_matches(['-', '!']));
        warnings.extend(unknown.filter_map(|it| remark("territory", it, &TERRITORIES)));
        let currency = grant.currency.iter().filter(|it| it.len() <= 100);
        warnings.extend(currency.filter_map(|it| remark("currency", it, &CURRENCIES)));
    }
    warnings.dedup();
    warnings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_code_is_remarked_on_with_the_nearest_one() {
        for known in ["IT", "fr", "US-CA", "world", "EU"] {
            assert_eq!(remark("territory", known, &TERRITORIES), None, "{known}");
        }
        assert_eq!(remark("currency", "eur", &CURRENCIES), None);
        for (typed, list, nearest) in [
            ("UK", &TERRITORIES, "GB"),
            ("Itlay", &TERRITORIES, "IT"),
            ("DEU", &TERRITORIES, "DE"),
            ("EURO", &CURRENCIES, "EUR"),
            ("ERU", &CURRENCIES, "EUR"),
            ("£", &CURRENCIES, "GBP"),
        ] {
            let remark = remark("kind", typed, list).unwrap();
            assert!(remark.ends_with(nearest), "{remark}");
        }
    }
}
