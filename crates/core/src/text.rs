//! Decodes text files, with `encoding_rs` and `chardetng`.
//!
//! A text that [states](stated_encoding) its encoding is believed. For any other, `chardetng`
//! [guesses](guess_encoding). It cannot recognise UTF-16, which needs a byte-order mark.

use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{DecoderResult, Encoding, UTF_8};
use quick_xml::events::Event;

const CHUNK_BYTES: u64 = 64 << 10;

/// The detector skips ASCII quickly but is slow on the rest. It stops after this many chunks,
/// counted from the first that is not ASCII.
const SAMPLE_CHUNKS: usize = 4;

/// The detector takes a top-level domain as a hint. A western European one makes it prefer
/// Windows-1252 when the text gives little evidence.
const WESTERN_TLD: &[u8] = b"fr";

/// The most characters of an unknown encoding's name that an error repeats.
const MAX_LABEL_CHARS: usize = 40;

/// Decodes a whole file, and converts its line endings to line feeds.
///
/// The error's message starts with the line number.
pub fn decode(bytes: &[u8]) -> io::Result<String> {
    let invalid = |before: &str, cause: &str| {
        let line = with_line_feeds(before).matches('\n').count() + 1;
        let message = format!("line {line}: {cause}; save it as UTF-8");
        io::Error::new(io::ErrorKind::InvalidData, message)
    };
    let encoding = match stated_encoding(bytes, None).map_err(|cause| invalid("", &cause))? {
        Some(encoding) => encoding,
        None => guess_encoding(bytes)?,
    };
    let mut decoder = encoding.new_decoder_with_bom_removal();
    let capacity = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(capacity.unwrap_or_default());
    let (result, _) = decoder.decode_to_string_without_replacement(bytes, &mut text, true);
    if result != DecoderResult::InputEmpty {
        return Err(invalid(&text, &format!("a character is not valid {}", encoding.name())));
    }
    if let Some((before, _)) = text.split_once('\0') {
        return Err(invalid(before, "it is not text, or it is UTF-16 without a byte-order mark"));
    }
    Ok(with_line_feeds(&text))
}

fn with_line_feeds(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// The encoding of the text that starts with `head`, if something states it: a byte-order mark,
/// else the user's choice in `given`, else an XML declaration.
///
/// Fails if the declaration names an unknown encoding.
pub fn stated_encoding(
    head: &[u8],
    given: Option<&'static Encoding>,
) -> Result<Option<&'static Encoding>, String> {
    if let Some(encoding) = Encoding::for_bom(head).map(|(encoding, _)| encoding).or(given) {
        return Ok(Some(encoding));
    }
    let Some(label) = xml_encoding_label(head) else { return Ok(None) };
    let declared = Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| format!("its encoding, {label:?}, is not known"))?;
    // A declaration of UTF-8 only repeats XML's default, and stays when an editor saves the file in
    // another encoding. One of UTF-16 cannot be true, because it has just been read as ASCII.
    Ok((declared.output_encoding() != UTF_8).then_some(declared))
}

fn xml_encoding_label(head: &[u8]) -> Option<String> {
    let first_tag = head.trim_ascii_start().split_inclusive(|byte| *byte == b'>').next()?;
    let mut reader = quick_xml::Reader::from_str(str::from_utf8(first_tag).ok()?);
    let Event::Decl(declaration) = reader.read_event().ok()? else { return None };
    Some(declaration.encoding()?.ok()?.chars().take(MAX_LABEL_CHARS).collect())
}

/// The encoding that `chardetng` finds most likely for `text`. ASCII counts as UTF-8.
pub fn guess_encoding(mut text: impl Read) -> io::Result<&'static Encoding> {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    let mut chunk = Vec::new();
    let mut sampled = 0;
    while sampled < SAMPLE_CHUNKS {
        chunk.clear();
        let at_end = text.by_ref().take(CHUNK_BYTES).read_to_end(&mut chunk)? == 0;
        let has_seen_non_ascii = detector.feed(&chunk, at_end);
        if at_end {
            break;
        }
        sampled += usize::from(has_seen_non_ascii);
    }
    Ok(detector.guess(Some(WESTERN_TLD), Utf8Detection::Allow))
}

#[cfg(test)]
mod tests {
    use encoding_rs::{WINDOWS_1251, WINDOWS_1252};

    use super::*;

    #[test]
    fn a_byte_order_mark_decides_the_encoding_and_is_removed() {
        let marked = "\u{feff}Cézanne\r\n潮\r";
        let little_endian = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big_endian = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [Vec::from(marked), little_endian, big_endian] {
            assert_eq!(decode(&bytes).unwrap(), "Cézanne\n潮\n");
        }
    }

    #[test]
    fn western_text_in_windows_1252_and_in_utf8_is_recognised() {
        let late = "x".repeat(1 << 20) + " Cézanne";
        for text in [
            "Cézanne’s €5",
            "{\"creator\": \"Cézanne’s €5 2\"}",
            "<mdO>Cézanne’s €5</mdO>",
            "<a href=\"/Cézanne’s €5\" q=\"/feeds?q=Cézanne\"/>",
            "# Cézanne’s €5\nlease = \"1h\"",
            "“AXEP1ABC\nDEF”",
            "„groß“ € 5",
            "title\nMüller",
            "price\n£5",
            "title\n8½",
            "Œuvre – “last”",
            "São João, España, Ærø, Þór, città",
            &late,
        ] {
            assert!(decode(&WINDOWS_1252.encode(text).0).unwrap() == text, "{text:.40}");
            assert!(decode(text.as_bytes()).unwrap() == text, "{text:.40}");
        }
    }

    #[test]
    fn another_code_page_is_recognised() {
        let text = "title = \"Преступление и наказание\"";
        assert_eq!(decode(&WINDOWS_1251.encode(text).0).unwrap(), text);
    }

    #[test]
    fn a_character_that_is_cut_by_the_end_of_the_sample_does_not_rule_out_utf8() {
        let text = format!("x{}", "é".repeat(SAMPLE_CHUNKS * CHUNK_BYTES as usize));
        assert_eq!(guess_encoding(text.as_bytes()).unwrap(), UTF_8);
    }

    #[test]
    fn an_xml_declaration_is_believed_unless_it_names_unicode() {
        for (bytes, end) in [
            (&b"<?xml version='1.0' encoding='ISO-8859-1'?>C\xe9zanne"[..], "Cézanne"),
            (b"<?xml version='1.0' encoding='UTF-8'?>C\xe9zanne", "Cézanne"),
            (b"<?xml version='1.0' encoding='UTF-16'?>C\xc3\xa9zanne", "Cézanne"),
            (b"<?xml version='1.0' encoding='windows-1251'?>\xd0\xe5\xef\xe8\xed", "Репин"),
            (b"<?xml version='1.0' encoding='Shift_JIS'?>\x92\xaa", "潮"),
        ] {
            assert!(decode(bytes).unwrap().ends_with(end), "{end}");
        }
    }

    #[test]
    fn undecodable_input_is_rejected_with_its_line_and_the_remedy() {
        for (bytes, cause) in [
            (&b"\xef\xbb\xbfa\r\n\r\ncaf\xe9"[..], "line 3: a character is not valid UTF-8"),
            (b"<?xml version='1.0' encoding='EBCDIC'?>", "\"EBCDIC\", is not known"),
            (b"a\0=\0b\0", "UTF-16 without a byte-order mark"),
            (b"\xff\xfe\0\0a\0\0\0", "line 1: it is not text"),
            (b"%PDF-1.7\n\0", "line 2: it is not text"),
        ] {
            let error = decode(bytes).unwrap_err().to_string();
            assert!(error.contains(cause) && error.ends_with("save it as UTF-8"), "{error}");
        }
    }
}
