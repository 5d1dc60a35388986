//! Text as it is compared: folded, and cut into words.

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// NFKD without the marks U+0300 to U+036F, in lower case, with single spaces and none at the ends.
pub fn fold(text: &str) -> String {
    if is_tidy_ascii(text) {
        return text.to_ascii_lowercase();
    }
    let mut folded = String::with_capacity(text.len());
    let mut space = false;
    let mut push = |c: char| {
        if c.is_whitespace() {
            space = !folded.is_empty();
        } else {
            if std::mem::take(&mut space) {
                folded.push(' ');
            }
            folded.push(c);
        }
    };

    let bare = text.nfkd().filter(|c| !('\u{300}'..='\u{36f}').contains(c));
    // Σ has two lower cases, chosen by its place in the word.
    bare.flat_map(char::to_lowercase).for_each(|c| push(if c == 'ς' { 'σ' } else { c }));
    folded
}

/// Most catalogue text, which needs only its case changed.
fn is_tidy_ascii(text: &str) -> bool {
    let mut last = b' ';
    let tidy = text.bytes().all(|byte| {
        let before = std::mem::replace(&mut last, byte);
        byte.is_ascii_graphic() || byte == b' ' && before != b' '
    });
    tidy && last != b' '
}

/// The words of folded text. In scripts written without spaces each character is a word, so that
/// any run of them is a phrase.
pub fn words(folded: &str) -> impl Iterator<Item = &str> {
    let mut rest = folded;
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches(|c: char| !c.is_alphanumeric() && !stands_alone(c));
        let mut chars = rest.chars();
        let after = if stands_alone(chars.next()?) {
            // NFKD splits が into か and a voicing mark, but they are different letters.
            chars.as_str().trim_start_matches(['\u{3099}', '\u{309a}'])
        } else {
            chars.as_str().trim_start_matches(continues_word)
        };
        let word = &rest[..rest.len() - after.len()];
        rest = after;
        Some(word)
    })
}

/// Marks count because Indic, Hebrew and Arabic words hold some that are not letters.
fn continues_word(c: char) -> bool {
    if c.is_ascii() {
        return c.is_ascii_alphanumeric();
    }
    (c.is_alphanumeric() || is_combining_mark(c)) && !stands_alone(c)
}

fn stands_alone(c: char) -> bool {
    matches!(c,
        '\u{e01}'..='\u{e3a}' | '\u{e40}'..='\u{e4e}' // Thai, without digits and punctuation
        | '\u{3005}'..='\u{3007}' // 々, 〆 and 〇
        | '\u{3041}'..='\u{3096}' | '\u{309d}'..='\u{309f}' // hiragana
        | '\u{30a1}'..='\u{30fa}' | '\u{30fc}'..='\u{30ff}' | '\u{31f0}'..='\u{31ff}' // katakana
        | '\u{3105}'..='\u{312f}' // bopomofo
        | '\u{3400}'..='\u{4dbf}' | '\u{4e00}'..='\u{9fff}' | '\u{f900}'..='\u{faff}' // Han
        | '\u{20000}'..='\u{3ffff}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folding_drops_accents_case_and_spare_space() {
        assert_eq!(fold(" Paul \t CÉZANNE\u{a0}"), "paul cezanne");
        assert_eq!(fold("ﬁn Ｘ² İ"), "fin x2 i");
        assert_eq!(fold("ΟΔΟΣ"), fold("οδός"));
    }

    #[test]
    fn words_are_runs_of_letters_and_digits_or_single_unspaced_characters() {
        let cut = |text| words(&fold(text)).collect::<Vec<_>>().join("|");
        assert_eq!(cut("L'été, no.5_b"), "l|ete|no|5|b");
        assert_eq!(cut("NHK東京2020が"), "nhk|東|京|2020|か\u{3099}");
        assert_eq!(cut("น้ำ हिन्दी"), "น|\u{e49}|\u{e4d}|า|हिन्दी");
    }
}
