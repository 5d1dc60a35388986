//! The flags of `import`, and what they ask of the reader and of the node.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use axep_catalog::{
    BUILT_IN_PROFILES, ContentFiles, DateOrder, DecimalMark, HarvestSelection, ImportOptions,
    Profile,
};
use axep_core::object::{Digest, field_name};
use clap::Args;
use encoding_rs::Encoding;

use super::maps;
use crate::cli::input::{absolute, absolute_or_url};
use crate::error::Error;
use crate::home::read_text;
use crate::publishing::{Batch, Claim};

/// Hexadecimal digits in the name of a catalogue without `--catalogue`.
const NAME_DIGITS: usize = 10;

#[derive(Args)]
pub struct Import {
    /// CSV, TSV, xlsx, ods, JSON, JSON Lines or XML, a DSpace archive's folder, the URL of a file
    /// or of an OAI-PMH repository, or - for standard input
    pub file: PathBuf,
    /// Show how the columns and records are interpreted, and publish nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Import nothing if a row is refused
    #[arg(long)]
    pub strict: bool,
    /// Withdraw the objects that are no longer in this catalogue
    #[arg(long)]
    pub prune: bool,
    /// Change only the fields and grants that the rows have values for, and add no object
    #[arg(long, conflicts_with = "prune")]
    pub merge: bool,
    /// Import even if the rows seem to be published already as other objects
    #[arg(long)]
    pub allow_duplicates: bool,
    /// Read XML by this profile: a TOML file, or ddex, onix, pbcore, ebucore, marcxml or mods [default: detected]
    #[arg(long, value_name = "FILE|NAME")]
    profile: Option<PathBuf>,
    /// The catalogue's name, for --prune and to remember its --map [default: the catalogue that its rows already belong to]
    #[arg(long, value_name = "NAME")]
    catalogue: Option<String>,
    /// The folder of the files that a `file` column names [default: that of FILE]
    #[arg(long, value_name = "DIR")]
    files: Option<PathBuf>,
    /// Ignore the `file` column
    #[arg(long, conflicts_with = "files")]
    metadata_only: bool,
    /// Read a column as a field, or ignore it with COLUMN=. Can be repeated [default: as for this catalogue before]
    #[arg(long, value_name = "COLUMN=FIELD", value_parser = mapping)]
    map: Vec<(String, String)>,
    /// Do not use the --map that this catalogue was last imported with, and forget that
    #[arg(long)]
    forget_map: bool,
    #[arg(skip)]
    is_map_remembered: bool,
    /// The separator of multiple values in a cell, such as ';', for all fields or for one
    #[arg(long, value_name = "[FIELD=]SEPARATOR", value_parser = splitting, allow_hyphen_values = true)]
    split: Vec<(Option<String>, String)>,
    /// How a date such as 03/04/2005 is read [default: inferred from its column]
    #[arg(long, value_enum, value_name = "ORDER")]
    dates: Option<DateOrder>,
    /// The decimal mark of a price such as 1,250 [default: inferred from its column]
    #[arg(long, value_enum, value_name = "MARK")]
    decimal: Option<DecimalMark>,
    /// The text encoding, such as windows-1250 or utf-16le [default: detected]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
    /// The sheet of a workbook, by name or number
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// The line that has the column names [default: detected from the names]
    #[arg(long, value_name = "LINE")]
    header: Option<u64>,
    /// Let outsiders have these objects too. That cannot be undone
    #[arg(long)]
    open: bool,
    /// Let only this member find and download them. Can be repeated
    #[arg(long, value_name = "MEMBER", conflicts_with = "open")]
    to: Vec<String>,
    /// Let every member have the objects that were restricted
    #[arg(long, conflicts_with = "to")]
    to_all: bool,
    #[command(flatten)]
    file_flags: crate::cli::file_flags::FileFlags,
    #[command(flatten)]
    media: crate::cli::media_flags::MediaFlags,
    #[command(flatten)]
    terms: crate::cli::terms::TermsArgs,
    #[command(flatten)]
    pub selection: HarvestSelection,
}

fn read_profile(name: &Path) -> Result<Arc<Profile>, Error> {
    let profile = match BUILT_IN_PROFILES.iter().find(|(known, _)| Path::new(known) == name) {
        Some((_, text)) => Profile::parse(text).map(Profile::for_any_document),
        None => Profile::parse(&read_text(name)?),
    };
    profile.map(Arc::new).map_err(|cause| Error::usage(format!("{}: {cause}", name.display())))
}

fn mapping(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.rsplit_once('=').map(|(column, field)| (column.into(), field.into()));
    pair.ok_or("write COLUMN=FIELD, such as Titel=title")
}

fn splitting(text: &str) -> Result<(Option<String>, String), &'static str> {
    let (field, separator) = match text.split_once('=') {
        Some((field, separator)) if !field.trim().is_empty() => {
            (Some(field_name(field)), separator)
        }
        _ if text.is_empty() => return Err("give a separator, such as ';'"),
        _ => (None, text),
    };
    Ok((field, separator.replace("\\n", "\n").replace("\\t", "\t")))
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("name an encoding such as windows-1250, windows-1251, macintosh or shift_jis")
}

impl Import {
    pub(super) fn url(&self) -> Option<&str> {
        self.file.to_str().filter(|name| name.contains("://"))
    }

    /// The catalogue's name in messages. A URL is shown without credentials and query.
    pub(super) fn shown(&self) -> PathBuf {
        self.url().map_or_else(|| self.file.clone(), |url| axep_net::http::redacted_url(url).into())
    }

    pub(super) fn options(&self, member: Option<String>) -> Result<ImportOptions, Error> {
        let files = match &self.files {
            _ if self.metadata_only => ContentFiles::Skipped,
            Some(dir) if !dir.is_dir() && !axep_store::is_bucket_url(dir) => {
                return Err(Error::not_found(format!("--files {dir:?} is not a folder")));
            }
            Some(dir) => ContentFiles::In(absolute_or_url(dir)?),
            None if self.url().is_some() => ContentFiles::Skipped,
            None => absolute(&self.file)?
                .parent()
                .map_or(ContentFiles::Skipped, |d| ContentFiles::In(d.into())),
        };
        Ok(ImportOptions {
            member,
            files,
            map: self.map.clone(),
            split: self.split.clone(),
            dates: self.dates,
            decimal: self.decimal,
            encoding: self.encoding,
            sheet: self.sheet.clone(),
            header: self.header,
            is_sidecar: false,
            is_map_remembered: self.is_map_remembered,
            profile: self.profile.as_deref().map(read_profile).transpose()?,
        })
    }

    /// The name under which its map is remembered. A pipe has none.
    fn map_name(&self) -> Option<String> {
        self.catalogue.clone().or_else(|| self.place().map(|place| self.name_of("", &place)))
    }

    /// Takes the map of the catalogue's last import unless it has its own, and returns a note if it does.
    pub(super) fn recall_map(&mut self, home: &Path) -> Result<Option<String>, Error> {
        if let Some(name) = self.map_name().filter(|_| self.map.is_empty() && !self.forget_map) {
            self.map = maps::recall(home, &name)?;
            self.is_map_remembered = !self.map.is_empty();
        }
        let flags = String::from_iter(
            self.map.iter().map(|(column, field)| format!(" --map '{column}={field}'")),
        );
        Ok(self
            .is_map_remembered
            .then(|| format!("as last time, it is read with{flags}; --forget-map ends that")))
    }

    /// Remembers its map under its own name, and under that of the `catalogue` which it has turned out to be.
    pub(super) fn remember_map(
        &self,
        home: &Path,
        catalogue: Option<&String>,
    ) -> Result<(), Error> {
        // A sheet of changes has columns of its own.
        let own = self.map_name().filter(|_| !(self.merge && self.catalogue.is_some()));
        let found = catalogue
            .filter(|_| !self.merge && own.is_some() && (self.forget_map || !self.map.is_empty()));
        own.iter().chain(found).try_for_each(|name| maps::remember(home, name, &self.map))
    }

    /// A batch with this import's settings and no rows.
    pub(super) fn template(&self, member: &str) -> Batch {
        Batch {
            catalogue: Some(self.catalogue.clone().unwrap_or_else(|| self.default_name(member))),
            claim: if self.catalogue.is_some() { Claim::All } else { Claim::Tentative },
            to: (self.to_all || !self.to.is_empty()).then(|| self.to.clone()),
            open: self.open,
            terms: self.terms.change(),
            in_place: self.file_flags.in_place,
            files: self.file_flags.options(),
            media: self.media.options(),
            merge: self.merge,
            strict: self.strict,
            ..Batch::default()
        }
    }

    /// A name derived from the catalogue's location, hashed so that other members do not learn it.
    fn default_name(&self, member: &str) -> String {
        // Two catalogues are not the same just because both come through a pipe.
        self.name_of(
            member,
            &self.place().unwrap_or_else(|| uuid::Uuid::new_v4().to_string().into()),
        )
    }

    fn place(&self) -> Option<PathBuf> {
        match self.file.canonicalize() {
            Ok(path) if (path.is_file() || path.is_dir()) && self.file != Path::new("-") => {
                Some(path)
            }
            _ => self.url().map(PathBuf::from),
        }
    }

    fn name_of(&self, member: &str, place: &Path) -> String {
        let sheet = self.sheet.as_deref().unwrap_or_default();
        let digest = Digest::of(format!("{member}\0{}\0{sheet}", place.display()).as_bytes());
        digest.to_string().chars().take(NAME_DIGITS).collect()
    }
}
