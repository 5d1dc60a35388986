//! Sets of a segment's documents. A set takes at most about one bit per document.

use tantivy::DocId;

#[derive(Clone)]
pub enum Docs {
    /// All documents of a segment of this size.
    Every(u32),
    /// A list in ascending order.
    Few(Vec<DocId>),
    /// A bitset in which at least one bit is set.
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

    pub fn len(&self) -> usize {
        match self {
            Self::Every(size) => *size as usize,
            Self::Few(docs) => docs.len(),
            Self::Many(bits) => bits.iter().map(|word| word.count_ones() as usize).sum(),
        }
    }

    #[inline]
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

/// Builds a [`Docs`] from documents that come in any order, and may repeat.
pub struct DocsBuilder {
    size: u32,
    few: Vec<DocId>,
    many: Vec<u64>,
}

impl DocsBuilder {
    /// Creates a builder for a segment of `size` documents.
    pub fn new(size: u32) -> Self {
        Self { size, few: Vec::new(), many: Vec::new() }
    }

    #[inline]
    pub fn add(&mut self, doc: DocId) {
        if !self.many.is_empty() {
            self.many[doc as usize / 64] |= 1 << (doc % 64);
            return;
        }
        self.few.push(doc);
        // From this length on, the list would be larger than a bitset.
        if self.few.len() > (self.size / DocId::BITS) as usize {
            self.many = vec![0; self.size.div_ceil(64) as usize];
            let few = std::mem::take(&mut self.few);
            self.add_all(few);
        }
    }

    pub fn add_all(&mut self, docs: impl IntoIterator<Item = DocId>) {
        docs.into_iter().for_each(|doc| self.add(doc));
    }

    /// Adds a whole set.
    pub fn add_set(&mut self, docs: &Docs) {
        let Docs::Many(bits) = docs else { return self.add_all(docs.iter()) };
        if self.many.is_empty() {
            self.many.clone_from(bits);
            let few = std::mem::take(&mut self.few);
            return self.add_all(few);
        }
        self.many.iter_mut().zip(bits).for_each(|(word, other)| *word |= other);
    }

    pub fn finish(mut self) -> Docs {
        if !self.many.is_empty() {
            return Docs::Many(self.many);
        }
        // The stable sort is fast on a few ascending runs, which is what postings yield.
        self.few.sort();
        self.few.dedup();
        Docs::Few(self.few)
    }
}

/// Finds the position of a document in a set in constant time.
pub struct Positions {
    /// For every 64 documents, their bits and the number of earlier members.
    words: Vec<(u64, u32)>,
}

impl Positions {
    pub fn new(docs: &Docs, size: u32) -> Self {
        let mut words = vec![(0, 0); size.div_ceil(64) as usize];
        match docs {
            Docs::Many(bits) => words.iter_mut().zip(bits).for_each(|(word, bits)| word.0 = *bits),
            _ => docs.iter().for_each(|doc| words[doc as usize / 64].0 |= 1 << (doc % 64)),
        }
        let mut earlier = 0;
        for (bits, count) in &mut words {
            *count = earlier;
            earlier += bits.count_ones();
        }
        Self { words }
    }

    #[inline]
    pub fn of(&self, doc: DocId) -> Option<usize> {
        let (bits, earlier) = self.words[doc as usize / 64];
        let bit = 1 << (doc % 64);
        (bits & bit != 0).then(|| (earlier + (bits & (bit - 1)).count_ones()) as usize)
    }
}
