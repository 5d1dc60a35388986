//! Files that operators send over HTTP, kept in the home until they are published.

mod content_range;
mod folder;

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_core::tasks::{blocking, lock};
use axep_store::FileError;
use axum::body::{Body, HttpBody};
pub use content_range::{ContentRange, FilePart};
use folder::UploadFolder;
use futures_util::StreamExt;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::io::{AsyncWriteExt, BufWriter};

use crate::error::Error;

/// The limit on one operator's open uploads. A further one evicts the least recently used.
const MAX_OPEN: usize = 16;

/// An upload that has been idle for this long is removed when the next one begins.
const RETENTION: Duration = Duration::from_secs(86_400);

/// How long a body may stall.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

const BUFFER_BYTES: usize = 1 << 20;

/// A folder for the files of one object.
#[derive(Serialize, JsonSchema)]
pub struct Upload {
    pub id: String,
    /// After a file has arrived completely: what to give as `path` in order to publish it, or its folder.
    pub path: Option<PathBuf>,
}

struct OpenUpload {
    operator: String,
    dir: Arc<UploadFolder>,
    touched: Instant,
}

pub struct Uploads {
    /// The folder that holds the uploads. It is emptied when the node starts.
    staging: PathBuf,
    open: Mutex<HashMap<String, OpenUpload>>,
}

impl Uploads {
    pub fn new(staging: PathBuf) -> Self {
        Self { staging, open: Mutex::default() }
    }

    pub fn folders_of(&self, operator: &str) -> Vec<PathBuf> {
        let open = lock(&self.open);
        let own = open.values().filter(|upload| upload.operator == operator);
        own.map(|upload| upload.dir.path().to_owned()).collect()
    }

    pub async fn begin(&self, operator: &str) -> Result<Upload, Error> {
        let dir = Arc::new(UploadFolder::create(&self.staging)?);
        let id = uuid::Uuid::new_v4().simple().to_string();
        let touched = Instant::now();
        let oldest = {
            let mut open = lock(&self.open);
            open.insert(id.clone(), OpenUpload { operator: operator.to_owned(), dir, touched });
            let own = open.values().filter(|upload| upload.operator == operator);
            let is_over = own.clone().count() > MAX_OPEN;
            if is_over { own.map(|upload| upload.touched).min() } else { None }
        };
        self.discard(|_, it| it.touched.elapsed() > RETENTION || Some(it.touched) == oldest).await;
        Ok(Upload { id, path: None })
    }

    /// Writes a body to the file `name`, or appends it as a `part` of that. The file appears only
    /// once it is complete, and a request that fails changes nothing.
    pub async fn receive(
        &self,
        operator: &str,
        id: String,
        name: &str,
        part: Option<FilePart>,
        body: Body,
    ) -> Result<Upload, Error> {
        let dir = self.touch(operator, &id)?;
        let is_plain =
            |part: &str| Path::new(part).components().eq([Component::Normal(part.as_ref())]);
        if !name.split('/').all(is_plain) || name.contains(|c: char| c.is_control() || c == '\\') {
            let why = "give a name such as film.mkv, or a path such as album/01.flac";
            return Err(Error::usage(format!("{name:?} cannot name a file: {why}")));
        }
        // Only half of the free space counts, because publishing takes a snapshot, which may be a
        // second copy.
        let available = fs4::available_space(dir.path()).map_or(u64::MAX, |free| free / 2);
        let fits = |bytes| {
            let full = || {
                format!("the node's disk has room for {} at most", bytesize::ByteSize(available))
            };
            if bytes <= available { Ok(()) } else { Err(Error::conflict(full())) }
        };
        fits(body.size_hint().lower())?;
        if let Some(part) = part {
            fits(part.total - part.start)?;
            let dir = dir.clone();
            let name = name.to_owned();
            blocking(move || dir.check_part(&name, part)).await?;
        }
        let failed = || FileError::on("write", Path::new(name));
        let (file, temporary) = dir.temporary_file().map_err(failed())?.into_parts();
        let mut file = BufWriter::with_capacity(BUFFER_BYTES, tokio::fs::File::from(file));
        let mut chunks = body.into_data_stream();
        let mut received = 0;
        let broken = || Error::usage(format!("{name:?} did not arrive completely: send it again"));
        while let Some(chunk) =
            tokio::time::timeout(IDLE_TIMEOUT, chunks.next()).await.map_err(|_| broken())?
        {
            let chunk = chunk.map_err(|_| broken())?;
            received += chunk.len() as u64;
            fits(received)?;
            file.write_all(&chunk).await.map_err(failed())?;
        }
        file.flush().await.map_err(failed())?;
        drop(file);
        if let Some(expected) = part.map(|part| part.end - part.start)
            && expected != received
        {
            let why =
                format!("Content-Range announces {expected} bytes, and the body has {received}");
            return Err(Error::usage(why));
        }
        let path = name.split('/').next().map(|top| dir.path().join(top));
        let name = name.to_owned();
        let is_complete = blocking(move || dir.store(&name, temporary, part)).await?;
        self.touch(operator, &id)?;
        Ok(Upload { id, path: path.filter(|_| is_complete) })
    }

    fn touch(&self, operator: &str, id: &str) -> Result<Arc<UploadFolder>, Error> {
        let mut open = lock(&self.open);
        let upload = open.get_mut(id).filter(|upload| upload.operator == operator);
        let gone = || Error::not_found(format!("there is no upload {id:?}: begin another"));
        let upload = upload.ok_or_else(gone)?;
        upload.touched = Instant::now();
        Ok(upload.dir.clone())
    }

    /// Whether a path is inside an upload, and is therefore temporary.
    pub fn holds(&self, path: &Path) -> bool {
        path.starts_with(&self.staging)
    }

    /// Fails if `path` is in an upload, and a file at or below it has not arrived completely.
    pub async fn check_finished(&self, path: &Path) -> Result<(), Error> {
        let Some(dir) = self.folder_with(path) else { return Ok(()) };
        let path = path.to_owned();
        blocking(move || dir.check_finished(&path)).await
    }

    fn folder_with(&self, path: &Path) -> Option<Arc<UploadFolder>> {
        let open = lock(&self.open);
        open.values().map(|upload| &upload.dir).find(|dir| path.starts_with(dir.path())).cloned()
    }

    /// Removes the upload whose only file or folder `path` is, since that has been published.
    pub async fn release(&self, path: &Path) {
        if self.holds(path)
            && let Some(dir) = path.parent()
            && dir.read_dir().is_ok_and(|entries| entries.take(2).count() == 1)
            && self.check_finished(dir).await.is_ok()
        {
            self.discard(|_, upload| upload.dir.path() == dir).await;
        }
    }

    pub async fn abandon(&self, operator: &str, id: String) -> Result<Upload, Error> {
        self.touch(operator, &id)?;
        self.discard(|key, _| *key == id).await;
        Ok(Upload { id, path: None })
    }

    async fn discard(&self, should_discard: impl Fn(&String, &OpenUpload) -> bool) {
        let gone =
            Vec::from_iter(lock(&self.open).extract_if(|id, upload| should_discard(id, upload)));
        blocking(move || drop(gone)).await;
    }
}
