//! `import --merge`: a row changes what it has values for, and leaves the rest of its object alone.

use axep_core::object::{Grant, Metadata, Record};

use crate::error::Error;

/// Applies a row's grants and its price to `record`, and leaves in `fields` what is to be set.
pub fn merge(record: &mut Record, fields: &mut Metadata, grants: Vec<Grant>) -> Result<(), Error> {
    // The row's identifier only says which object is meant.
    if fields.get("identifier").iter().all(|it| record.metadata.get("identifier").contains(it)) {
        fields.remove("identifier");
    }
    // A sheet of bare prices means those of the grants, unless the object has its price in a field.
    if record.metadata.get("price").is_empty()
        && !record.grants.is_empty()
        && let Some(price) = fields.first("price")
    {
        let mut given = Grant::default();
        given.price = Some(price.to_owned());
        given.currency = fields.first("currency").map(str::to_owned);
        let has_prices = record.grants.iter().any(|grant| grant.price.is_some());
        let known =
            only_match(&mut record.grants, &given, |grant| grant.price.is_some() == has_prices)?;
        known.into_iter().for_each(|known| update(known, given.clone()));
        ["price", "currency"].iter().for_each(|field| fields.remove(field));
    }
    for given in grants {
        let is_meant = |grant: &Grant| {
            grant.action.eq_ignore_ascii_case(&given.action)
                && (given.territory.is_empty() || grant.territory == given.territory)
        };
        match only_match(&mut record.grants, &given, is_meant)? {
            Some(known) => update(known, given),
            None => record.grants.push(given),
        }
    }
    record.grants.iter().try_for_each(Grant::check).map_err(Error::usage)
}

/// The grant that is meant, if there is one. Among several, the currency decides.
fn only_match<'a>(
    grants: &'a mut [Grant],
    given: &Grant,
    is_meant: impl Fn(&Grant) -> bool,
) -> Result<Option<&'a mut Grant>, Error> {
    let mut meant = Vec::from_iter(grants.iter_mut().filter(|grant| is_meant(grant)));
    let count = meant.len();
    if count > 1 {
        meant.retain(|grant| given.currency.is_some() && grant.currency == given.currency);
        if meant.len() != 1 {
            return Err(Error::usage(format!(
                "{count} of its grants could be meant: tell them apart by the columns `action`, `territory` and `currency`"
            )));
        }
    }
    Ok(meant.pop())
}

fn update(known: &mut Grant, given: Grant) {
    known.price = given.price.or(known.price.take());
    known.currency = given.currency.or(known.currency.take());
    known.from = given.from.or(known.from.take());
    known.until = given.until.or(known.until.take());
    known.exclusive |= given.exclusive;
}
