//! Interprets a spreadsheet's number formats: padding, decimals and currency.

use crate::values::prices;

/// Formats `value` with the zeros that `format` asks for, as in 007 and 1.50. No digit is dropped.
pub fn number(value: f64, format: &str) -> String {
    // Spreadsheets show 15 digits, so that 0.1 + 0.2 is 0.3.
    let value = format!("{value:.14e}").parse().unwrap_or(value).to_string();
    let (whole, fraction) = value.split_once('.').unwrap_or((&value, ""));
    let pattern = Some(pattern(format)).filter(|pattern| !pattern.contains(['%', 'E', 'e']));
    let pattern = pattern.unwrap_or_default();
    let (before, after) = pattern.split_once('.').unwrap_or((&pattern, ""));
    let is_padded = before.bytes().all(|byte| byte == b'0') && !whole.starts_with('-');
    let width = if is_padded { before.len() } else { 0 };
    match after.bytes().take_while(|byte| *byte == b'0').count().max(fraction.len()) {
        0 => format!("{whole:0>width$}"),
        decimals => format!("{whole:0>width$}.{fraction:0<decimals$}"),
    }
}

/// The part of a format for positive numbers, without colours and spacing. Each literal text
/// becomes `'`.
pub fn pattern(format: &str) -> String {
    let mut pattern = String::new();
    let mut chars = format.chars();
    while let Some(c) = chars.next().filter(|c| *c != ';') {
        match c {
            '[' => _ = chars.find(|c| *c == ']'),
            '_' | '*' => _ = chars.next(),
            '"' => pattern.extend(chars.find(|c| *c == '"').map(|_| '\'')),
            '\\' => pattern.extend(chars.next().map(|_| '\'')),
            _ => pattern.push(c),
        }
    }
    pattern
}

/// The currency in a spreadsheet's number format, as in `0.00 "€"` or `[$£-809]0.00`.
pub fn currency_in(format: &str) -> Option<String> {
    let positive = format.split(';').next()?;
    let bracketed = positive.split_once("[$").and_then(|(_, rest)| rest.split(['-', ']']).next());
    let is_plain = |c: char| c.is_ascii_digit() || c.is_whitespace() || "#?.,\"\\_*()-".contains(c);
    let unit = bracketed.unwrap_or_else(|| positive.trim_matches(is_plain));
    prices::split(&format!("1 {unit}"))?.1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_digits_of_a_formats_first_part_give_zeros() {
        for (value, format, shown) in [
            (9.0, "0000", "0009"),
            (9.0, "0000;@", "0009"),
            (9.0, "[Blue]0000_);[Red]-0.0", "0009"),
            (9.5, "000.00", "009.50"),
            (-9.0, "0000", "-9"),
            (9.0, "\"INV-\"0000", "9"),
            (1.5, "[$EUR] 0.00", "1.50"),
            (1.5, "#,##0.00\\ [$EUR]", "1.50"),
            (1.5, "\"EUR; Fr.\"\\ #.00", "1.50"),
            (1.5, "0.00\\ \\E\\U\\R", "1.50"),
            (1.234, "0.00", "1.234"),
            (0.5, "0.00%", "0.5"),
            (1500.0, "0.00E+00", "1500"),
            (1.5, "General", "1.5"),
        ] {
            assert_eq!(number(value, format), shown, "{format}");
        }
    }
}
