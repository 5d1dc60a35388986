//! Opens a catalogue file as a stream of UTF-8.

use std::io::Read;

use axep_core::text::{guess_encoding, stated_encoding};
use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Interpretation;
use super::input::{Input, ReadProgress};
use crate::error::CatalogError;
use crate::values::ImportOptions;

/// The text of a file.
pub struct DecodedText {
    /// Invalid bytes in a UTF-8 file pass through, so that only the row that has them is rejected.
    pub reader: Box<dyn Read + Send>,
    pub read_progress: ReadProgress,
    /// Has the encoding as its format, and a note if that is a guess other than UTF-8.
    pub interpretation: Interpretation,
}

impl DecodedText {
    /// Opens a file, and guesses its encoding if nothing states it.
    pub fn open(input: &Input, options: &ImportOptions) -> Result<Self, CatalogError> {
        Self::open_or(input, options, || {
            guess_encoding(input.file()?).map_err(|error| input.unreadable(error))
        })
    }

    /// Opens an OAI-PMH response. The protocol prescribes UTF-8, so nothing is guessed: one bad
    /// byte would otherwise garble a whole page.
    pub fn open_oai_response(input: &Input, options: &ImportOptions) -> Result<Self, CatalogError> {
        Self::open_or(input, options, || Ok(UTF_8))
    }

    fn open_or(
        input: &Input,
        options: &ImportOptions,
        default: impl FnOnce() -> Result<&'static Encoding, CatalogError>,
    ) -> Result<Self, CatalogError> {
        let head = input.head(input.file()?)?;
        let stated = stated_encoding(&head, options.encoding)
            .map_err(|cause| input.unusable(format!("{cause}; save it as UTF-8")))?;
        let encoding = match stated {
            Some(encoding) => encoding,
            None if is_binary(&head) => return Err(input.unusable(not_text_message(options))),
            None => default()?,
        };
        let name = encoding.name();
        let mut interpretation =
            Interpretation { format: name.into(), ..Interpretation::default() };
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.utf8_passthru(true).strip_bom(true).bom_override(true);
        if encoding != UTF_8 {
            decoder.encoding(Some(encoding));
            if stated.is_none() {
                let note =
                    format!("it is not UTF-8 and is read as {name}; --encoding overrides that");
                interpretation.notes.push(note);
            }
        }
        let bytes = input.bytes()?;
        let read_progress = bytes.read_progress.clone();
        Ok(Self { reader: Box::new(decoder.build(bytes)), read_progress, interpretation })
    }
}

/// A zero byte alone does not make a file binary, because fixed-width exports pad cells with them.
fn is_binary(head: &[u8]) -> bool {
    let first_zero = head.iter().position(|byte| *byte == 0);
    first_zero.is_some_and(|at| at < 12 || head.iter().any(|byte| (1..=8).contains(byte)))
}

fn not_text_message(options: &ImportOptions) -> &'static str {
    if options.is_sidecar {
        "it is not text, or it is UTF-16 without a byte-order mark; save it as UTF-8"
    } else {
        "it is neither text nor a workbook; save it as CSV (UTF-8), xlsx, ods or JSON. For UTF-16 \
         without a byte-order mark, give --encoding utf-16le or --encoding utf-16be"
    }
}
