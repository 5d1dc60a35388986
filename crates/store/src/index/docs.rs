//! Sets of a segment's documents. A set takes at most about one bit per document.

use std::borrow::Cow;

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

    fn bits(&self, size: u32) -> Cow<'_, [u64]> {
        if let Self::Many(bits) = self {
            return bits.into();
        }
        let mut bits = vec![0; size.div_ceil(64) as usize];
        self.iter().for_each(|doc| bits[doc as usize / 64] |= 1 << (doc % 64));
        bits.into()
    }

    /// Like `iter().fold`, in a loop that is tight enough for hundreds of thousands of documents.
    #[inline]
    pub fn fold<T>(&self, start: T, mut add: impl FnMut(T, DocId) -> T) -> T {
        let Self::Many(bits) = self else { return self.iter().fold(start, add) };
        let mut sum = start;
        for (mut word, base) in bits.iter().copied().zip((0..).step_by(64)) {
            while word != 0 {
                sum = add(sum, base + word.trailing_zeros());
                word &= word - 1;
            }
        }
        sum
    }

    /// Its documents that are in `other`, and those that are not. `size` is that of the segment.
    pub fn partition(&self, other: &Self, size: u32) -> [Self; 2] {
        let [own, other] = [self, other].map(|docs| docs.bits(size));
        [0, u64::MAX].map(|flip| {
            let bits =
                Vec::from_iter(own.iter().zip(&*other).map(|(own, other)| own & (other ^ flip)));
            if bits.iter().all(|word| *word == 0) { Self::NONE } else { Self::Many(bits) }
        })
    }

    /// The documents in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = DocId> {
        let (size, docs, bits): (u32, &[DocId], &[u64]) = match self {
            Self::Every(size) => (*size, &[], &[]),
            Self::Few(docs) => (0, docs, &[]),
            Self::Many(bits) => (0, &[], bits),
        };
        (0..size).chain(docs.iter().copied()).chain(SetBits { word: 0, end: 0, later: bits.iter() })
    }
}

/// The positions of the bits that are set.
struct SetBits<'a> {
    /// What is left of the word that ends at `end`.
    word: u64,
    end: DocId,
    later: std::slice::Iter<'a, u64>,
}

impl Iterator for SetBits<'_> {
    type Item = DocId;

    #[inline]
    fn next(&mut self) -> Option<DocId> {
        while self.word == 0 {
            self.word = *self.later.next()?;
            self.end += 64;
        }
        let doc = self.end - 64 + self.word.trailing_zeros();
        self.word &= self.word - 1;
        Some(doc)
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

    /// Announces that so many documents are to be added, with repeats. A bitset saves sorting them.
    pub fn expect(&mut self, count: usize) {
        if self.many.is_empty() && self.few.is_empty() && count > self.size as usize / 1024 {
            self.many = vec![0; self.size.div_ceil(64) as usize];
        }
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

    /// The same for a block of postings.
    pub fn add_block(&mut self, docs: &[DocId]) {
        if self.many.is_empty() {
            return self.add_all(docs.iter().copied());
        }
        let bits = &mut self.many[..];
        docs.iter().for_each(|doc| bits[*doc as usize / 64] |= 1 << (doc % 64));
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
        let mut earlier = 0;
        let word = |bits: &u64| {
            earlier += bits.count_ones();
            (*bits, earlier - bits.count_ones())
        };
        Self { words: docs.bits(size).iter().map(word).collect() }
    }

    #[inline]
    pub fn of(&self, doc: DocId) -> Option<usize> {
        let (bits, earlier) = self.words[doc as usize / 64];
        let bit = 1 << (doc % 64);
        (bits & bit != 0).then(|| (earlier + (bits & (bit - 1)).count_ones()) as usize)
    }
}
