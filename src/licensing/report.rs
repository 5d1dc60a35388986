//! A publisher's report of its licences and of the completed downloads of its objects.

use std::collections::{BTreeMap, HashMap, hash_map};

use axep_catalog::escape_formula;
use axep_core::object::{Axoid, ObjectKey, format_rfc3339, unix_time};
use axep_store::{Collection, LedgerFilter};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Licensing;
use super::fetches::FetchCount;
use crate::error::Error;
use crate::transfers::GivenLicence;

/// What a report has one row for. Without it, there is a row for each pair of object and member.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ReportBy {
    /// Each object.
    Object,
    /// Each member.
    Member,
}

/// What has been licensed and downloaded.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ReportRow {
    /// The object, unless the report is by member.
    pub axoid: Option<Axoid>,
    /// Its title.
    pub title: Option<String>,
    /// The licensee or the downloader, unless the report is by object.
    pub member: Option<String>,
    /// The licences that have been given.
    pub licences: u64,
    /// Those of them that have neither ended nor been revoked.
    pub licences_in_force: u64,
    /// The completed downloads, of any version.
    pub fetches: u64,
    /// The size of those versions together.
    pub bytes: u64,
    /// When the last one ended, in RFC 3339.
    pub last_fetch: Option<String>,
}

impl ReportRow {
    /// `rows` as CSV with a header, in which no cell is a formula.
    pub fn to_csv(rows: &[Self]) -> Result<String, Error> {
        let mut writer = csv::WriterBuilder::new().has_headers(false).from_writer(Vec::new());
        let names = "axoid title member licences licences_in_force fetches bytes last_fetch";
        writer.write_record(names.split(' ')).map_err(Error::failed)?;
        for row in rows {
            let title = row.title.as_ref().map(|title| title.replace(char::is_control, " "));
            let row = Self { title: title.map(escape_formula), ..row.clone() };
            writer.serialize(row).map_err(Error::failed)?;
        }
        String::from_utf8(writer.into_inner().map_err(Error::failed)?).map_err(Error::failed)
    }
}

struct Totals {
    by: Option<ReportBy>,
    rows: BTreeMap<(Option<Axoid>, Option<String>), ReportRow>,
}

impl Totals {
    fn row(&mut self, axoid: Axoid, member: String) -> &mut ReportRow {
        let axoid = (self.by != Some(ReportBy::Member)).then_some(axoid);
        let member = (self.by != Some(ReportBy::Object)).then_some(member);
        let empty = ReportRow { axoid, member: member.clone(), ..ReportRow::default() };
        self.rows.entry((axoid, member)).or_insert(empty)
    }
}

impl Licensing {
    /// This member's licences and the completed downloads of its objects.
    pub async fn report(&self, by: Option<ReportBy>) -> Result<Vec<ReportRow>, Error> {
        let mut totals = Totals { by, rows: BTreeMap::new() };
        for given in self.store.ledger::<GivenLicence>(LedgerFilter::default()).await? {
            let licence = given.licence;
            let is_in_force =
                !licence.has_ended(unix_time()) && !self.overlay.bulletins().is_revoked(&licence);
            let row = totals.row(licence.axoid, licence.member);
            row.licences += 1;
            row.licences_in_force += u64::from(is_in_force);
        }
        for fetched in self.store.ledger::<FetchCount>(LedgerFilter::default()).await? {
            let row = totals.row(fetched.last.axoid, fetched.member);
            row.fetches += fetched.count;
            row.bytes = row.bytes.saturating_add(fetched.size.saturating_mul(fetched.count));
            let time = format_rfc3339(fetched.last.time_ms / 1000);
            row.last_fetch = row.last_fetch.take().max(Some(time));
        }
        let mut rows = Vec::from_iter(totals.rows.into_values());
        let mut titles = HashMap::new();
        for row in &mut rows {
            let Some(axoid) = row.axoid else { continue };
            if let hash_map::Entry::Vacant(entry) = titles.entry(axoid) {
                entry.insert(self.latest_title(axoid).await?);
            }
            row.title.clone_from(&titles[&axoid]);
        }
        rows.sort_by(|a, b| (&a.title, a.axoid).cmp(&(&b.title, b.axoid)));
        Ok(rows)
    }

    async fn latest_title(&self, axoid: Axoid) -> Result<Option<String>, Error> {
        let key = ObjectKey { member: self.member().to_owned(), axoid };
        let versions = self.store.versions(Collection::Published, &key).await?;
        let title = versions.iter().rev().find_map(|signed| signed.record.metadata.first("title"));
        Ok(title.map(str::to_owned))
    }
}
