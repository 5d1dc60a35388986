//! Telling a file's format. Its content decides, and its name only where that leaves a doubt.

use std::path::Path;
use std::sync::Arc;

use super::delimited::Delimited;
use super::encoding::Text;
use super::input::Input;
use super::json::Json;
use super::reading::Survey;
use super::table::Table;
use super::workbook::Workbook;
use super::xml::{Archive, Xml};
use super::{CatalogError, Options, Reading, Source, encoding};

#[derive(Clone, Copy)]
enum Format {
    Workbook,
    Json,
    Xml,
    Delimited,
}

/// A source, and how it reads its entries.
type Opened = (Box<dyn Source>, Reading);

pub fn open(path: &Path, options: Options) -> Result<Opened, CatalogError> {
    if !path.is_dir() {
        return open_input(Input::open(path)?, options);
    }
    let folder = path.to_owned();
    surveyed(options, move |reading| Ok(Box::new(Archive::open(&folder, reading)?)))
}

pub fn open_input(input: Input, options: Options) -> Result<Opened, CatalogError> {
    let format = recognise(&input, &options)?;
    surveyed(options, move |reading| source(format, &input, reading))
}

/// The source that `start` gives, which is called once more if a value needs the survey.
pub fn surveyed(
    options: Options,
    start: impl Fn(&Reading) -> Result<Box<dyn Source>, CatalogError> + Send + Sync + 'static,
) -> Result<Opened, CatalogError> {
    let start = Arc::new(start);
    let again = start.clone();
    let survey: Survey = Box::new(move |pass| {
        // What fails here fails in the reading proper too, and is reported there.
        if let Ok(mut source) = again(&pass) {
            while let Ok(Some(_)) = source.next_entry() {}
        }
    });
    let reading = Reading::with_survey(Arc::new(options), Some(survey));
    Ok((start(&reading)?, reading))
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
        (Some('<'), ..) => Format::Xml,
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
        Format::Xml => Box::new(Xml::open(input, text()?, reading)?),
        Format::Delimited => {
            Box::new(Table::open(input, Delimited::open(input, text()?, reading)?, reading)?)
        }
    })
}
