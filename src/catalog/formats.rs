//! Telling a file's format. Its content decides, and its name only where that leaves a doubt.

use std::path::Path;
use std::sync::Arc;

use super::delimited::Delimited;
use super::encoding::{self, Text};
use super::input::Input;
use super::json::Json;
use super::reading::Survey;
use super::table::Table;
use super::workbook::Workbook;
use super::{CatalogError, Options, Reading, Source};

#[derive(Clone, Copy)]
enum Format {
    Workbook,
    Json,
    Delimited,
}

/// The source of a file's entries, and how it reads them.
pub fn open(path: &Path, options: Options) -> Result<(Box<dyn Source>, Reading), CatalogError> {
    let input = Input::open(path)?;
    let (format, again) = (recognise(&input, &options)?, input.clone());
    let survey: Survey = Box::new(move |pass| {
        // What fails here fails in the reading proper too, and is reported there.
        if let Ok(mut source) = source(format, &again, &pass) {
            while let Ok(Some(_)) = source.next_entry() {}
        }
    });
    let reading = Reading::with_survey(Arc::new(options), Some(survey));
    Ok((source(format, &input, &reading)?, reading))
}

fn recognise(input: &Input, options: &Options) -> Result<Format, CatalogError> {
    let head = input.head(input.file()?)?;
    // A ZIP archive, or the compound file of Excel 97.
    if head.starts_with(b"PK\x03\x04") || head.starts_with(b"\xd0\xcf\x11\xe0") {
        return Ok(Format::Workbook);
    }
    let start = encoding::start_of(&head, options.encoding);
    let mut marks = start.chars().filter(|c| !c.is_whitespace());
    Ok(match (marks.next(), marks.next(), &*input.extension()) {
        (Some('<'), ..) => {
            return Err(input.unusable("it is XML or HTML; save the records as CSV (UTF-8)"));
        }
        (Some('{'), Some('"' | '}'), _) | (Some('['), Some('{' | ']'), _) => Format::Json,
        (Some('{' | '['), _, "json") | (.., "jsonl" | "ndjson") => Format::Json,
        (.., "json") if start.contains("\":") => Format::Json,
        _ => Format::Delimited,
    })
}

fn source(
    format: Format,
    input: &Input,
    reading: &Reading,
) -> Result<Box<dyn Source>, CatalogError> {
    let text = || Text::open(input, &reading.options);
    Ok(match format {
        Format::Workbook => Box::new(Table::open(input, Workbook::open(input, reading)?, reading)?),
        Format::Json => Box::new(Json::open(input, text()?, reading)?),
        Format::Delimited => {
            Box::new(Table::open(input, Delimited::open(input, text()?, reading)?, reading)?)
        }
    })
}
