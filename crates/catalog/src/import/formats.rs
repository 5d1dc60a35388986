//! Recognises a file's format. The content decides, and the extension only where that is ambiguous.

use std::path::Path;
use std::sync::Arc;

use super::EntrySource;
use super::delimited::Delimited;
use super::encoding::DecodedText;
use super::input::Input;
use super::json::JsonSource;
use super::table::TableSource;
use super::workbook::Workbook;
use super::xml::{DspaceArchive, XmlSource};
use crate::error::CatalogError;
use crate::values::context::Survey;
use crate::values::{ImportOptions, ParseContext};

#[derive(Clone, Copy)]
enum ImportFormat {
    Workbook,
    Json,
    Xml,
    Delimited,
}

/// A source, and the context in which it parses values.
type Opened = (Box<dyn EntrySource>, ParseContext);

pub fn open(path: &Path, options: ImportOptions) -> Result<Opened, CatalogError> {
    if !path.is_dir() {
        return open_input(Input::open(path)?, options);
    }
    let folder = path.to_owned();
    with_survey_pass(options, move |context| Ok(Box::new(DspaceArchive::open(&folder, context)?)))
}

pub fn open_input(input: Input, options: ImportOptions) -> Result<Opened, CatalogError> {
    let format = recognise(&input, &options)?;
    with_survey_pass(options, move |context| source(format, &input, context))
}

/// Opens a source with `start`, which is called a second time if a value needs the survey.
pub fn with_survey_pass(
    options: ImportOptions,
    start: impl Fn(&ParseContext) -> Result<Box<dyn EntrySource>, CatalogError> + Send + Sync + 'static,
) -> Result<Opened, CatalogError> {
    let start = Arc::new(start);
    let reopen = start.clone();
    let survey: Survey = Box::new(move |pass| {
        // Any error here recurs in the main pass, which reports it.
        if let Ok(mut source) = reopen(&pass) {
            while let Ok(Some(_)) = source.next_entry() {}
        }
    });
    let context = ParseContext::with_survey(Arc::new(options), Some(survey));
    Ok((start(&context)?, context))
}

fn recognise(input: &Input, options: &ImportOptions) -> Result<ImportFormat, CatalogError> {
    let head = input.head(input.file()?)?;
    // A ZIP archive, or the compound file of Excel 97.
    if head.starts_with(b"PK\x03\x04") || head.starts_with(b"\xd0\xcf\x11\xe0") {
        return Ok(ImportFormat::Workbook);
    }
    // The characters that mark a format are ASCII, so the exact code page does not matter.
    let (start, ..) = options.encoding.unwrap_or(encoding_rs::UTF_8).decode(&head);
    let mut chars = start.chars().filter(|c| !c.is_whitespace());
    Ok(match (chars.next(), chars.next(), &*input.extension()) {
        (Some('<'), ..) => ImportFormat::Xml,
        (Some('{'), Some('"' | '}'), _) | (Some('['), Some('{' | ']'), _) => ImportFormat::Json,
        (Some('{' | '['), _, "json") | (.., "jsonl" | "ndjson") => ImportFormat::Json,
        (.., "json") if start.contains("\":") => ImportFormat::Json,
        _ => ImportFormat::Delimited,
    })
}

fn source(
    format: ImportFormat,
    input: &Input,
    context: &ParseContext,
) -> Result<Box<dyn EntrySource>, CatalogError> {
    let text = || DecodedText::open(input, &context.options);
    Ok(match format {
        ImportFormat::Workbook => {
            Box::new(TableSource::open(input, Workbook::open(input, context)?, context)?)
        }
        ImportFormat::Json => Box::new(JsonSource::open(input, text()?, context)?),
        ImportFormat::Xml => Box::new(XmlSource::open(input, text()?, context)?),
        ImportFormat::Delimited => {
            Box::new(TableSource::open(input, Delimited::open(input, text()?, context)?, context)?)
        }
    })
}
