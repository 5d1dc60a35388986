//! Territories as sets of countries.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::LazyLock;

use crate::query::fold::fold;

/// Each region's names, and its members. The continents follow the United Nations' M49, but Europe
/// also has Cyprus.
const REGIONS: [(&str, &str); 15] = [
    (
        "eu|european union",
        "at be bg cy cz de dk ee es fi fr gr hr hu ie it lt lu lv mt nl pl pt ro se si sk",
    ),
    ("eea|european economic area", "eu is li no"),
    ("europe", "eea ad al ax ba by ch fo gb gg gi im je mc md me mk rs ru sj sm ua va xk"),
    ("benelux", "be lu nl"),
    ("dach|gsa", "at ch de"),
    ("nordics", "ax dk fi fo gl is no se"),
    (
        "africa",
        "ao bf bi bj bw cd cf cg ci cm cv dj dz eg eh er et ga gh gm gn gq gw io ke km lr ls ly ma mg \
         ml mr mu mw mz na ne ng re rw sc sd sh sl sn so ss st sz td tf tg tn tz ug yt za zm zw",
    ),
    (
        "asia",
        "ae af am az bd bh bn bt cn cy ge hk id il in iq ir jo jp kg kh kp kr kw kz la lb lk mm mn mo \
         mv my np om ph pk ps qa sa sg sy th tj tl tm tr tw uz vn ye",
    ),
    (
        "oceania",
        "as au cc ck cx fj fm gu hm ki mh mp nc nf nr nu nz pf pg pn pw sb tk to tv um vu wf ws",
    ),
    (
        "caribbean",
        "ag ai aw bb bl bq bs cu cw dm do gd gp ht jm kn ky lc mf mq ms pr sx tc tt vc vg vi",
    ),
    ("central america|central-america", "bz cr gt hn mx ni pa sv"),
    ("south america", "ar bo br bv cl co ec fk gf gs gy pe py sr uy ve"),
    ("north america", "bm ca gl pm us"),
    ("latam|latin america", "ar bo br cl co cr cu do ec gt hn ht mx ni pa pe pr py sv uy ve"),
    ("americas", "caribbean central-america latam bm bv ca fk gf gl gs gy pm sr us"),
];

/// The last is the world's number in CISAC's territory codes, which DDEX uses.
const WORLD_NAMES: [&str; 6] = ["world", "worldwide", "world wide", "ww", "global", "2136"];

/// Everyday names that ISO 3166-1 does not have.
const ALIASES: &str = "uk:gb|united kingdom:gb|great britain:gb|united states:us|russia:ru|\
    south korea:kr|taiwan:tw|vietnam:vn|iran:ir|czech republic:cz|czechia:cz|turkiye:tr|kosovo:xk";

/// The words after which a list names what is left out, as in `World excluding US, CA`.
const EXCEPT: [&str; 6] = [" excluding ", " except ", " excl. ", " excl ", " ex. ", " ex "];

static NAMES: LazyLock<HashMap<String, Territory>> = LazyLock::new(|| {
    let mut names = HashMap::from(WORLD_NAMES.map(|name| (name.to_owned(), Territory::WORLD)));
    let countries = iso_country::data::all().into_iter().map(|it| [it.alpha2, it.alpha3, it.name]);
    for (bit, spellings) in [["XK"; 3]].into_iter().chain(countries).enumerate() {
        names.extend(spellings.map(|name| (fold(name), Territory::single(bit))));
    }
    let aliases = ALIASES.split('|').filter_map(|pair| pair.split_once(':'));
    for (spellings, members) in REGIONS.into_iter().chain(aliases) {
        let region = members.split(' ').fold(Territory::NONE, |all, one| all.with(names[one]));
        names.extend(spellings.split('|').map(|name| (name.to_owned(), region)));
    }
    names
});

/// A set of countries. Its last bit stands for all places that have no known name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Territory([u128; 2]);

/// Whether all that a grant's territory names is known, as a country, a region or part of a country.
pub fn is_territory(value: &str) -> bool {
    entries([fold(value)]).iter().all(|(name, _)| Territory::around(name).is_some())
}

/// The names in a list of folded values, and whether each is excluded.
fn entries(values: impl IntoIterator<Item = String>) -> Vec<(String, bool)> {
    let mut entries = Vec::new();
    let mut is_excluding = false;
    for value in values {
        let value = format!(" {}", value.replace(['(', ')'], " "));
        let halves = EXCEPT.iter().find_map(|word| value.split_once(word));
        let (before, after) = halves.unwrap_or((&value, ""));
        for (list, is_excluded) in [(before.trim(), is_excluding), (after.trim(), true)] {
            // A country's name may have a comma.
            let separators: &[char] = if NAMES.contains_key(list) { &[] } else { &[',', ';', '|'] };
            for name in list.split(separators).map(str::trim).filter(|name| !name.is_empty()) {
                let bare = name.trim_start_matches(['-', '!', ' ']);
                entries.push((bare.to_owned(), is_excluded || bare != name));
            }
        }
        is_excluding |= halves.is_some();
    }
    entries
}

impl Territory {
    const NONE: Self = Self([0; 2]);
    const WORLD: Self = Self([u128::MAX; 2]);
    const UNNAMED: Self = Self::single(255);

    const fn single(bit: usize) -> Self {
        let mut halves = [0; 2];
        halves[bit / 128] = 1 << (bit % 128);
        Self(halves)
    }

    fn with(self, other: Self) -> Self {
        Self([0, 1].map(|half| self.0[half] | other.0[half]))
    }

    fn without(self, other: Self) -> Self {
        Self([0, 1].map(|half| self.0[half] & !other.0[half]))
    }

    pub(super) fn contains(self, other: Self) -> bool {
        self.with(other) == self
    }

    /// The territory of that name, or the country of a subdivision such as `us-ca`.
    fn around(name: &str) -> Option<Self> {
        let country = name.split_once('-').map(|(code, _)| code).filter(|code| code.len() == 2);
        NAMES.get(name).or_else(|| NAMES.get(country?)).copied()
    }

    /// Where a grant with these folded values holds. The narrower of two entries wins.
    pub(super) fn granted(values: impl IntoIterator<Item = String>) -> Self {
        let entries = entries(values);
        let is_worldwide = entries.iter().all(|(_, is_excluded)| *is_excluded);
        let mut parts = Vec::from_iter(entries.into_iter().map(|(name, is_excluded)| {
            let left_out = || Self::around(&name).unwrap_or(Self::UNNAMED);
            let whole = || NAMES.get(&name).copied().unwrap_or(Self::NONE);
            (if is_excluded { left_out() } else { whole() }, is_excluded)
        }));
        parts.sort_by_key(|(part, is_excluded)| {
            (Reverse(part.0[0].count_ones() + part.0[1].count_ones()), *is_excluded)
        });
        let start = if is_worldwide { Self::WORLD } else { Self::NONE };
        parts.into_iter().fold(
            start,
            |all, (part, is_excluded)| {
                if is_excluded { all.without(part) } else { all.with(part) }
            },
        )
    }

    /// What a grant has to cover for a query's folded value, and whether that is exactly what the value
    /// names. Only the whole world is certain to contain an unknown place.
    pub(in crate::query) fn wanted(folded: &str) -> (Self, bool) {
        let entries = entries([folded.to_owned()]);
        let exact = Self::granted([folded.to_owned()]);
        if exact != Self::NONE
            && !entries.iter().all(|(_, is_excluded)| *is_excluded)
            && entries.iter().all(|(name, _)| NAMES.contains_key(name))
        {
            return (exact, true);
        }
        let around = entries.iter().map(|(name, _)| Self::around(name).unwrap_or(Self::WORLD));
        (around.reduce(Self::with).unwrap_or(Self::WORLD), false)
    }

    pub(super) fn code(self) -> String {
        format!("{:032x}{:032x}", self.0[0], self.0[1])
    }

    pub(super) fn from_code(code: &str) -> Option<Self> {
        let (first, second) = code.split_at_checked(32)?;
        Some(Self([u128::from_str_radix(first, 16).ok()?, u128::from_str_radix(second, 16).ok()?]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_continents_hold_every_country_but_antarctica() {
        let continents = ["europe", "africa", "asia", "oceania", "americas"];
        let all = Territory::granted(continents.map(str::to_owned));
        let countries = iso_country::data::all().into_iter().map(|it| it.alpha2);
        let missing = countries.filter(|code| !all.contains(NAMES[&fold(code)]));
        assert_eq!(Vec::from_iter(missing), ["AQ"]);
    }
}
