//! DSpace's Simple Archive Format: a folder for each item, with its description and its files.

use std::fs;
use std::path::{Path, PathBuf};

use super::{XmlDocument, XmlRecord};
use crate::error::CatalogError;
use crate::import::{CatalogEntry, EntryLocation, EntrySource, Interpretation, RowBuilder};
use crate::row::ParsedRecord;
use crate::values::{ContentFiles, ParseContext};

const DESCRIPTION: &str = "dublin_core.xml";

/// The size limit of each file that describes an item.
const MAX_FILE_BYTES: u64 = 8 << 20;

pub struct DspaceArchive {
    /// The items' folders, sorted by name.
    items: Vec<PathBuf>,
    read: usize,
    imports_files: bool,
    row_builder: RowBuilder,
}

fn sorted_entries(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut paths = paths.collect::<std::io::Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

fn name_of(path: &Path) -> std::borrow::Cow<'_, str> {
    path.file_name().unwrap_or_default().to_string_lossy()
}

impl DspaceArchive {
    /// Opens an archive, or the folder of a single item.
    pub fn open(folder: &Path, context: &ParseContext) -> Result<Self, CatalogError> {
        let unreadable = |error| CatalogError::Read(folder.to_owned(), error);
        let is_item = |path: &PathBuf| path.join(DESCRIPTION).exists();
        let mut items = vec![std::path::absolute(folder).map_err(unreadable)?];
        if !is_item(&items[0]) {
            items = sorted_entries(&items[0]).map_err(unreadable)?;
            items.retain(|path| path.is_dir() && !name_of(path).starts_with(['.', '_']));
        }
        if !items.iter().any(is_item) {
            let cause = format!(
                "it is a folder, and none in it has DSpace's {DESCRIPTION}: name the catalogue's file"
            );
            return Err(CatalogError::Unusable(folder.to_owned(), cause));
        }
        let imports_files = matches!(context.options.files, ContentFiles::In(_));
        Ok(Self { items, read: 0, imports_files, row_builder: RowBuilder::new(context) })
    }

    fn item(&self, folder: &Path) -> Result<XmlRecord, String> {
        let mut record = description(folder, DESCRIPTION)?;
        // Each further schema has a file of its own.
        for path in sorted_entries(folder).map_err(|error| error.to_string())? {
            let name = name_of(&path);
            if name.starts_with("metadata_") && name.ends_with(".xml") {
                let further = description(folder, &name)?.fields;
                further.into_iter().for_each(|(name, values)| record.add(name, values));
            }
        }
        let optional = |name| folder.join(name).exists().then(|| read(folder, name)).transpose();
        let is_identified =
            ["dc.identifier", "dc.identifier.uri"].iter().any(|it| record.fields.contains_key(*it));
        if !is_identified && let Some(handle) = optional("handle")? {
            record.add("dc.identifier".into(), [handle]);
        }
        let contents = optional("contents")?.unwrap_or_default();
        // Licences, thumbnails and extracted text are in other bundles.
        let originals = contents.lines().filter_map(|line| {
            let mut parts = line.split('\t').map(str::trim);
            let name = parts.next().filter(|name| !name.is_empty())?;
            let bundle = parts.find_map(|part| part.strip_prefix("bundle:"));
            bundle.is_none_or(|bundle| bundle == "ORIGINAL").then_some(name)
        });
        let path = |name| {
            if self.imports_files { resolve_inside(folder, name) } else { Ok(folder.join(name)) }
        };
        let content = match &originals.map(path).collect::<Result<Vec<_>, _>>()?[..] {
            [] => None,
            [only] => Some(only.clone()),
            _ => Some(folder.to_owned()),
        };
        record.fields.extend(content.map(|it| ("file".into(), vec![it.to_string_lossy().into()])));
        Ok(record)
    }
}

/// An archive is untrusted, so neither a name nor a symbolic link may lead out of its item.
fn resolve_inside(folder: &Path, name: &str) -> Result<PathBuf, String> {
    let real = |path: &Path| path.canonicalize().map_err(|error| format!("{name}: {error}"));
    let path = folder.join(name);
    if !real(&path)?.starts_with(real(folder)?) {
        return Err(format!("{name} is not inside the item's folder"));
    }
    Ok(path)
}

fn read(folder: &Path, name: &str) -> Result<String, String> {
    let path = resolve_inside(folder, name)?;
    if !path.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() <= MAX_FILE_BYTES)
    {
        return Err(format!("{name} is not a file of up to {} MiB", MAX_FILE_BYTES >> 20));
    }
    let text = fs::read(path).and_then(|bytes| axep_core::text::decode(&bytes));
    text.map_err(|error| format!("{name}, {error}"))
}

fn description(folder: &Path, name: &str) -> Result<XmlRecord, String> {
    match XmlDocument::new(read(folder, name)?.as_bytes(), &Default::default()).next_record() {
        Ok(Some(XmlRecord { rejection: Some(cause), .. })) => Err(format!("{name}: {cause}")),
        Ok(Some(record)) => Ok(record),
        Ok(None) => Err(format!("{name} has no <dublin_core>")),
        Err(error) => Err(format!("{name}, {error}")),
    }
}

impl EntrySource for DspaceArchive {
    fn next_entry(&mut self) -> Result<Option<CatalogEntry>, CatalogError> {
        let Some(folder) = self.items.get(self.read) else { return Ok(None) };
        self.read += 1;
        let record = self.item(folder);
        let mut item = record
            .map_or_else(ParsedRecord::rejection, |record| record.item(&mut self.row_builder));
        if let ParsedRecord::Rejection { reason, .. } = &mut item {
            *reason = format!("{}: {reason}", name_of(folder));
        }
        Ok(Some(CatalogEntry { location: EntryLocation::Record(self.read as u64), item }))
    }

    fn progress(&self) -> (u64, u64) {
        (self.read as u64, self.items.len() as u64)
    }

    fn interpretation(&self) -> Interpretation {
        let format = "DSpace's Simple Archive Format".to_owned();
        self.row_builder.interpretation(Interpretation { format, ..Interpretation::default() })
    }
}
