//! Limits on the structure of a feed. Its parsers recurse, and allocate hundreds of bytes for an
//! empty item.

use quick_xml::Reader;
use quick_xml::events::Event;

/// XHTML in an Atom entry nests some twenty deep.
const MAX_DEPTH: usize = 100;

/// The longest podcasts have some 10,000 items of 30 elements.
const MAX_ITEMS: usize = 100_000;
const MAX_ELEMENTS: usize = 1_000_000;

/// Fails if a page exceeds a limit. Syntax errors are left to the parsers.
pub fn check(page: &[u8]) -> Result<(), String> {
    let over = |most: usize, what: &str| Err(format!("it has more than {most} {what}"));
    // The first `<` or `{` decides whether the page is parsed as JSON, whose parser limits the
    // depth itself.
    if page.iter().find(|byte| b"<{".contains(byte)) == Some(&b'{') {
        let count = |marks: &[u8]| page.iter().filter(|byte| marks.contains(byte)).count();
        if count(b"{") > MAX_ITEMS {
            return over(MAX_ITEMS, "items");
        }
        if count(b",") > MAX_ELEMENTS {
            return over(MAX_ELEMENTS, "elements");
        }
        return Ok(());
    }
    // A byte order mark selects the encoding. In any encoding that has none, the markup is ASCII.
    let (text, ..) = encoding_rs::UTF_8.decode(page);
    let mut reader = Reader::from_str(&text);
    let config = reader.config_mut();
    config.check_end_names = false;
    config.allow_unmatched_ends = true;
    config.allow_dangling_amp = true;
    config.expand_empty_elements = true;
    let mut depth = 0usize;
    let mut elements = 0;
    let mut items = 0;
    loop {
        let at = reader.buffer_position();
        match reader.read_event() {
            Ok(Event::Start(element)) => {
                depth += 1;
                elements += 1;
                items += usize::from(matches!(element.local_name().into_inner(), "item" | "entry"));
            }
            Ok(Event::End(_)) => depth = depth.saturating_sub(1),
            Ok(Event::Eof) => return Ok(()),
            Err(_) if reader.buffer_position() == at => return Ok(()),
            Ok(_) | Err(_) => {}
        }
        if depth > MAX_DEPTH {
            return over(MAX_DEPTH, "levels of elements");
        }
        if items > MAX_ITEMS {
            return over(MAX_ITEMS, "items");
        }
        if elements > MAX_ELEMENTS {
            return over(MAX_ELEMENTS, "elements");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_apply_in_any_encoding_and_syntax() {
        let deep = "<a:b>".repeat(MAX_DEPTH + 1);
        let utf16 = |text: &str| {
            Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes))
        };
        for (page, cause) in [
            ([b"<a>caf\xe9 & </a>", deep.as_bytes()].concat(), "levels"),
            (utf16(&deep), "levels"),
            ("<item/>".repeat(MAX_ITEMS + 1).into(), "items"),
            ("{},".repeat(MAX_ITEMS + 1).into(), "items"),
            (format!("{{{}", "0,".repeat(MAX_ELEMENTS + 1)).into(), "elements"),
        ] {
            assert!(check(&page).unwrap_err().contains(cause), "{cause}");
        }
        assert_eq!(check(&utf16(&"<item><title>a</title></item>".repeat(1000))), Ok(()));
    }
}
