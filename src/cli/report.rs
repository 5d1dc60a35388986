//! `report`: a publisher's licences and completed downloads.

use clap::{Args, ValueEnum};

use super::outcome::Outcome;
use super::output::{Output, short_id, size};
use crate::api::Client;
use crate::licensing::{ReportBy, ReportRow};

#[derive(Args)]
pub struct ReportArgs {
    /// Add up the rows of each object, or of each member [default: one row for each pair]
    #[arg(long, value_enum)]
    by: Option<ReportBy>,
    /// The output format
    #[arg(long, value_enum, default_value = "table")]
    format: ReportFormat,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum ReportFormat {
    Table,
    Csv,
}

pub async fn run(node: &Client, args: ReportArgs, out: &mut Output) -> Outcome {
    let rows: Vec<ReportRow> = node.get(&["report"], &[("by", args.by)]).await?;
    out.result(&rows, |out| match args.format {
        ReportFormat::Csv => out.raw(&ReportRow::to_csv(&rows)?),
        ReportFormat::Table if rows.is_empty() => {
            out.line("No licence has been given, and no member has reported a download.")
        }
        ReportFormat::Table => {
            let names = [
                "OBJECT",
                "TITLE",
                "MEMBER",
                "LICENCES",
                "IN FORCE",
                "FETCHES",
                "SIZE",
                "LAST FETCH",
            ];
            out.table(names, rows.iter().map(cells))
        }
    })
}

fn cells(row: &ReportRow) -> [String; 8] {
    [
        row.axoid.map(short_id).unwrap_or_default(),
        row.title.clone().unwrap_or_default(),
        row.member.clone().unwrap_or_default(),
        row.licences.to_string(),
        row.licences_in_force.to_string(),
        row.fetches.to_string(),
        size(row.bytes),
        row.last_fetch.clone().unwrap_or_default(),
    ]
}
