//! Finds the words of an index that are a typing error or two from a given one.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::LazyLock;

use axep_core::query::plain::typos_between;
use axep_proto::messages::Spelling;
use axep_proto::summary::terms::PlainTerm;
use levenshtein_automata::{DFA, Distance, LevenshteinAutomatonBuilder, SINK_STATE};
use tantivy::postings::TermInfo;
use tantivy_fst::Automaton;

use super::IndexError;
use super::select::Selector;

/// In a shorter word, two errors would leave too little of it.
const LETTERS_FOR_TWO_TYPOS: usize = 5;

/// The automaton's state after the end of a word that it has accepted.
const ACCEPTED: u32 = u32::MAX;

/// Accepts the plain terms of the words near one.
pub struct NearTerms(DFA);

impl NearTerms {
    pub fn new(word: &str, typos: u8) -> Self {
        static ONE: LazyLock<LevenshteinAutomatonBuilder> =
            LazyLock::new(|| LevenshteinAutomatonBuilder::new(1, true));
        static TWO: LazyLock<LevenshteinAutomatonBuilder> =
            LazyLock::new(|| LevenshteinAutomatonBuilder::new(2, true));
        Self(if typos > 1 { TWO.build_dfa(word) } else { ONE.build_dfa(word) })
    }

    /// Passes those terms of a segment to `each`.
    pub fn for_each(
        &self,
        selector: &Selector<'_>,
        mut each: impl FnMut(&[u8], &TermInfo) -> Result<(), IndexError>,
    ) -> Result<(), IndexError> {
        selector.check_deadline()?;
        let mut stream = selector.segment.plain_terms.terms().search(self).into_stream()?;
        while let Some((term, info)) = stream.next() {
            each(term, info)?;
        }
        Ok(())
    }
}

impl Automaton for NearTerms {
    type State = u32;

    fn start(&self) -> u32 {
        self.0.initial_state()
    }

    fn is_match(&self, state: &u32) -> bool {
        *state == ACCEPTED
    }

    fn can_match(&self, state: &u32) -> bool {
        *state != SINK_STATE
    }

    fn accept(&self, state: &u32, byte: u8) -> u32 {
        match (*state, byte) {
            (ACCEPTED, _) => ACCEPTED,
            (state, 0) if matches!(self.0.distance(state), Distance::Exact(_)) => ACCEPTED,
            (_, 0) => SINK_STATE,
            (state, byte) => self.0.transition(state, byte),
        }
    }
}

/// The best spelling of a folded word among the records that `reader` may see. That is the word itself if
/// any has it.
pub fn best_spelling(
    selectors: &[Selector<'_>],
    reader: &str,
    typed: &str,
) -> Result<Option<Spelling>, IndexError> {
    let most = if typed.chars().count() < LETTERS_FOR_TWO_TYPOS { 1 } else { 2 };
    let near = NearTerms::new(typed, most);
    let mut frequencies = HashMap::<String, u64>::new();
    for selector in selectors {
        near.for_each(selector, |term, info| {
            let Some(PlainTerm { word, .. }) = PlainTerm::read(term) else { return Ok(()) };
            let mut docs = selector.builder();
            selector.collect_in(
                &selector.segment.plain_terms,
                info,
                &selector.every(),
                &mut docs,
            )?;
            let visible = selector.visible(docs.finish(), reader)?.len();
            *frequencies.entry(word.to_owned()).or_default() += visible as u64;
            Ok(())
        })?;
    }
    let seen = frequencies.into_iter().filter(|(_, frequency)| *frequency > 0);
    let spellings = seen.filter_map(|(word, frequency)| {
        Some(Spelling {
            typos: typos_between(typed, &word, most)?,
            frequency: Reverse(frequency),
            word,
        })
    });
    Ok(spellings.min())
}
