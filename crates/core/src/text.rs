//! Text as editors save it, read as UTF-8 with line feeds.
//!
//! A byte-order mark decides the encoding, then an XML declaration. Without either, what is not
//! UTF-8 is Windows-1252, unless it shows signs of being something else: that is an error.

use std::io;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use quick_xml::events::Event;

/// No Western word has so many accented letters in a row, and most Greek or Russian ones do.
const FOREIGN_RUN: usize = 5;

/// A whole text. An error starts with its line. A catalogue is decoded as a stream instead, by the
/// same [`marked`] and [`Census`].
pub fn decode(bytes: &[u8]) -> io::Result<String> {
    let flaw = |before: &str, what: &str| {
        let line = with_line_feeds(before).matches('\n').count() + 1;
        io::Error::new(io::ErrorKind::InvalidData, format!("line {line}: {what}; save it as UTF-8"))
    };
    let (known, mut census) =
        (marked(bytes, None).map_err(|why| flaw("", &why))?, Census::default());
    census.count(bytes);
    let encoding = known.unwrap_or(if census.is_utf8() { UTF_8 } else { WINDOWS_1252 });
    let mut decoder = encoding.new_decoder_with_bom_removal();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.unwrap_or_default());
    let (result, _) = decoder.decode_to_string_without_replacement(bytes, &mut text, true);
    if result != DecoderResult::InputEmpty {
        return Err(flaw(
            &text,
            &format!("a character is not {}, as the rest is", encoding.name()),
        ));
    } else if let Some((before, _)) = text.split_once('\0') {
        return Err(flaw(before, "it is not text"));
    } else if known.is_none()
        && encoding == WINDOWS_1252
        && let Some(at) = foreign(&text)
    {
        return Err(flaw(&text[..at], "it is neither UTF-8 nor Windows-1252"));
    }
    Ok(with_line_feeds(&text))
}

fn with_line_feeds(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// Where text that has been read as Windows-1252 shows that it is something else.
fn foreign(text: &str) -> Option<usize> {
    let (mut run, mut last) = (0, ' ');
    text.find(|c: char| {
        run = if c > '\u{a0}' && c != last { run + 1 } else { 0 };
        last = c;
        run == FOREIGN_RUN || ('\u{80}'..'\u{a0}').contains(&c)
    })
}

/// The encoding that the start of a text settles: by a byte-order mark, by what the user has
/// `given`, by the zero bytes of UTF-16, or by an XML declaration.
pub fn marked(
    head: &[u8],
    given: Option<&'static Encoding>,
) -> Result<Option<&'static Encoding>, String> {
    let zeros = |side| head.iter().skip(side).step_by(2).filter(|byte| **byte == 0).count();
    let known = Encoding::for_bom(head).map(|(encoding, _)| encoding).or(given);
    Ok(match head {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err("it is UTF-32".into()),
        _ if known.is_some() => known,
        [1..=0x7f, 0, 1..=0xff, 0, ..] => Some(UTF_16LE),
        [0, 1..=0x7f, 0, 1..=0xff, ..] => Some(UTF_16BE),
        _ if zeros(0) == 0 && zeros(1) > head.len() / 4 => Some(UTF_16LE),
        _ if zeros(1) == 0 && zeros(0) > head.len() / 4 => Some(UTF_16BE),
        _ => return declared(head),
    })
}

fn declared(head: &[u8]) -> Result<Option<&'static Encoding>, String> {
    let label = || {
        let first_tag = head.trim_ascii_start().split_inclusive(|byte| *byte == b'>').next()?;
        match quick_xml::Reader::from_str(str::from_utf8(first_tag).ok()?).read_event().ok()? {
            Event::Decl(said) => Some(String::from_iter(said.encoding()?.ok()?.chars().take(40))),
            _ => None,
        }
    };
    let Some(label) = label() else { return Ok(None) };
    let named = Encoding::for_label_no_replacement(label.as_bytes());
    // What could be read this far is not UTF-16, whatever it says.
    let named =
        named.ok_or_else(|| format!("its encoding, {label:?}, is not known"))?.output_encoding();
    // Notepad saves in the other of these two, and leaves the declaration as it is.
    let mut census = Census::default();
    census.count(head);
    Ok(Some(named).filter(|_| named != UTF_8 && !(named == WINDOWS_1252 && census.is_utf8())))
}

/// What speaks for and against a text being UTF-8.
#[derive(Default)]
pub struct Census {
    sound: usize,
    unsound: usize,
    is_telling: bool,
}

impl Census {
    /// Counts a part of the text, which cuts no character in two.
    pub fn count(&mut self, bytes: &[u8]) {
        if bytes.is_ascii() {
            return;
        }
        for part in bytes.utf8_chunks() {
            for lead in part.valid().bytes().filter(|byte| *byte >= 0xc0) {
                self.sound += 1;
                // Windows-1252 makes some sequences by accident, as in „groß“, but hardly these.
                self.is_telling |= matches!(lead, 0xc2 | 0xc3 | 0xe2);
            }
            self.unsound += usize::from(!part.invalid().is_empty());
        }
    }

    /// Whether it is meant as UTF-8, even if it is damaged.
    pub fn is_utf8(&self) -> bool {
        self.is_telling || self.unsound <= self.sound
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_beat_a_declaration_that_an_editor_has_left_behind() {
        let late = [&[b'x'; 100_000][..], b"C\xe9zanne"].concat();
        for (bytes, end) in [
            (&b"<?xml version='1.0' encoding='ISO-8859-1'?>C\xe9zanne"[..], "Cézanne"),
            (b"<?xml version='1.0' encoding='ISO-8859-1'?>C\xc3\xa9zanne", "Cézanne"),
            (b"<?xml version='1.0' encoding='UTF-8'?>C\xe9zanne", "Cézanne"),
            (b"<?xml version='1.0' encoding='UTF-16'?>C\xc3\xa9zanne", "Cézanne"),
            (b"<?xml version='1.0' encoding='windows-1251'?>\xd0\xe5\xef\xe8\xed", "Репин"),
            (b"<?xml version='1.0' encoding='Shift_JIS'?>\x92\xaa", "潮"),
            (b"\x84gro\xdf\x93 \x80 5", "„groß“ € 5"),
            (&late, "Cézanne"),
        ] {
            assert!(decode(bytes).unwrap().ends_with(end), "{end}");
        }
    }

    #[test]
    fn what_would_be_misread_is_refused_with_its_line() {
        for (bytes, cause) in [
            (&b"a\r\xd0\xe5\xef\xe8\xed"[..], "line 2: it is neither UTF-8 nor Windows-1252"),
            (b"caf\xc3\xa9\r\n\r\n\xe9t\xe9", "line 3: a character is not UTF-8"),
            (b"\xef\xbb\xbfcaf\xe9", "line 1: a character is not UTF-8"),
            (b"<?xml version='1.0' encoding='EBCDIC'?>", "\"EBCDIC\", is not known"),
            (b"\xff\xfe\0\0a\0\0\0", "UTF-32"),
            (b"%PDF-1.7\n\0", "line 2: it is not text"),
        ] {
            let error = decode(bytes).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
