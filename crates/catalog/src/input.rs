//! A catalogue's file, which can be read from its start as often as need be.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tempfile::{NamedTempFile, TempPath};

use super::CatalogError;

/// Enough of a file to tell its format and find its header.
pub const HEAD_BYTES: u64 = 256 << 10;

const GZIP: &[u8] = b"\x1f\x8b";

#[derive(Clone)]
pub struct Input {
    /// As the user has named it.
    pub path: PathBuf,
    /// What has come through a pipe, or been unpacked.
    copy: Option<Arc<TempPath>>,
}

/// How far a reading of an input has got.
#[derive(Clone)]
pub struct Gauge {
    read: Arc<AtomicU64>,
    length: u64,
}

/// An input's bytes, which move a gauge as they are read.
pub struct Bytes {
    file: File,
    pub gauge: Gauge,
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, CatalogError> {
        let mut input = Self { path: path.to_owned(), copy: None };
        if path == Path::new("-") {
            input.copy_from(io::stdin())?;
        } else {
            let about = path.metadata().map_err(|error| input.unreadable(error))?;
            if !about.is_file() {
                input.copy_from(input.file()?)?;
            }
        }
        input.unpacked()
    }

    /// What has been downloaded from the URL `path`.
    pub fn downloaded(path: PathBuf, copy: NamedTempFile) -> Self {
        Self { path, copy: Some(Arc::new(copy.into_temp_path())) }
    }

    pub fn unpacked(mut self) -> Result<Self, CatalogError> {
        if self.head(self.file()?)?.starts_with(GZIP) {
            self.copy_from(flate2::read::MultiGzDecoder::new(self.file()?))?;
        }
        Ok(self)
    }

    fn copy_from(&mut self, mut bytes: impl Read) -> Result<(), CatalogError> {
        let mut copy = NamedTempFile::new().map_err(CatalogError::Scratch)?;
        io::copy(&mut bytes, &mut copy).map_err(|error| match error.kind() {
            io::ErrorKind::StorageFull => CatalogError::Scratch(error),
            _ => self.unusable(format!("it cannot be read to its end: {error}")),
        })?;
        self.copy = Some(Arc::new(copy.into_temp_path()));
        Ok(())
    }

    pub fn file(&self) -> Result<File, CatalogError> {
        let path = self.copy.as_deref().map_or(&*self.path, |copy| &**copy);
        File::open(path).map_err(|error| self.unreadable(error))
    }

    pub fn bytes(&self) -> Result<Bytes, CatalogError> {
        let file = self.file()?;
        let length = file.metadata().map_err(|error| self.unreadable(error))?.len();
        Ok(Bytes { file, gauge: Gauge { read: Arc::default(), length } })
    }

    /// The start of a reading of this input.
    pub fn head(&self, reading: impl Read) -> Result<Vec<u8>, CatalogError> {
        let mut head = Vec::new();
        reading.take(HEAD_BYTES).read_to_end(&mut head).map_err(|error| self.unreadable(error))?;
        Ok(head)
    }

    /// In lower case.
    pub fn extension(&self) -> String {
        let name = self.path.to_string_lossy().to_lowercase();
        let extension = Path::new(name.trim_end_matches(".gz")).extension();
        extension.unwrap_or_default().to_string_lossy().into_owned()
    }

    pub fn unreadable(&self, error: io::Error) -> CatalogError {
        CatalogError::Read(self.path.clone(), error)
    }

    pub fn unusable(&self, why: impl ToString) -> CatalogError {
        CatalogError::Unusable(self.path.clone(), why.to_string())
    }
}

impl Gauge {
    pub fn progress(&self) -> (u64, u64) {
        (self.read.load(Ordering::Relaxed), self.length)
    }
}

impl Read for Bytes {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read(buffer)?;
        self.gauge.read.fetch_add(read as u64, Ordering::Relaxed);
        Ok(read)
    }
}
