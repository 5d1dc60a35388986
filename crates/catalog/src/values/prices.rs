//! Parses prices into a decimal number and an optional currency.

use unicode_normalization::UnicodeNormalization;

use super::{DecimalMark, ParseContext};

/// Currency signs with their codes. `$` and `¥` are ambiguous, and so stay as they are.
const CURRENCY_SIGNS: [(&str, &str); 5] =
    [("€", "EUR"), ("£", "GBP"), ("US$", "USD"), ("$", "$"), ("¥", "¥")];

#[derive(Debug, PartialEq, Eq)]
pub struct Price {
    pub amount: String,
    pub currency: Option<String>,
}

impl Price {
    /// Whether `currency`, from a column of its own, contradicts the one beside the number.
    pub fn contradicts(price_currency: &str, currency: &str) -> bool {
        let is_code = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphabetic());
        is_code(price_currency)
            && is_code(currency)
            && !price_currency.eq_ignore_ascii_case(currency)
    }
}

/// Parses `text`, a value of `column`. Returns `None` if it is not a price.
pub fn read(text: &str, column: &str, context: &ParseContext) -> Result<Option<Price>, String> {
    // A narrow column makes a spreadsheet write 1.2E+03.
    if text.contains(['E', 'e'])
        && let Ok(value) = text.parse::<f64>()
    {
        let amount = Some(value).filter(|value| (0.0..1e15).contains(value));
        return Ok(amount.map(|value| Price { amount: value.to_string(), currency: None }));
    }
    let normalized = String::from_iter(text.nfkc());
    let Some((number, currency)) = split(&normalized) else { return Ok(None) };
    let mut marks = number.rmatches(['.', ',']);
    let last = marks.next();
    let before = marks.next();
    let (whole, end) = number.rsplit_once(['.', ',']).unwrap_or((&number, ""));
    let may_be_thousands =
        end.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0');
    let comma = match (context.options.decimal, last) {
        (Some(decimal), _) => decimal == DecimalMark::Comma,
        (_, None) => false,
        (_, Some(_)) if before.is_none() && may_be_thousands => {
            context.convention(column).ok_or_else(|| {
                format!(
                    "the price {text:?} may have three decimals or be in the thousands, and its \
                     column does not show which: {}",
                    context.advice("1234.50", "--decimal comma or --decimal point")
                )
            })?
        }
        (_, Some(last)) => {
            // A mark that occurs twice is a thousands separator.
            let comma = (last == ",") != (before == Some(last));
            context.observe(column, comma);
            comma
        }
    };
    Ok(amount(&number, comma).map(|amount| Price { amount, currency }))
}

/// Splits a price into its digits, with their points and commas, and the currency before or after
/// them.
pub fn split(text: &str) -> Option<(String, Option<String>)> {
    let start = text.find(|c: char| c.is_ascii_digit() || ".,".contains(c))?;
    let end = text.rfind(|c: char| c.is_ascii_digit()).filter(|end| *end >= start)? + 1;
    let after = text[end..].strip_prefix(",-").or(text[end..].strip_prefix(".-"));
    let currency = match (text[..start].trim(), after.unwrap_or(&text[end..]).trim()) {
        ("", "") => None,
        (unit, "") | ("", unit) => {
            Some(match CURRENCY_SIGNS.iter().find(|(sign, _)| *sign == unit) {
                Some((_, code)) => (*code).to_owned(),
                None if unit.len() == 3 && unit.bytes().all(|b| b.is_ascii_uppercase()) => {
                    unit.into()
                }
                None => return None,
            })
        }
        _ => return None,
    };
    let mut groups = text[start..end].split(|c: char| c.is_whitespace() || "'’".contains(c));
    let mut number = groups.next()?.to_owned();
    for group in groups {
        if group.split(['.', ',']).next()?.len() != 3 {
            return None;
        }
        number.push_str(group);
    }
    Some((number, currency))
}

fn amount(number: &str, comma: bool) -> Option<String> {
    let (decimal, thousands) = if comma { (',', '.') } else { ('.', ',') };
    let (whole, fraction) = number.split_once(decimal).unwrap_or((number, ""));
    let is_grouped = whole.split(thousands).skip(1).all(|group| group.len() == 3)
        && !(whole.contains(thousands) && whole.starts_with(['0', thousands]));
    let whole = if whole.is_empty() { "0".to_owned() } else { whole.replace(thousands, "") };
    let is_number = is_grouped && whole.bytes().chain(fraction.bytes()).all(|b| b.is_ascii_digit());
    is_number.then(|| if fraction.is_empty() { whole } else { format!("{whole}.{fraction}") })
}
