//! The records of a harvest, put aside until it has ended.
//!
//! A record that changes during a harvest comes again in a later page, and only that one counts.
//! And the repository does not wait for the node meanwhile, so its tokens do not expire.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Lines, Write};
use std::sync::Arc;

use axep_core::object::Axoid;
use tempfile::{NamedTempFile, TempPath};

use crate::xml::Found;
use crate::{
    Catalog, CatalogError, Entry, Item, Named, Options, Place, Reading, Seen, Source,
    Understanding, formats,
};

pub struct Spool {
    file: BufWriter<NamedTempFile>,
    seen: Seen,
    /// The number of the last record with each identifier that has come more than once.
    repeated: HashMap<Axoid, u64>,
    pub records: u64,
    /// Those of them whose identifier was new.
    pub distinct: u64,
}

fn key(found: &Found) -> Option<Axoid> {
    found.identifier.as_deref().map(|identifier| Axoid::derived("", identifier))
}

impl Spool {
    pub fn new() -> io::Result<Self> {
        let file = BufWriter::new(NamedTempFile::new()?);
        Ok(Self { file, seen: Seen::default(), repeated: HashMap::new(), records: 0, distinct: 0 })
    }

    pub fn push(&mut self, found: &Found) -> io::Result<()> {
        self.records += 1;
        if let Some(key) = key(found) {
            match self.seen.insert(key.uuid(), self.records)? {
                Some(_) => drop(self.repeated.insert(key, self.records)),
                None => self.distinct += 1,
            }
        }
        serde_json::to_writer(&mut self.file, found)?;
        writeln!(self.file)
    }

    /// The records as a catalogue. A `failure` is the refusal of all that should have followed.
    pub fn into_catalog(
        self,
        failure: Option<String>,
        understanding: Understanding,
        options: Options,
    ) -> Result<Catalog, CatalogError> {
        let Self { file, repeated, records, .. } = self;
        let path = file
            .into_inner()
            .map_err(|error| CatalogError::Scratch(error.into()))?
            .into_temp_path();
        let kept = Arc::new(Kept { path, repeated, records, failure, understanding });
        let (source, reading) = formats::surveyed(options, move |reading| {
            Ok(Box::new(Harvested::open(kept.clone(), reading).map_err(CatalogError::Scratch)?))
        })?;
        Ok(Catalog::new(source, &reading))
    }
}

struct Kept {
    path: TempPath,
    repeated: HashMap<Axoid, u64>,
    records: u64,
    failure: Option<String>,
    understanding: Understanding,
}

struct Harvested {
    lines: Lines<BufReader<File>>,
    kept: Arc<Kept>,
    read: u64,
    named: Named,
    failure: Option<String>,
}

impl Harvested {
    fn open(kept: Arc<Kept>, reading: &Reading) -> io::Result<Self> {
        let lines = BufReader::new(File::open(&kept.path)?).lines();
        Ok(Self { lines, failure: kept.failure.clone(), kept, read: 0, named: Named::new(reading) })
    }
}

impl Source for Harvested {
    fn next_entry(&mut self) -> Result<Option<Entry>, CatalogError> {
        for line in &mut self.lines {
            self.read += 1;
            let found = line.and_then(|line| Ok(serde_json::from_str::<Found>(&line)?));
            let found = found.map_err(CatalogError::Scratch)?;
            let last = key(&found).and_then(|key| self.kept.repeated.get(&key));
            if last.is_none_or(|last| *last == self.read) {
                let item = found.item(&mut self.named);
                return Ok(Some(Entry { place: Place::Record(self.read), item }));
            }
        }
        let place = Place::Record(self.read + 1);
        Ok(self.failure.take().map(|why| Entry { place, item: Item::refusal(why) }))
    }

    fn progress(&self) -> (u64, u64) {
        (self.read, self.kept.records)
    }

    fn understanding(&self) -> Understanding {
        self.named.understanding(self.kept.understanding.clone())
    }
}
