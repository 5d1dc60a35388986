//! A catalogue's file, which can be reopened and read from its start any number of times.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tempfile::{NamedTempFile, TempPath};

use crate::error::CatalogError;

/// This much of a file is enough to recognise its format and find its header.
pub const HEAD_BYTES: u64 = 256 << 10;

const GZIP: &[u8] = b"\x1f\x8b";

#[derive(Clone)]
pub struct Input {
    /// The path or URL, as the user gave it.
    pub path: PathBuf,
    /// A copy of input that came through a pipe, was downloaded or was decompressed.
    temp_copy: Option<Arc<TempPath>>,
}

/// How many bytes of an input have been read.
#[derive(Clone)]
pub struct ReadProgress {
    read: Arc<AtomicU64>,
    length: u64,
}

/// Reads an input and counts the bytes.
pub struct CountingReader {
    file: File,
    pub read_progress: ReadProgress,
}

impl Input {
    /// Opens `path`, where `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, CatalogError> {
        let mut input = Self { path: path.to_owned(), temp_copy: None };
        if path == Path::new("-") {
            input.copy_from(io::stdin())?;
        } else {
            let metadata = path.metadata().map_err(|error| input.unreadable(error))?;
            if !metadata.is_file() {
                input.copy_from(input.file()?)?;
            }
        }
        input.decompressed()
    }

    /// Wraps a file that was downloaded from the URL `path`.
    pub fn downloaded(path: PathBuf, temp_copy: NamedTempFile) -> Self {
        Self { path, temp_copy: Some(Arc::new(temp_copy.into_temp_path())) }
    }

    /// Decompresses the input if it is gzip.
    pub fn decompressed(mut self) -> Result<Self, CatalogError> {
        if self.head(self.file()?)?.starts_with(GZIP) {
            self.copy_from(flate2::read::MultiGzDecoder::new(self.file()?))?;
        }
        Ok(self)
    }

    fn copy_from(&mut self, mut bytes: impl Read) -> Result<(), CatalogError> {
        let mut temp_copy = NamedTempFile::new().map_err(CatalogError::Scratch)?;
        io::copy(&mut bytes, &mut temp_copy).map_err(|error| match error.kind() {
            io::ErrorKind::StorageFull => CatalogError::Scratch(error),
            _ => self.unusable(format!("it cannot be read to its end: {error}")),
        })?;
        self.temp_copy = Some(Arc::new(temp_copy.into_temp_path()));
        Ok(())
    }

    pub fn file(&self) -> Result<File, CatalogError> {
        let path = self.temp_copy.as_deref().map_or(&*self.path, |temp_copy| &**temp_copy);
        File::open(path).map_err(|error| self.unreadable(error))
    }

    pub fn bytes(&self) -> Result<CountingReader, CatalogError> {
        let file = self.file()?;
        let length = file.metadata().map_err(|error| self.unreadable(error))?.len();
        Ok(CountingReader { file, read_progress: ReadProgress { read: Arc::default(), length } })
    }

    /// Reads the first [`HEAD_BYTES`] from `reader`, which is a reader of this input.
    pub fn head(&self, reader: impl Read) -> Result<Vec<u8>, CatalogError> {
        let mut head = Vec::new();
        reader.take(HEAD_BYTES).read_to_end(&mut head).map_err(|error| self.unreadable(error))?;
        Ok(head)
    }

    /// The extension in lower case, without any `.gz`.
    pub fn extension(&self) -> String {
        let name = self.path.to_string_lossy().to_lowercase();
        let extension = Path::new(name.trim_end_matches(".gz")).extension();
        extension.unwrap_or_default().to_string_lossy().into_owned()
    }

    pub fn unreadable(&self, error: io::Error) -> CatalogError {
        CatalogError::Read(self.path.clone(), error)
    }

    pub fn unusable(&self, cause: impl ToString) -> CatalogError {
        CatalogError::Unusable(self.path.clone(), cause.to_string())
    }
}

impl ReadProgress {
    pub fn progress(&self) -> (u64, u64) {
        (self.read.load(Ordering::Relaxed), self.length)
    }
}

impl Read for CountingReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read(buffer)?;
        self.read_progress.read.fetch_add(read as u64, Ordering::Relaxed);
        Ok(read)
    }
}
