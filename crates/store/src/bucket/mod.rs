//! S3 and compatible stores: listing, reading, uploading and deleting objects.
//!
//! A request that is throttled or cut off is repeated for a while before it fails as
//! [unavailable](BucketError::Unavailable).

mod error;
mod profile;
mod reader;
mod upload;
mod url;

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axep_core::object::Digest;
use axep_core::tasks::lock;
use bytes::Bytes;
pub use error::BucketError;
use futures_util::{StreamExt as _, TryStreamExt as _, stream};
use hashlink::LruCache;
use object_store::aws::AmazonS3;
use object_store::client::{HttpClient, HttpConnector};
use object_store::{
    Attribute, BackoffConfig, ClientOptions, GetOptions, ObjectMeta, ObjectStore as _,
    ObjectStoreExt as _, RetryConfig,
};
pub use reader::ObjectReader;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
pub use upload::Upload;
pub use url::{BucketUrl, is_bucket_url};

/// Requests for separate objects that one job makes at once.
pub const PARALLEL_REQUESTS: usize = 16;

/// A listing is held in memory whole.
const MAX_LISTED: usize = 1_000_000;

/// Buckets whose clients are kept.
const MAX_CLIENTS: usize = 64;

/// For how long a request is repeated. S3 lifts a throttle within seconds.
const RETRY_TIMEOUT: Duration = Duration::from_secs(10);

/// The limit on a request that moves little data, with all its tries.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// The user metadata under which an uploaded object has its SHA-256.
const DIGEST_KEY: &str = "sha256";

/// An object, as it was when it was listed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BucketObject {
    /// Where it is.
    pub url: BucketUrl,
    /// Its length in bytes.
    pub size: u64,
    /// When it was uploaded, in nanoseconds since 1970.
    pub modified: i64,
    /// If it has one, reading fails once the object has another.
    pub etag: Option<String>,
}

impl BucketObject {
    /// Whichever object is at `url`, which should have `size` bytes.
    pub fn at(url: BucketUrl, size: u64) -> Self {
        Self { url, size, modified: 0, etag: None }
    }

    fn listed(bucket: &str, meta: ObjectMeta) -> Self {
        Self {
            url: BucketUrl { bucket: bucket.to_owned(), key: meta.location },
            size: meta.size,
            // A listing may have fractions of a second, which the headers of the object lack.
            modified: meta.last_modified.timestamp().saturating_mul(1_000_000_000),
            etag: meta.e_tag,
        }
    }
}

/// What is below a prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BucketListing {
    /// The objects, in the order of their keys.
    pub objects: Vec<BucketObject>,
    /// The keys that end with `/` and have nothing below them. Consoles make those for folders.
    pub empty_folders: Vec<BucketUrl>,
}

#[derive(Debug)]
struct Connector(reqwest::Client);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

/// The connections to all buckets. Cheap to clone.
#[derive(Clone)]
pub struct Buckets(Arc<Shared>);

struct Shared {
    http: reqwest::Client,
    clients: Mutex<LruCache<String, AmazonS3>>,
    chunks: Mutex<reader::ChunkCache>,
    runtime: Handle,
    stop: CancellationToken,
}

impl Buckets {
    /// Makes no request, and reads no credentials yet. It has to be called within a runtime. Blocking
    /// reads end once `stop` is cancelled.
    pub fn new(http: reqwest::Client, stop: CancellationToken) -> Self {
        Self(Arc::new(Shared {
            http,
            clients: Mutex::new(LruCache::new(MAX_CLIENTS)),
            chunks: Mutex::default(),
            runtime: Handle::current(),
            stop,
        }))
    }

    fn client(&self, url: &BucketUrl) -> Result<AmazonS3, BucketError> {
        if let Some(client) = lock(&self.0.clients).get(&url.bucket) {
            return Ok(client.clone());
        }
        let backoff = BackoffConfig { max_backoff: RETRY_TIMEOUT / 5, ..BackoffConfig::default() };
        let retry = RetryConfig { backoff, max_retries: 50, retry_timeout: RETRY_TIMEOUT };
        let client = profile::configure().and_then(|builder| {
            let builder = builder.with_bucket_name(&url.bucket).with_retry(retry);
            let built = builder.with_http_connector(Connector(self.0.http.clone())).build();
            built.map_err(|error| error.to_string())
        });
        let client = client.map_err(|cause| BucketError::Refused(url.clone(), cause))?;
        lock(&self.0.clients).insert(url.bucket.clone(), client.clone());
        Ok(client)
    }

    /// After a refusal the credentials are read again, because they may have been renewed.
    fn failed(&self, error: &object_store::Error, url: &BucketUrl) -> BucketError {
        let error = BucketError::of(error, url);
        if matches!(error, BucketError::Refused(..)) {
            lock(&self.0.clients).remove(&url.bucket);
        }
        error
    }

    async fn within<T>(
        &self,
        timeout: Duration,
        url: &BucketUrl,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T, BucketError> {
        match tokio::time::timeout(timeout, request).await {
            Ok(outcome) => outcome.map_err(|error| self.failed(&error, url)),
            Err(_) => Err(BucketError::Unavailable(url.clone(), "it does not answer".into())),
        }
    }

    /// Fails unless the prefix can be listed.
    pub async fn check(&self, prefix: &BucketUrl) -> Result<(), BucketError> {
        let mut objects = self.client(prefix)?.list(Some(&prefix.key));
        self.within(REQUEST_TIMEOUT, prefix, objects.try_next()).await.map(drop)
    }

    /// Lists all that is below a prefix.
    pub async fn list(&self, prefix: &BucketUrl) -> Result<BucketListing, BucketError> {
        let mut pages = self.client(prefix)?.list(Some(&prefix.key));
        let mut objects = Vec::new();
        while let Some(meta) = self.within(REQUEST_TIMEOUT, prefix, pages.try_next()).await? {
            if objects.len() == MAX_LISTED {
                return Err(BucketError::TooLarge(prefix.clone(), format!("{MAX_LISTED} objects")));
            }
            objects.push(BucketObject::listed(&prefix.bucket, meta));
        }
        // The library drops the `/` that ends the key of a folder, which then looks like an empty object.
        let mut folders = HashSet::from([prefix.key.clone()]);
        for object in &objects {
            let mut folder = object.url.key.parent();
            while let Some(new) = folder.filter(|it| folders.insert(it.clone())) {
                folder = new.parent();
            }
        }
        objects.retain(|object| object.size > 0 || !folders.contains(&object.url.key));
        let empty = objects.iter().filter(|object| object.size == 0).map(|it| it.url.clone());
        let folder = |url: BucketUrl| async move {
            Ok::<_, BucketError>(self.head(&url).await?.is_none().then_some(url))
        };
        let checks = stream::iter(Vec::from_iter(empty)).map(folder).buffered(PARALLEL_REQUESTS);
        let found: Vec<_> = checks.try_collect().await?;
        let empty_folders = Vec::from_iter(found.into_iter().flatten());
        let is_folder = HashSet::<_>::from_iter(&empty_folders);
        objects.retain(|object| !is_folder.contains(&object.url));
        Ok(BucketListing { objects, empty_folders })
    }

    /// The object at `url` if there is one, with the SHA-256 that it was [uploaded](Self::upload) with.
    pub async fn head(
        &self,
        url: &BucketUrl,
    ) -> Result<Option<(BucketObject, Option<Digest>)>, BucketError> {
        let client = self.client(url)?;
        let request = client.get_opts(&url.key, GetOptions { head: true, ..GetOptions::default() });
        match self.within(REQUEST_TIMEOUT, url, request).await {
            Err(BucketError::Missing(_)) => Ok(None),
            found => found.map(|found| {
                let digest = found.attributes.get(&Attribute::Metadata(DIGEST_KEY.into()));
                let digest = digest.and_then(|digest| digest.parse().ok());
                Some((BucketObject::listed(&url.bucket, found.meta), digest))
            }),
        }
    }

    /// Reads a whole object of at most `limit` bytes.
    pub async fn read(&self, url: &BucketUrl, limit: u64) -> Result<Bytes, BucketError> {
        let client = self.client(url)?;
        let found = self.within(REQUEST_TIMEOUT, url, client.get(&url.key)).await?;
        if found.meta.size > limit {
            return Err(BucketError::TooLarge(url.clone(), format!("{limit} bytes")));
        }
        found.bytes().await.map_err(|error| self.failed(&error, url))
    }

    /// Writes a small object.
    pub async fn write(&self, url: &BucketUrl, bytes: Bytes) -> Result<(), BucketError> {
        let client = self.client(url)?;
        self.within(REQUEST_TIMEOUT, url, client.put(&url.key, bytes.into())).await.map(drop)
    }

    /// Deletes objects of one bucket. They need not exist.
    pub async fn delete(&self, urls: Vec<BucketUrl>) -> Result<(), BucketError> {
        let Some(first) = urls.first().cloned() else { return Ok(()) };
        let keys = stream::iter(urls).map(|url| Ok(url.key)).boxed();
        let mut deleted = self.client(&first)?.delete_stream(keys);
        loop {
            match self.within(REQUEST_TIMEOUT, &first, deleted.try_next()).await {
                Ok(None) => return Ok(()),
                Ok(Some(_)) | Err(BucketError::Missing(_)) => {}
                Err(error) => return Err(error),
            }
        }
    }
}
