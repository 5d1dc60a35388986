//! A file's text as UTF-8, whatever it was saved in.

use std::io::Read;

use axep_core::text::{Census, marked};
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::input::{Gauge, HEAD_BYTES, Input};
use super::{CatalogError, Options, Understanding};

/// Text that is being read. What is meant to be UTF-8 and is not stays so, for its row to be refused.
pub struct Text {
    pub reader: Box<dyn Read + Send>,
    pub gauge: Gauge,
    /// The encoding as the format, and a note if it is assumed.
    pub understanding: Understanding,
}

impl Text {
    pub fn open(input: &Input, options: &Options) -> Result<Self, CatalogError> {
        let head = input.head(input.file()?)?;
        let known = marked(&head, options.encoding);
        let known = known.map_err(|why| input.unusable(format!("{why}; save it as UTF-8")))?;
        if known.is_none() && is_binary(&head) {
            return Err(input.unusable(
                "it is neither text nor a workbook; save it as CSV (UTF-8), xlsx, ods or JSON",
            ));
        }
        let encoding = known.map_or_else(|| unmarked(input), Ok)?;
        let mut understanding = Understanding { format: encoding.name().into(), ..<_>::default() };
        if known.is_none() && encoding != UTF_8 {
            let note = "it is not UTF-8, and is read as Windows-1252; --encoding names another";
            understanding.notes.push(note.into());
        }
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(Some(encoding).filter(|encoding| *encoding != UTF_8));
        decoder.utf8_passthru(true).strip_bom(true).bom_override(true);
        let bytes = input.bytes()?;
        let gauge = bytes.gauge.clone();
        Ok(Self { reader: Box::new(decoder.build(bytes)), gauge, understanding })
    }
}

/// A zero byte alone may be the filling of a cell.
fn is_binary(head: &[u8]) -> bool {
    let zero = head.iter().position(|byte| *byte == 0);
    zero.is_some_and(|at| at < 12 || head.iter().any(|byte| (1..=8).contains(byte)))
}

/// The first characters of a file, well enough to tell its format.
pub fn start_of(head: &[u8], given: Option<&'static Encoding>) -> String {
    marked(head, given).ok().flatten().unwrap_or(UTF_8).decode(head).0.into_owned()
}

/// UTF-8 or Windows-1252. The first letter that tells them apart may be in the last row.
fn unmarked(input: &Input) -> Result<&'static Encoding, CatalogError> {
    let (mut file, mut chunk) = (input.file()?, Vec::new());
    let (mut census, mut sample) = (Census::default(), Vec::new());
    loop {
        let more = input.head(&mut file)?;
        chunk.extend(&more);
        // A character that the chunk's end may have cut goes with the next.
        let cut = chunk.iter().rposition(u8::is_ascii).filter(|_| !more.is_empty());
        let rest = chunk.split_off(cut.map_or(chunk.len(), |at| at + 1));
        census.count(&chunk);
        if str::from_utf8(&chunk).is_err() {
            let lines = chunk.split_inclusive(|byte| *byte == b'\n').filter(|l| !l.is_ascii());
            sample.extend(lines.flatten().take(HEAD_BYTES as usize - sample.len()));
        }
        chunk = rest;
        if more.is_empty() {
            break;
        }
    }
    if census.is_utf8() {
        return Ok(UTF_8);
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, false);
    // As for a page from western Europe: another code page has to be far likelier to be named.
    let likeliest = detector.guess(Some(b"fr"), Utf8Detection::Deny);
    if likeliest.decode(&sample).0 != WINDOWS_1252.decode(&sample).0 {
        let name = likeliest.name();
        return Err(input.unusable(format!(
            "it is not UTF-8, and looks more like {name} than Windows-1252: save it as UTF-8, or \
             give --encoding {name} or --encoding windows-1252"
        )));
    }
    Ok(WINDOWS_1252)
}
