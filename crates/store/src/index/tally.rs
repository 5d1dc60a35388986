//! Sums figures about documents by their publishers.

use std::ops::Range;

use axep_proto::messages::Tallies;
use tantivy::DocId;

use super::docs::Docs;
use super::segment::Segment;

/// Adds the number of documents at one `position` of each publisher's `width` figures.
pub fn count(segment: &Segment, docs: &Docs, position: usize, width: usize, tallies: &mut Tallies) {
    let publisher = segment.publishers.min_value();
    if publisher == segment.publishers.max_value() && !docs.is_empty() {
        tallies.entry(publisher).or_insert_with(|| vec![0; width])[position] += docs.len() as u64;
    } else {
        tally(segment, docs, position..position + 1, width, |_| [1], tallies);
    }
}

/// Adds the `figures` of each document at these `positions` of its publisher's `width` figures.
pub fn tally<const N: usize>(
    segment: &Segment,
    docs: &Docs,
    positions: Range<usize>,
    width: usize,
    figures: impl Fn(DocId) -> [u64; N],
    tallies: &mut Tallies,
) {
    if docs.is_empty() {
        return;
    }
    let mut flush = |publisher, sums: [u64; N]| {
        let row = tallies.entry(publisher).or_insert_with(|| vec![0; width]);
        row[positions.clone()].iter_mut().zip(sums).for_each(|(total, sum)| *total += sum);
    };
    let add = |mut sums: [u64; N], doc| {
        sums.iter_mut().zip(&figures(doc)).for_each(|(sum, one)| *sum += one);
        sums
    };
    let publishers = &segment.publishers;
    if publishers.min_value() == publishers.max_value() {
        return flush(publishers.min_value(), docs.fold([0; N], add));
    }
    // A publisher's records mostly come in runs.
    let last = docs.fold(None, |run, doc| {
        let publisher = publishers.get_val(doc);
        let sums = match run {
            Some((known, sums)) if known == publisher => sums,
            ended => {
                ended.into_iter().for_each(|(known, sums)| flush(known, sums));
                [0; N]
            }
        };
        Some((publisher, add(sums, doc)))
    });
    last.into_iter().for_each(|(publisher, sums)| flush(publisher, sums));
}
