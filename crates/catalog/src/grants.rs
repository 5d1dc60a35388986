//! The grants of a row, from whole ones and from columns of their parts.

use std::collections::BTreeMap;

use axep_core::object::Grant;

use super::cells::{Cell, Separators, listed};
use super::prices::Price;
use super::{Reading, dates, prices};

/// The grants of one row, as its cells come.
#[derive(Default)]
pub struct Grants {
    whole: Vec<Grant>,
    parted: BTreeMap<u32, Parts>,
}

#[derive(Default)]
struct Parts {
    /// Each has a grant of its own, on the same terms.
    actions: Vec<String>,
    terms: Grant,
    /// The currency that stood beside the price.
    beside: Option<String>,
}

/// Where a value comes from.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub column: &'a str,
    pub reading: &'a Reading,
    pub in_export: bool,
}

impl Grants {
    /// Takes a cell of grants as `--grant` has them.
    pub fn add_whole(&mut self, cell: &Cell<'_>, origin: Origin<'_>) -> Result<(), String> {
        if let Some(grants) = listed::<Grant>(cell.text().trim()) {
            self.whole.extend(grants);
            return Ok(());
        }
        Separators::default().each(cell, origin.in_export, |text, _| {
            match text.parse() {
                Ok(grant) => self.whole.push(grant),
                Err(why) => self.whole.extend(loosely(text, origin)?.ok_or(why.to_string())?),
            }
            Ok(())
        })
    }

    /// Takes a cell that holds one part of the grant with this number.
    pub fn add_part(
        &mut self,
        (number, part): (u32, &str),
        cell: &Cell<'_>,
        origin: Origin<'_>,
    ) -> Result<(), String> {
        if let Some(currency) = cell.currency().filter(|_| part == "price") {
            self.parted.entry(number).or_default().beside = Some(currency);
        }
        Separators::default().each(cell, origin.in_export, |text, is_exact| {
            self.parted.entry(number).or_default().set(part, text, is_exact, origin)
        })
    }

    pub fn finish(mut self) -> Result<Vec<Grant>, String> {
        for (number, mut parts) in self.parted {
            // A column `grant` with nothing but actions in it has its terms in the other columns.
            let is_bare = |grant: &Grant| grant.to_string() == grant.action;
            if number == 1 && parts.actions.is_empty() && self.whole.iter().all(is_bare) {
                parts.actions.extend(self.whole.drain(..).map(|grant| grant.action));
            }
            self.whole.extend(parts.grants()?);
        }
        self.whole.iter().try_for_each(Grant::check).map_err(|why| why.to_string())?;
        Ok(self.whole)
    }
}

impl Parts {
    fn set(
        &mut self,
        part: &str,
        text: &str,
        is_exact: bool,
        Origin { column, reading, in_export }: Origin<'_>,
    ) -> Result<(), String> {
        let words = text.split(['|', ',', ';']).map(str::trim).filter(|word| !word.is_empty());
        let words = || if is_exact { vec![text.into()] } else { words.map(Into::into).collect() };
        let (slot, value) = match part {
            "action" | "territory" => {
                let Self { actions, terms: Grant { territory, .. }, .. } = self;
                (if part == "action" { actions } else { territory }).extend(words());
                return Ok(());
            }
            "price" if is_exact => (&mut self.terms.price, text.to_owned()),
            "price" => {
                let price = prices::read(text, column, reading)?;
                let Price { amount, currency } = price.ok_or_else(|| {
                    format!("the price {text:?} is not a number: write it like 0.99")
                })?;
                self.beside = currency;
                (&mut self.terms.price, amount)
            }
            "currency" => (&mut self.terms.currency, text.to_owned()),
            _ => {
                let is_ours = is_exact && in_export;
                let date = if is_ours { text.into() } else { dates::read(text, column, reading)? };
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
        let Self { actions, mut terms, beside } = self;
        if let Some((beside, currency)) = beside.as_ref().zip(terms.currency.as_ref())
            && Price::contradicts(beside, currency)
        {
            return Err(format!("the price is in {beside} and the currency is {currency}"));
        }
        terms.currency = terms.currency.or(beside);
        // Sheets fill a currency down all their rows, and that alone offers nothing.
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

/// A whole grant whose price or dates are written as in a column, commas and all.
fn loosely(text: &str, origin: Origin<'_>) -> Result<Option<Vec<Grant>>, String> {
    let mut pairs: Vec<(String, String)> = Vec::new();
    for piece in text.split(',') {
        match (piece.split_once('='), pairs.last_mut()) {
            (Some((key, value)), _) => pairs.push((key.trim().to_lowercase(), value.to_owned())),
            (None, Some((key, value))) if key != "action" => *value = format!("{value},{piece}"),
            (None, Some(_)) => return Ok(None),
            (None, None) => pairs.push(("action".into(), piece.to_owned())),
        }
    }
    if !pairs.iter().all(|(key, _)| Grant::FIELDS.contains(&key.as_str())) {
        return Ok(None);
    }
    let mut parts = Parts::default();
    for (key, value) in &pairs {
        let column = &format!("{}.{key}", origin.column);
        parts.set(key, value.trim(), false, Origin { column, ..origin })?;
    }
    Ok(Some(parts.grants()?).filter(|grants| !grants.is_empty()))
}
