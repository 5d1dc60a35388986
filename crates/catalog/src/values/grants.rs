//! Builds a row's grants from complete grants and from columns that each hold one part.

use std::collections::BTreeMap;

use axep_core::object::{Grant, parse_exclusive};

use super::cells::{Cell, Separators, parse_json_list};
use super::names::grant_parts;
use super::prices::Price;
use super::{ParseContext, dates, prices};

/// Collects the grants of one row, cell by cell.
#[derive(Default)]
pub struct Grants {
    whole: Vec<Grant>,
    by_number: BTreeMap<u32, GrantParts>,
}

#[derive(Default)]
struct GrantParts {
    /// Each action becomes a grant of its own, with the same terms.
    actions: Vec<String>,
    terms: Grant,
    /// The currency that was written beside the price.
    price_currency: Option<String>,
}

/// Where a value comes from.
#[derive(Clone, Copy)]
pub struct CellOrigin<'a> {
    pub column: &'a str,
    pub context: &'a ParseContext,
    pub in_export: bool,
}

impl Grants {
    /// Adds a cell of complete grants, in the syntax of `--grant`.
    pub fn add_whole(&mut self, cell: &Cell<'_>, origin: CellOrigin<'_>) -> Result<(), String> {
        if let Some(grants) = parse_json_list::<Grant>(cell.text().trim()) {
            self.whole.extend(grants);
            return Ok(());
        }
        Separators::default().for_each_value(cell, origin.in_export, |text, _| {
            match text.parse() {
                Ok(grant) => self.whole.push(grant),
                Err(cause) => {
                    self.whole.extend(parse_lenient(text, origin)?.ok_or(cause.to_string())?)
                }
            }
            Ok(())
        })
    }

    /// Adds a cell that holds one part of the grant with this number.
    pub fn add_part(
        &mut self,
        number: u32,
        part: &str,
        cell: &Cell<'_>,
        origin: CellOrigin<'_>,
    ) -> Result<(), String> {
        if part == "price"
            && let Some(currency) = cell.currency()
        {
            self.by_number.entry(number).or_default().price_currency = Some(currency);
        }
        Separators::default().for_each_value(cell, origin.in_export, |text, is_exact| {
            self.by_number.entry(number).or_default().set(part, text, is_exact, origin)
        })
    }

    pub fn finish(mut self) -> Result<Vec<Grant>, String> {
        for (number, mut parts) in self.by_number {
            // A column `grant` with nothing but actions in it has its terms in the other columns.
            let is_bare = |grant: &Grant| grant.to_string() == grant.action;
            if number == 1 && parts.actions.is_empty() && self.whole.iter().all(is_bare) {
                parts.actions.extend(self.whole.drain(..).map(|grant| grant.action));
            }
            self.whole.extend(parts.grants()?);
        }
        self.whole.iter().try_for_each(Grant::check).map_err(|cause| cause.to_string())?;
        Ok(self.whole)
    }
}

impl GrantParts {
    fn set(
        &mut self,
        part: &str,
        text: &str,
        is_exact: bool,
        origin: CellOrigin<'_>,
    ) -> Result<(), String> {
        let CellOrigin { column, context, in_export } = origin;
        let words = text.split(['|', ',', ';']).map(str::trim).filter(|word| !word.is_empty());
        let words = || if is_exact { vec![text.into()] } else { words.map(Into::into).collect() };
        let (slot, value) = match part {
            "action" => {
                self.actions.extend(words());
                return Ok(());
            }
            "territory" => {
                self.terms.territory.extend(words());
                return Ok(());
            }
            "exclusive" => {
                let unclear =
                    || format!("{text:?} does not say whether it is exclusive: write yes or no");
                self.terms.exclusive = parse_exclusive(text).ok_or_else(unclear)?;
                return Ok(());
            }
            "price" if is_exact => (&mut self.terms.price, text.to_owned()),
            "price" => {
                let price = prices::read(text, column, context)?;
                let Price { amount, currency } = price.ok_or_else(|| {
                    format!("the price {text:?} is not a number: write it like 0.99")
                })?;
                self.price_currency = currency;
                (&mut self.terms.price, amount)
            }
            "currency" => (&mut self.terms.currency, text.to_owned()),
            _ => {
                let is_exported = is_exact && in_export;
                let date =
                    if is_exported { text.into() } else { dates::read(text, column, context)? };
                let Grant { from, until, .. } = &mut self.terms;
                (if part == "from" { from } else { until }, date.into_owned())
            }
        };
        match slot.replace(value) {
            Some(_) => Err(format!("a grant has one {part}: put the next in grant2.{part}")),
            None => Ok(()),
        }
    }

    fn grants(self) -> Result<Vec<Grant>, String> {
        let Self { actions, mut terms, price_currency } = self;
        if let Some((price_currency, currency)) =
            price_currency.as_ref().zip(terms.currency.as_ref())
            && Price::contradicts(price_currency, currency)
        {
            return Err(format!("the price is in {price_currency} and the currency is {currency}"));
        }
        terms.currency = terms.currency.or(price_currency);
        // Spreadsheets often repeat a currency in every row, so a currency alone is not a grant.
        let mut terms_alone = terms.clone();
        terms_alone.currency = None;
        if actions.is_empty() && terms_alone != Grant::default() {
            return Err("its grant has terms and no action: give one, such as play".into());
        }
        let grant = |action| {
            let mut grant = terms.clone();
            grant.action = action;
            grant
        };
        Ok(actions.into_iter().map(grant).collect())
    }
}

/// Parses a complete grant whose price or dates are written as in a column, perhaps with commas.
fn parse_lenient(text: &str, origin: CellOrigin<'_>) -> Result<Option<Vec<Grant>>, String> {
    let mut pairs: Vec<(String, String)> = Vec::new();
    for piece in text.split(',') {
        match (piece.split_once('='), pairs.last_mut()) {
            (Some((key, value)), _) => pairs.push((key.trim().to_lowercase(), value.to_owned())),
            (None, Some(_)) if piece.trim().eq_ignore_ascii_case("exclusive") => {
                pairs.push(("exclusive".into(), "yes".into()));
            }
            (None, Some((key, value))) if key != "action" => *value = format!("{value},{piece}"),
            (None, Some(_)) => return Ok(None),
            (None, None) => pairs.push(("action".into(), piece.to_owned())),
        }
    }
    if !pairs.iter().all(|(key, _)| grant_parts().any(|part| part == key)) {
        return Ok(None);
    }
    let mut parts = GrantParts::default();
    for (key, value) in &pairs {
        let column = &format!("{}.{key}", origin.column);
        parts.set(key, value.trim(), false, CellOrigin { column, ..origin })?;
    }
    Ok(Some(parts.grants()?).filter(|grants| !grants.is_empty()))
}
