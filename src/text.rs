//! Text as editors save it, read as UTF-8 with line feeds.
//!
//! A byte-order mark decides the encoding, then an XML declaration. Without either, what is not
//! UTF-8 is Windows-1252, unless it shows signs of being something else: that is an error.

use std::io::{self, BufRead, Cursor, Read, Seek};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use quick_xml::events::Event;

const CHUNK_BYTES: u64 = 32 << 10;

/// No Western word has so many accented letters in a row, and most Greek or Russian ones do.
const FOREIGN_RUN: u8 = 5;

/// A whole text. An error starts with its line.
pub fn decode(bytes: &[u8]) -> io::Result<String> {
    io::read_to_string(Text::new(Cursor::new(bytes))?)
}

/// A text of any length, as a stream.
pub struct Text<R> {
    source: R,
    /// Gone at the end of the source.
    decoder: Option<Decoder>,
    /// Whether it is read as Windows-1252 only because it is not UTF-8.
    is_guess: bool,
    ready: Cursor<String>,
    /// The line that decoding has reached, and the character before.
    line: u64,
    last: char,
    /// Letters beyond ASCII in a row.
    run: u8,
}

impl<R: Read + Seek> Text<R> {
    /// Reads `source` once for its encoding, since a single letter at its end may decide that.
    pub fn new(mut source: R) -> io::Result<Self> {
        let mut start = Vec::new();
        source.by_ref().take(CHUNK_BYTES).read_to_end(&mut start)?;
        let (encoding, is_guess) = match marked(&start)? {
            Some(encoding) if encoding != UTF_8 && encoding != WINDOWS_1252 => (encoding, false),
            // Notepad saves in the other of these two, and leaves a declaration as it is.
            _ if is_utf8(start, &mut source)? => (UTF_8, false),
            marked => (WINDOWS_1252, marked != Some(WINDOWS_1252)),
        };
        source.rewind()?;
        // This decoder heeds a byte-order mark, and drops it.
        let decoder = Some(encoding.new_decoder());
        Ok(Self {
            source,
            decoder,
            is_guess,
            ready: Cursor::default(),
            line: 1,
            last: '\n',
            run: 0,
        })
    }
}

/// The encoding that a text names, or that its zero bytes give away.
fn marked(start: &[u8]) -> io::Result<Option<&'static Encoding>> {
    let zeros = |side| start.iter().skip(side).step_by(2).filter(|byte| **byte == 0).count();
    Ok(match start {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(flaw(1, "it is UTF-32")),
        [0xff, 0xfe, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] => Some(UTF_16BE),
        _ if zeros(1) > start.len() / 4 => Some(UTF_16LE),
        _ if zeros(0) > start.len() / 4 => Some(UTF_16BE),
        _ => match declared(start) {
            None => None,
            // What could be read this far is not UTF-16, whatever it says.
            Some(label) => Encoding::for_label_no_replacement(label.as_bytes())
                .map(|encoding| Some(encoding.output_encoding()))
                .ok_or_else(|| flaw(1, &format!("its encoding, {label:?}, is not known")))?,
        },
    })
}

fn declared(start: &[u8]) -> Option<String> {
    let first_tag = start.trim_ascii_start().split_inclusive(|byte| *byte == b'>').next()?;
    match quick_xml::Reader::from_str(str::from_utf8(first_tag).ok()?).read_event().ok()? {
        Event::Decl(declaration) => Some(declaration.encoding()?.ok()?.chars().take(40).collect()),
        _ => None,
    }
}

/// Whether a text is meant as UTF-8, even if it is damaged.
fn is_utf8(mut chunk: Vec<u8>, rest: &mut impl Read) -> io::Result<bool> {
    let (mut sound, mut stray, mut is_telling) = (0, 0, false);
    loop {
        let is_last = rest.take(CHUNK_BYTES).read_to_end(&mut chunk)? == 0;
        let (mut parts, mut cut) = (chunk.utf8_chunks().peekable(), Vec::new());
        while let Some(part) = parts.next() {
            for lead in part.valid().bytes().filter(|byte| *byte >= 0xc0) {
                sound += 1;
                // Windows-1252 makes some sequences by accident, as in „groß“, but hardly these.
                is_telling |= matches!(lead, 0xc2 | 0xc3 | 0xe2);
            }
            match parts.peek() {
                None if !is_last => cut = part.invalid().to_vec(),
                _ => stray += part.invalid().len(),
            }
        }
        if is_last {
            return Ok(stray == 0 || is_telling || sound > stray);
        }
        chunk = cut;
    }
}

fn flaw(line: u64, what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("line {line}: {what}; save it as UTF-8"))
}

impl<R: Read> Text<R> {
    fn decode_chunk(&mut self, mut decoder: Decoder) -> io::Result<()> {
        let mut raw = Vec::new();
        let is_last = self.source.by_ref().take(CHUNK_BYTES).read_to_end(&mut raw)? == 0;
        let room = decoder.max_utf8_buffer_length_without_replacement(raw.len());
        let mut decoded = String::with_capacity(room.unwrap_or_default());
        let (result, _) = decoder.decode_to_string_without_replacement(&raw, &mut decoded, is_last);
        let mut ready = String::with_capacity(decoded.len());
        for c in decoded.chars() {
            let last = std::mem::replace(&mut self.last, c);
            if self.is_guess {
                self.run = if c > '\u{a0}' && c != last { self.run + 1 } else { 0 };
                if self.run == FOREIGN_RUN || ('\u{80}'..'\u{a0}').contains(&c) {
                    return Err(flaw(self.line, "it is neither UTF-8 nor Windows-1252"));
                }
            }
            match (last, c) {
                (_, '\0') => return Err(flaw(self.line, "it is not text")),
                ('\r', '\n') => {}
                (_, '\r' | '\n') => {
                    ready.push('\n');
                    self.line += 1;
                }
                _ => ready.push(c),
            }
        }
        if result != DecoderResult::InputEmpty {
            let name = decoder.encoding().name();
            return Err(flaw(self.line, &format!("a character is not {name}, as the rest is")));
        }
        (self.ready, self.decoder) = (Cursor::new(ready), (!is_last).then_some(decoder));
        Ok(())
    }
}

impl<R: Read> BufRead for Text<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.ready.fill_buf()?.is_empty()
            && let Some(decoder) = self.decoder.take()
        {
            self.decode_chunk(decoder)?;
        }
        self.ready.fill_buf()
    }

    fn consume(&mut self, bytes: usize) {
        self.ready.consume(bytes);
    }
}

impl<R: Read> Read for Text<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.ready.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_text_is_the_same_wherever_its_chunks_end() {
        for padding in 0..4 {
            let text = "x".repeat(padding) + &"é潮🌊\n".repeat(20_000);
            let saved = text.replace('\n', "\r\n");
            let utf16: Vec<_> =
                format!("\u{feff}{saved}").encode_utf16().flat_map(u16::to_be_bytes).collect();
            assert!(decode(saved.as_bytes()).unwrap() == text && decode(&utf16).unwrap() == text);
        }
    }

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
