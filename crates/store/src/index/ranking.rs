//! Keeps the best page of hits while the segments are searched one by one.
//!
//! Within a segment a rank is two integers: a sort value (lower is better) and the tie-break. Only
//! the few hits that may reach the page get a real [`Rank`].

use std::collections::BinaryHeap;
use std::io;
use std::ops::Range;

use axep_core::object::field_name;
use axep_core::query::{Boost, Order, Query, Rank, Scoring};
use tantivy::DocId;
use tantivy::columnar::{BytesColumn, TermOrdHit};

use super::IndexError;
use super::docs::Docs;
use super::plain::PlainSelector;
use super::select::Selector;

/// The hits that are ranked between two deadline checks. They take some tens of microseconds.
const HITS_PER_CHECK: usize = 4096;

pub struct Ranking<'a> {
    criterion: Criterion<'a>,
    shortlist: Shortlist<'a>,
}

enum Criterion<'a> {
    Best(Scoring<'a>),
    Field { name: String, descending: bool },
}

pub struct Shortlist<'a> {
    after: Option<&'a Rank>,
    limit: usize,
    /// The best hits so far, with the worst on top. It holds one more than the limit, to detect
    /// that more follow.
    best: BinaryHeap<(Rank, u64)>,
}

impl<'a> Ranking<'a> {
    pub fn new(query: &'a Query, order: &Order, after: Option<&'a Rank>, limit: usize) -> Self {
        let criterion = match order {
            Order::Best => Criterion::Best(Scoring::of(query)),
            Order::Field { name, descending } => {
                Criterion::Field { name: field_name(name), descending: *descending }
            }
        };
        Self { criterion, shortlist: Shortlist { after, limit, best: BinaryHeap::new() } }
    }

    /// Considers the hits of the selector's segment. If there is a plain text, that decides which are
    /// the best.
    pub fn add(
        &mut self,
        selector: &Selector<'_>,
        text: Option<&PlainSelector<'_>>,
        hits: &Docs,
    ) -> Result<(), IndexError> {
        if hits.is_empty() {
            return Ok(());
        }
        match &self.criterion {
            Criterion::Best(_) if let Some(text) = text => text.rank(hits, &mut self.shortlist),
            Criterion::Best(scoring) => {
                let mut points = points(scoring, selector, hits)?.into_iter();
                let sort_values = hits.iter().map(|doc| {
                    let length = selector.segment.title_lengths.get_val(doc) as u16;
                    (Scoring::score_key(points.next().unwrap_or(0), length), doc)
                });
                let rank = |sort_value, tie_break| Ok(Rank::best(sort_value, tie_break));
                self.shortlist.add(selector, sort_values, Scoring::score_key(0, u16::MAX), rank)
            }
            Criterion::Field { name, descending } => {
                let keys = SortKeys::new(&selector.segment.sort_keys, name, *descending)?;
                let sort_values = hits.iter().map(|doc| (keys.sort_value(doc), doc));
                let rank = |sort_value, tie_break| keys.rank(sort_value, tie_break);
                self.shortlist.add(selector, sort_values, keys.count(), rank)
            }
        }
    }

    /// The best hits with their ids, and whether more follow.
    pub fn finish(self) -> (Vec<(Rank, u64)>, bool) {
        let Shortlist { limit, best, .. } = self.shortlist;
        let mut hits = best.into_sorted_vec();
        let more = hits.len() > limit;
        hits.truncate(limit);
        (hits, more)
    }
}

impl Shortlist<'_> {
    /// Whether a hit of this rank would be kept.
    pub fn has_room_for(&self, rank: &Rank) -> bool {
        self.best.len() <= self.limit || self.best.peek().is_some_and(|(worst, _)| rank < worst)
    }

    /// Considers the hits of one segment. `rank` must rise with the sort value, up to `worst`.
    pub fn add(
        &mut self,
        selector: &Selector<'_>,
        sort_values: impl Iterator<Item = (u64, DocId)>,
        worst: u64,
        rank: impl Fn(u64, u64) -> io::Result<Rank>,
    ) -> Result<(), IndexError> {
        let first = match self.after {
            Some(after) => first_after(after, worst, &rank)?,
            None => (0, 0),
        };
        let mut best = BinaryHeap::new();
        let mut cutoff = u64::MAX;
        for (count, (sort_value, doc)) in sort_values.enumerate() {
            if count % HITS_PER_CHECK == 0 {
                selector.check_deadline()?;
            }
            if !(first.0..=cutoff).contains(&sort_value) {
                continue;
            }
            let tie_break = selector.segment.tie_breaks.get_val(doc);
            if (sort_value, tie_break) >= first {
                offer(&mut best, self.limit, (sort_value, tie_break, doc));
                if best.len() > self.limit {
                    cutoff = best.peek().map_or(cutoff, |&(sort_value, ..)| sort_value);
                }
            }
        }
        for (sort_value, tie_break, doc) in best.into_sorted_vec() {
            selector.check_deadline()?;
            let hit = (rank(sort_value, tie_break)?, selector.segment.ids.get_val(doc));
            if !offer(&mut self.best, self.limit, hit) {
                break;
            }
        }
        Ok(())
    }
}

/// Keeps the `limit + 1` smallest items, and returns whether `item` is among them.
fn offer<T: Ord>(best: &mut BinaryHeap<T>, limit: usize, item: T) -> bool {
    if best.len() <= limit {
        best.push(item);
        return true;
    }
    match best.peek_mut() {
        Some(mut worst) if item < *worst => {
            *worst = item;
            true
        }
        _ => false,
    }
}

/// The smallest sort value and tie-break that rank after `after`. Bisection needs no knowledge of a
/// rank's bytes, so it is correct for any cursor that a peer sends.
fn first_after(
    after: &Rank,
    worst: u64,
    rank: impl Fn(u64, u64) -> io::Result<Rank>,
) -> io::Result<(u64, u64)> {
    let least = |mut range: Range<u64>, holds: &dyn Fn(u64) -> io::Result<bool>| {
        while !range.is_empty() {
            let middle = range.start.midpoint(range.end);
            range = if holds(middle)? { range.start..middle } else { middle + 1..range.end };
        }
        io::Result::Ok(range.start)
    };
    let sort_value = least(0..worst + 1, &|sort_value| Ok(rank(sort_value, u64::MAX)? > *after))?;
    let tie_break = least(0..u64::MAX, &|tie_break| Ok(rank(sort_value, tie_break)? > *after))?;
    Ok((sort_value, tie_break))
}

/// The points of each hit, in the order of the documents. Empty if none has any.
fn points(
    scoring: &Scoring<'_>,
    selector: &Selector<'_>,
    hits: &Docs,
) -> Result<Vec<u32>, IndexError> {
    let mut points = Vec::new();
    for (clue, worth) in &scoring.boosts {
        let found = match clue {
            Boost::Alternative(query) => selector.query(query, None, hits)?,
            Boost::Field(target) => selector.target(target, None, hits)?,
        };
        if found.is_empty() {
            continue;
        }
        if points.is_empty() {
            points = vec![0u32; hits.len()];
        }
        let mut found = found.iter().peekable();
        for (doc, points) in hits.iter().zip(&mut points) {
            if found.next_if_eq(&doc).is_some() {
                *points = points.saturating_add(*worth);
            }
        }
    }
    Ok(points)
}

/// One field's range in a segment's sorted dictionary of sort keys.
struct SortKeys<'a> {
    column: &'a BytesColumn,
    ordinals: Range<u64>,
    head_bytes: usize,
    descending: bool,
}

impl<'a> SortKeys<'a> {
    fn new(column: &'a BytesColumn, field: &str, descending: bool) -> io::Result<Self> {
        let first_from = |mark: char| {
            let hit = column.dictionary().term_ord_or_next(format!("{field}{mark}"))?;
            let (TermOrdHit::Exact(ordinal) | TermOrdHit::Next(ordinal)) = hit;
            io::Result::Ok(ordinal.min(column.num_terms() as u64))
        };
        // No record has a field with NUL in its name, but the name could be mistaken for a field
        // and part of a key.
        let ordinals =
            if field.contains('\0') { 0..0 } else { first_from('\0')?..first_from('\x01')? };
        Ok(Self { column, ordinals, head_bytes: field.len() + 1, descending })
    }

    /// The number of keys, which is also the sort value of a document that has none.
    fn count(&self) -> u64 {
        self.ordinals.end - self.ordinals.start
    }

    fn directed(&self, position: u64) -> u64 {
        if self.descending { self.count() - 1 - position } else { position }
    }

    fn sort_value(&self, doc: DocId) -> u64 {
        let ordinal = self.column.term_ords(doc).find(|ordinal| self.ordinals.contains(ordinal));
        ordinal.map_or(self.count(), |ordinal| self.directed(ordinal - self.ordinals.start))
    }

    fn rank(&self, sort_value: u64, tie_break: u64) -> io::Result<Rank> {
        let mut entry = Vec::new();
        if sort_value < self.count() {
            self.column
                .ord_to_bytes(self.ordinals.start + self.directed(sort_value), &mut entry)?;
        }
        Ok(Rank::sorted(entry.get(self.head_bytes..), self.descending, tie_break))
    }
}
