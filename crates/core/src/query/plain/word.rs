//! When a record's word counts as the word that was typed.

use super::MAX_WORD_BYTES;
use super::stem::Stemming;

/// The most typing errors that are forgiven in one word.
pub const MAX_TYPOS: u8 = 2;

/// The shortest last word that may be unfinished, and the same for one with digits.
const MIN_PREFIX_CHARS: usize = 2;
const MIN_NUMBER_PREFIX_CHARS: usize = 5;

/// Whether a folded word says too little to make a hit: the function words of English, and the articles
/// of some other languages that are no English words.
#[rustfmt::skip]
pub fn is_stop_word(word: &str) -> bool {
    matches!(
        word,
        "a" | "an" | "and" | "are" | "as" | "at" | "be" | "been" | "but" | "by" | "can" | "could"
            | "did" | "do" | "does" | "for" | "from" | "had" | "has" | "have" | "how" | "if" | "in"
            | "into" | "is" | "it" | "its" | "of" | "on" | "or" | "s" | "should" | "so" | "such"
            | "that" | "the" | "their" | "then" | "there" | "these" | "they" | "this" | "to" | "was"
            | "were" | "what" | "when" | "where" | "which" | "who" | "why" | "with" | "would"
            | "das" | "de" | "del" | "der" | "des" | "di" | "du" | "el" | "et" | "il" | "la" | "le"
            | "les" | "und"
    )
}

/// Whether typing errors are looked for in a folded word. A wrong digit makes another number.
pub fn can_be_misspelt(word: &str) -> bool {
    word.chars().nth(2).is_some()
        && word.len() <= MAX_WORD_BYTES
        && !word.bytes().any(|byte| byte.is_ascii_digit())
}

/// The number of letters that are wrong, missing, spare or swapped, if it is at most `most`.
pub fn typos_between(typed: &str, word: &str, most: u8) -> Option<u8> {
    let is_near = typed.chars().count().abs_diff(word.chars().count()) <= most.into();
    let typos = (is_near && can_be_misspelt(word)).then(|| strsim::osa_distance(typed, word))?;
    (typos <= most.into()).then_some(typos as u8)
}

/// How near a record's word is to the typed one, the nearest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closeness {
    /// It is the same.
    Same,
    /// It is another form, with the same stem.
    Form,
    /// It starts with the unfinished last word.
    Completion,
    /// It is one typing error away.
    OneTypo,
    /// It is two typing errors away.
    TwoTypos,
}

/// One word of a plain query.
#[derive(Clone, Debug)]
pub struct QueryWord {
    /// The folded word.
    pub text: String,
    /// Whether it may be unfinished.
    pub is_prefix: bool,
    /// How many typing errors are forgiven.
    pub typos: u8,
    /// Its inverse document frequency, in thousandths. With 0 it is left out.
    pub weight: u16,
    /// Its stem by each stemmer, with the length of its root.
    stems: Vec<(String, Option<usize>)>,
}

impl QueryWord {
    pub(super) fn new(text: &str, is_last: bool) -> Self {
        let has_digits = text.bytes().any(|byte| byte.is_ascii_digit());
        let shortest = if has_digits { MIN_NUMBER_PREFIX_CHARS } else { MIN_PREFIX_CHARS };
        let stems = Stemming::all().map(|stemming| (stemming.stem(text), stemming));
        Self {
            text: text.to_owned(),
            is_prefix: is_last && text.chars().count() >= shortest,
            typos: 0,
            weight: 1,
            stems: stems
                .map(|(stem, stemming)| {
                    (stem.to_string(), root_bytes(text, &stem, stemming).filter(|_| !has_digits))
                })
                .collect(),
        }
    }

    /// Its stem in a language.
    pub fn stem(&self, stemming: Stemming) -> &str {
        &self.stems[usize::from(stemming.number())].0
    }

    /// What its other forms in a language start with, so that an index can find them in its sorted
    /// words. A single letter and a number have no other forms.
    pub fn root(&self, stemming: Stemming) -> Option<&str> {
        Some(&self.text[..self.stems[usize::from(stemming.number())].1?])
    }

    /// How near a word of a record with this stemming is, if it counts at all.
    pub fn closeness(&self, word: &str, stemming: Stemming) -> Option<Closeness> {
        if word == self.text {
            Some(Closeness::Same)
        } else if self.root(stemming).is_some_and(|root| word.starts_with(root))
            && stemming.stem(word) == self.stem(stemming)
        {
            Some(Closeness::Form)
        } else if self.is_prefix && word.starts_with(&self.text) {
            Some(Closeness::Completion)
        } else if self.typos == 0 {
            None
        } else {
            let typos = typos_between(&self.text, word, self.typos)?;
            Some(if typos == 1 { Closeness::OneTypo } else { Closeness::TwoTypos })
        }
    }
}

/// The length of what a word has in common with its stem, without the last letters that other forms may
/// lack. In English that is an `i` or an `e`, as for `cities` and `hoping`. Other languages change more, as
/// for `chevaux`.
fn root_bytes(word: &str, stem: &str, stemming: Stemming) -> Option<usize> {
    let pairs = word.char_indices().zip(stem.chars());
    let common = pairs.take_while(|((_, typed), stemmed)| typed == stemmed);
    let ends = Vec::from_iter(common.map(|((at, c), _)| at + c.len_utf8()));
    let unsure = match stemming {
        Stemming::ENGLISH => {
            (stem.ends_with(['i', 'e']) && ends.len() == stem.chars().count()).into()
        }
        _ => 2,
    };
    ends.get(ends.len().saturating_sub(1 + unsure).max(1)).copied()
}
