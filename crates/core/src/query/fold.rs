//! Normalises text for comparison (case and accent folding), and splits it into words.

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// Folds `text`: NFKD without the marks U+0300 to U+036F, in lower case, with single spaces and
/// none at the ends.
pub fn fold(text: &str) -> String {
    if is_normal_ascii(text) {
        return text.to_ascii_lowercase();
    }
    let mut folded = String::with_capacity(text.len());
    let mut pending_space = false;
    let mut push = |c: char| {
        if c.is_whitespace() {
            pending_space = !folded.is_empty();
        } else {
            if std::mem::take(&mut pending_space) {
                folded.push(' ');
            }
            folded.push(c);
        }
    };

    let unaccented = text.nfkd().filter(|c| !('\u{300}'..='\u{36f}').contains(c));
    // Σ has two lower-case forms, depending on its position in the word.
    unaccented.flat_map(char::to_lowercase).for_each(|c| push(if c == 'ς' { 'σ' } else { c }));
    folded
}

/// Whether `text` needs only its case changed, as most catalogue text does.
fn is_normal_ascii(text: &str) -> bool {
    let mut last = b' ';
    let is_normal = text.bytes().all(|byte| {
        let before = std::mem::replace(&mut last, byte);
        byte.is_ascii_graphic() || byte == b' ' && before != b' '
    });
    is_normal && last != b' '
}

/// The words of folded text. In scripts written without spaces each character is a word, so that
/// any run of them is a phrase.
pub fn words(folded: &str) -> impl Iterator<Item = &str> {
    let mut rest = folded;
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches(|c: char| !c.is_alphanumeric() && !is_unspaced_script(c));
        let mut chars = rest.chars();
        let after = if is_unspaced_script(chars.next()?) {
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
    (c.is_alphanumeric() || is_combining_mark(c)) && !is_unspaced_script(c)
}

fn is_unspaced_script(c: char) -> bool {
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
        let split = |text| words(&fold(text)).collect::<Vec<_>>().join("|");
        assert_eq!(split("L'été, no.5_b"), "l|ete|no|5|b");
        assert_eq!(split("NHK東京2020が"), "nhk|東|京|2020|か\u{3099}");
        assert_eq!(split("น้ำ हिन्दी"), "น|\u{e49}|\u{e4d}|า|हिन्दी");
    }
}
