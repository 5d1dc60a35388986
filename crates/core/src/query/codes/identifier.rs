//! ISBN, ISRC, ISAN, EIDR and DOI, without their prefixes and separators.

use super::MAX_CODE_BYTES;

/// What may stand before an identifier, in any number. A longer one comes before its own start.
const PREFIXES: [&str; 16] = [
    "https://",
    "http://",
    "dx.doi.org/",
    "doi.org/",
    "urn:",
    "info:doi/",
    "isbn-13",
    "isbn-10",
    "isbn13:",
    "isbn10:",
    "isbn",
    "isrc",
    "isan",
    "eidr",
    "doi",
    ":",
];

/// The DOI prefix of EIDR's content records, which is often left out.
const EIDR_PREFIX: &str = "10.5240";

/// The one spelling of a folded identifier, if it is of a known scheme.
pub fn identifier_code(folded: &str) -> Option<String> {
    let mut rest = folded;
    while let Some(after) = PREFIXES.iter().find_map(|prefix| rest.strip_prefix(prefix)) {
        rest = after.trim_start();
    }
    let eidr = rest.strip_prefix(EIDR_PREFIX).and_then(|suffix| suffix.strip_prefix(['/', ':']));
    if eidr.is_none() && is_doi(rest) {
        return Some(rest.replace('-', "")).filter(|code| code.len() <= MAX_CODE_BYTES);
    }
    // Libraries add the binding, as in `0306406152 (pbk.)`.
    let rest = eidr.unwrap_or(rest).split('(').next()?;
    if rest.len() < 10 || !rest.chars().all(|c| c.is_ascii_alphanumeric() || " -".contains(c)) {
        return None;
    }
    let code = rest.replace([' ', '-'], "");
    let is_hex = |text: &str| text.bytes().all(|byte| byte.is_ascii_hexdigit());
    let is_decimal = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let isan = |root: &str, version: &str| {
        let version = if version == "00000000" { "" } else { version };
        (is_hex(root) && is_hex(version)).then(|| format!("{root}{version}"))
    };
    match code.len() {
        10 => isbn_13(&code),
        12 if code.starts_with(char::is_alphabetic) && is_decimal(&code[5..]) => Some(code),
        13 if is_decimal(&code) => Some(code),
        // An ISAN has a check character after its root, and another after any version.
        16 | 17 => isan(&code[..16], ""),
        24 => isan(&code[..16], &code[16..]),
        26 => isan(&code[..16], &code[17..25]),
        21 if is_hex(&code[..20]) => Some(code),
        _ => None,
    }
}

fn is_doi(text: &str) -> bool {
    let parts = text.strip_prefix("10.").and_then(|rest| rest.split_once('/'));
    parts.is_some_and(|(registrant, suffix)| {
        registrant.starts_with(|c: char| c.is_ascii_digit())
            && !suffix.is_empty()
            && !text.contains(' ')
    })
}

/// The ISBN-13 of a valid ISBN-10.
fn isbn_13(code: &str) -> Option<String> {
    let digit =
        |(at, c): (usize, char)| if (at, c) == (9, 'x') { Some(10) } else { c.to_digit(10) };
    let digits: Vec<_> = code.char_indices().map(digit).collect::<Option<_>>()?;
    if digits.iter().zip(1..).map(|(digit, weight)| digit * weight).sum::<u32>() % 11 != 0 {
        return None;
    }
    let weighted = [9, 7, 8].iter().chain(&digits[..9]).zip([1, 3].iter().cycle());
    let sum: u32 = weighted.map(|(digit, weight)| digit * weight).sum();
    Some(format!("978{}{}", &code[..9], (10 - sum % 10) % 10))
}
