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
