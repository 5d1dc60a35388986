//! Normalises text for comparison, and splits it into words.

use any_ascii::any_ascii_char;
use icu_casemap::CaseMapper;
use icu_properties::props::{
    Dash, DefaultIgnorableCodePoint, GeneralCategory, QuotationMark, Script,
};
use icu_properties::{CodePointMapData, CodePointSetData};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::{canonical_combining_class, is_combining_mark};

/// What people type for a quotation mark or an apostrophe, beside Unicode's own quotation marks.
const LIKE_QUOTES: [char; 9] = ['`', '´', '′', '″', 'ʼ', 'ʻ', 'ʹ', '׳', '״'];

/// The distance from a katakana to the hiragana of the same sound.
const KANA_OFFSET: u32 = 0x60;

/// Folds `text`, so that spellings which a search should not tell apart become equal.
///
/// The result is in NFKD and case-folded, and has single spaces and none at the ends. Accents, vowel
/// points and invisible characters are gone. Latin letters, digits and dashes are ASCII, and every
/// quotation mark is an apostrophe.
pub fn fold(text: &str) -> String {
    if is_normal_ascii(text) {
        return text.to_ascii_lowercase();
    }
    let quotes = CodePointSetData::new::<QuotationMark>();
    let is_quote = |c: char| quotes.contains(c) || LIKE_QUOTES.contains(&c);
    let decomposed = String::from_iter(
        text.chars().map(|c| if is_quote(c) { '\'' } else { c }).nfkd().filter(|c| !is_ignored(*c)),
    );
    let mut folded = String::with_capacity(text.len());
    for c in CaseMapper::new().fold_string(&decomposed).chars() {
        match c {
            _ if c.is_whitespace() => {
                folded.extend((!folded.is_empty() && !folded.ends_with(' ')).then_some(' '));
            }
            _ if is_quote(c) => folded.push('\''),
            _ if c.is_ascii() => folded.push(c),
            _ => push_base_form(c, &mut folded),
        }
    }
    folded.truncate(folded.trim_end().len());
    folded
}

/// Whether people leave a character out when they type. The marks that stay, such as the virama, the
/// voicing mark of kana and Thai vowels, make another letter.
fn is_ignored(c: char) -> bool {
    const TATWEEL: char = '\u{640}';
    !c.is_ascii()
        && (matches!(canonical_combining_class(c), 1 | 7 | 10..=36 | 200..)
            || c == TATWEEL
            || CodePointSetData::new::<DefaultIgnorableCodePoint>().contains(c))
}

fn push_base_form(c: char, folded: &mut String) {
    let category = CodePointMapData::<GeneralCategory>::new().get(c);
    let is_latin = CodePointMapData::<Script>::new().get(c) == Script::Latin;
    let ascii = any_ascii_char(c);
    match c {
        _ if (is_latin || category == GeneralCategory::DecimalNumber)
            && !ascii.is_empty()
            && ascii.bytes().all(|byte| byte.is_ascii_alphanumeric()) =>
        {
            folded.push_str(&ascii.to_ascii_lowercase());
        }
        _ if CodePointSetData::new::<Dash>().contains(c) => folded.push('-'),
        'ァ'..='ヶ' => folded.extend(char::from_u32(u32::from(c) - KANA_OFFSET)),
        // Arabic and Persian keyboards have different forms of these letters.
        'ٱ' => folded.push('ا'),
        'ى' | 'ی' => folded.push('ي'),
        'ک' => folded.push('ك'),
        'ة' => folded.push('ه'),
        _ => folded.push(c),
    }
}

/// Whether `text` needs only its case changed, as most catalogue text does.
pub(super) fn is_normal_ascii(text: &str) -> bool {
    let mut last = b' ';
    let is_normal = text.bytes().all(|byte| {
        let before = std::mem::replace(&mut last, byte);
        byte.is_ascii_graphic() && !matches!(byte, b'"' | b'`') || byte == b' ' && before != b' '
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
    fn any_script_is_found_as_a_plain_keyboard_types_it() {
        for (stored, typed) in [
            ("Die Straße", "DIE STRASSE"),
            ("Łódź Søren Cœur Đà Nẵng Þór Æon", "lodz soren coeur da nang thor aeon"),
            ("Işık Yılı", "ISIK YILI"),
            ("„Der Golem“ – l’été «Ω»", "\"der golem\" - l'ete 'ω'"),
            ("Hawaiʻi O´Neill", "hawai'i o'neill"),
            ("Schiff\u{ad}fahrt \u{200e}x", "schifffahrt x"),
            ("Ёжик", "ежик"),
            ("שָׁלוֹם", "שלום"),
            ("أَفْـلَام ١٩٩٨ کتاب", "افلام 1998 كتاب"),
            ("ゴジラ ｱｷﾗ", "ごじら あきら"),
        ] {
            assert_eq!(fold(stored), fold(typed));
            assert_eq!(fold(&fold(stored)), fold(stored));
        }
        assert_ne!(fold("が"), fold("か"));
    }

    #[test]
    fn words_are_runs_of_letters_and_digits_or_single_unspaced_characters() {
        let split = |text| words(&fold(text)).collect::<Vec<_>>().join("|");
        assert_eq!(split("L'été, no.5_b"), "l|ete|no|5|b");
        assert_eq!(split("NHK東京2020が"), "nhk|東|京|2020|か\u{3099}");
        assert_eq!(split("น้ำ हिन्दी"), "น|\u{e49}|\u{e4d}|า|हिन्दी");
    }
}
