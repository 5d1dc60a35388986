//! Sets of a segment's documents, which take about one bit a document at most.

use tantivy::DocId;

#[derive(Clone)]
pub enum Docs {
    /// All of a segment of this size.
    Every(u32),
    /// In ascending order.
    Few(Vec<DocId>),
    /// A bit for each document, at least one of them set.
    Many(Vec<u64>),
}

impl Docs {
    pub const NONE: Self = Self::Few(Vec::new());

    pub fn is_empty(&self) -> bool {
        match self {
            Self::Every(size) => *size == 0,
            Self::Few(docs) => docs.is_empty(),
            Self::Many(_) => false,
        }
    }

    pub fn contains(&self, doc: DocId) -> bool {
        match self {
            Self::Every(_) => true,
            Self::Few(docs) => docs.binary_search(&doc).is_ok(),
            Self::Many(bits) => bits[doc as usize / 64] >> (doc % 64) & 1 == 1,
        }
    }

    /// The documents in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = DocId> {
        let (size, docs, bits): (u32, &[DocId], &[u64]) = match self {
            Self::Every(size) => (*size, &[], &[]),
            Self::Few(docs) => (0, docs, &[]),
            Self::Many(bits) => (0, &[], bits),
        };
        let set_bits = bits.iter().zip((0..).step_by(64)).flat_map(|(&word, base): (_, DocId)| {
            let lowest_cleared = |word: &u64| Some(word & (word - 1)).filter(|&word| word != 0);
            std::iter::successors((word != 0).then_some(word), lowest_cleared)
                .map(move |word| base + word.trailing_zeros())
        });
        (0..size).chain(docs.iter().copied()).chain(set_bits)
    }
}

/// Gathers documents in any order, with repeats.
pub struct Gatherer {
    size: u32,
    few: Vec<DocId>,
    many: Vec<u64>,
}

impl Gatherer {
    /// For a segment of `size` documents.
    pub fn new(size: u32) -> Self {
        Self { size, few: Vec::new(), many: Vec::new() }
    }

    pub fn add(&mut self, doc: DocId) {
        if !self.many.is_empty() {
            self.many[doc as usize / 64] |= 1 << (doc % 64);
            return;
        }
        self.few.push(doc);
        // From here on the list would be larger than the bits.
        if self.few.len() > (self.size / DocId::BITS) as usize {
            self.many = vec![0; self.size.div_ceil(64) as usize];
            let few = std::mem::take(&mut self.few);
            self.add_all(few);
        }
    }

    pub fn add_all(&mut self, docs: impl IntoIterator<Item = DocId>) {
        docs.into_iter().for_each(|doc| self.add(doc));
    }

    pub fn finish(mut self) -> Docs {
        if !self.many.is_empty() {
            return Docs::Many(self.many);
        }
        // The stable sort is quick on a few ascending runs, which is what postings give.
        self.few.sort();
        self.few.dedup();
        Docs::Few(self.few)
    }
}
