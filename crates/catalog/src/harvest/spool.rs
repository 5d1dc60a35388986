//! Spools the records of a harvest to a temporary file until the harvest ends.
//!
//! A record that changes during a harvest appears again in a later page, and only its last copy
//! counts. Spooling also keeps the repository from waiting for the node, so its tokens do not
//! expire.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Lines, Write};
use std::sync::Arc;

use axep_core::object::Axoid;
use tempfile::{NamedTempFile, TempPath};

use crate::error::CatalogError;
use crate::import::xml::XmlRecord;
use crate::import::{
    Catalog, CatalogEntry, EntryLocation, EntrySource, Interpretation, RowBuilder, formats,
};
use crate::row::ParsedRecord;
use crate::seen::SeenSet;
use crate::values::{ImportOptions, ParseContext};

pub struct Spool {
    file: BufWriter<NamedTempFile>,
    seen: SeenSet,
    /// The number of the last record with each identifier that has come more than once.
    repeated: HashMap<Axoid, u64>,
    pub records: u64,
    /// The number of records whose identifier was new.
    pub distinct: u64,
}

fn key(record: &XmlRecord) -> Option<Axoid> {
    record.identifier.as_deref().map(|identifier| Axoid::derived("", identifier))
}

impl Spool {
    pub fn new() -> io::Result<Self> {
        let file = BufWriter::new(NamedTempFile::new()?);
        Ok(Self {
            file,
            seen: SeenSet::default(),
            repeated: HashMap::new(),
            records: 0,
            distinct: 0,
        })
    }

    pub fn push(&mut self, record: &XmlRecord) -> io::Result<()> {
        self.records += 1;
        if let Some(key) = key(record) {
            match self.seen.insert(key.uuid(), self.records)? {
                Some(_) => drop(self.repeated.insert(key, self.records)),
                None => self.distinct += 1,
            }
        }
        serde_json::to_writer(&mut self.file, record)?;
        writeln!(self.file)
    }

    /// Turns the records into a catalogue. A `failure` becomes a rejected entry after the last
    /// record.
    pub fn into_catalog(
        self,
        failure: Option<String>,
        interpretation: Interpretation,
        options: ImportOptions,
    ) -> Result<Catalog, CatalogError> {
        let Self { file, repeated, records, .. } = self;
        let path = file
            .into_inner()
            .map_err(|error| CatalogError::Scratch(error.into()))?
            .into_temp_path();
        let spooled = Arc::new(SpooledRecords { path, repeated, records, failure, interpretation });
        let (source, context) = formats::with_survey_pass(options, move |context| {
            Ok(Box::new(
                SpoolSource::open(spooled.clone(), context).map_err(CatalogError::Scratch)?,
            ))
        })?;
        Ok(Catalog::new(source, &context))
    }
}

struct SpooledRecords {
    path: TempPath,
    repeated: HashMap<Axoid, u64>,
    records: u64,
    failure: Option<String>,
    interpretation: Interpretation,
}

struct SpoolSource {
    lines: Lines<BufReader<File>>,
    spooled: Arc<SpooledRecords>,
    read: u64,
    row_builder: RowBuilder,
    failure: Option<String>,
}

impl SpoolSource {
    fn open(spooled: Arc<SpooledRecords>, context: &ParseContext) -> io::Result<Self> {
        let lines = BufReader::new(File::open(&spooled.path)?).lines();
        Ok(Self {
            lines,
            failure: spooled.failure.clone(),
            spooled,
            read: 0,
            row_builder: RowBuilder::new(context),
        })
    }
}

impl EntrySource for SpoolSource {
    fn next_entry(&mut self) -> Result<Option<CatalogEntry>, CatalogError> {
        for line in &mut self.lines {
            self.read += 1;
            let record = line.and_then(|line| Ok(serde_json::from_str::<XmlRecord>(&line)?));
            let record = record.map_err(CatalogError::Scratch)?;
            let last = key(&record).and_then(|key| self.spooled.repeated.get(&key));
            if last.is_none_or(|last| *last == self.read) {
                let item = record.item(&mut self.row_builder);
                return Ok(Some(CatalogEntry { location: EntryLocation::Record(self.read), item }));
            }
        }
        let start = EntryLocation::Record(self.read + 1);
        Ok(self
            .failure
            .take()
            .map(|cause| CatalogEntry { location: start, item: ParsedRecord::rejection(cause) }))
    }

    fn progress(&self) -> (u64, u64) {
        (self.read, self.spooled.records)
    }

    fn interpretation(&self) -> Interpretation {
        self.row_builder.interpretation(self.spooled.interpretation.clone())
    }
}
