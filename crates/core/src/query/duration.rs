//! Reads lengths of time as catalogues write them.

/// The seconds of `01:32:10`, `95 min`, `1h 35m` or `PT1H35M`, in folded text. Unless the text
/// `is_certain` to be a duration, a lone `m` may mean metres and a lone `s` a decade.
pub fn seconds(text: &str, is_certain: bool) -> Option<f64> {
    if let Some(iso) = text.strip_prefix("pt").or(text.strip_prefix("p0dt")) {
        return with_units(iso, true);
    }
    if !text.starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    if text.contains(':') { clock(text) } else { with_units(text, is_certain) }
}

fn decimal(text: &str) -> Option<f64> {
    text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.').then(|| text.parse().ok())?
}

/// Minutes and seconds, perhaps after hours. The frames of a timecode are left out.
fn clock(text: &str) -> Option<f64> {
    let mut parts = text.split([':', ';']);
    let first = decimal(parts.next()?)?;
    let later: Vec<_> =
        parts.map(|part| decimal(part).filter(|_| part.len() > 1)).collect::<Option<_>>()?;
    let sexagesimal = &later[..later.len().min(2)];
    let is_valid = later.len() <= 3 && sexagesimal.iter().all(|part| *part < 60.0);
    is_valid.then(|| sexagesimal.iter().fold(first, |sum, part| sum * 60.0 + part))
}

fn with_units(text: &str, mut is_certain: bool) -> Option<f64> {
    let mut rest = text;
    let mut sum = None;
    while !rest.is_empty() {
        let after_number = rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let number = decimal(&rest[..rest.len() - after_number.len()])?;
        let end = after_number.find(|c: char| c.is_ascii_digit()).unwrap_or(after_number.len());
        let unit = match after_number[..end].trim_matches([' ', '.', ',']) {
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
            "min" | "mins" | "minute" | "minutes" | "minuten" | "minuti" | "mn" => 60.0,
            "sec" | "secs" | "second" | "seconds" => 1.0,
            "m" | "'" if is_certain => 60.0,
            "s" | "''" if is_certain => 1.0,
            _ => return None,
        };
        *sum.get_or_insert(0.0) += number * unit;
        is_certain = true;
        rest = &after_number[end..];
    }
    sum
}
