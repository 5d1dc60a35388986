//! Tests of the engine as a whole, over in-memory streams, and what they have in common.

mod compatibility;
mod connection_limits;
mod controls;
mod creation;
mod disk;
mod fake_peer;
mod faults;
mod manifests;
mod merkle;
mod protocol;
mod reuse;
#[cfg(unix)]
mod sharing;
mod transfers;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use axep_core::object::{Digest, Manifest, ManifestFile};
use rand::rngs::SmallRng;
use rand::{RngExt as _, SeedableRng as _};
use tempfile::TempDir;
use tokio::io::{BufStream, DuplexStream, duplex};
use tokio_util::sync::CancellationToken;

use super::{
    CreateOptions, CreatedTorrent, DownloadParams, Engine, EngineSettings, PeerIdentity,
    PeerStream, RemoteRef, Torrent, create, manifest,
};

const KIB: usize = 1024;
/// Reached only when a test is about to fail.
const DEADLINE: Duration = Duration::from_secs(60);

async fn within<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, future).await.expect("the deadline passed")
}

async fn until(condition: impl Fn() -> bool) {
    within(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    })
    .await;
}

/// An anonymous peer if `name` is an address, and otherwise an authenticated one.
fn who(name: &str) -> PeerIdentity {
    name.parse().map_or_else(|_| PeerIdentity::Authenticated(name.into()), PeerIdentity::Anonymous)
}

pub fn remote(name: &str) -> RemoteRef {
    RemoteRef::new((&who(name)).into())
}

fn random_bytes(size: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; size];
    SmallRng::seed_from_u64(seed).fill(&mut bytes[..]);
    bytes
}

fn write(path: &Path, bytes: &[u8]) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

/// A time far from now, so that the test does not depend on the clock's resolution.
fn touch(path: &Path) {
    let file = fs::File::options().write(true).open(path).unwrap();
    file.set_modified(UNIX_EPOCH + Duration::from_secs(1 << 30)).unwrap();
}

/// Hashed content named `work`.
struct Sample {
    dir: TempDir,
    created: CreatedTorrent,
    /// All files, concatenated.
    bytes: Vec<u8>,
    manifest: Manifest,
}

impl Sample {
    /// Paths start with `work`.
    fn new(files: &[(&str, usize)]) -> Self {
        Self::of(files, &CreateOptions::default())
    }

    fn of(files: &[(&str, usize)], recipe: &CreateOptions) -> Self {
        let dir = TempDir::new().unwrap();
        for (seed, (path, size)) in (0..).zip(files) {
            write(&dir.path().join(path), &random_bytes(*size, seed));
        }
        Self::in_folder(dir, recipe)
    }

    fn in_folder(dir: TempDir, recipe: &CreateOptions) -> Self {
        let created = create(&dir.path().join("work"), recipe, &CancellationToken::new()).unwrap();
        let mut bytes = Vec::new();
        let mut manifest = Manifest(Vec::new());
        for file in created.metainfo.files() {
            let content = fs::read(dir.path().join(&file.path)).unwrap();
            let size = content.len() as u64;
            let sha256 = Digest::of(&content);
            manifest.0.push(ManifestFile { path: file.portable_path(), size, sha256 });
            bytes.extend(content);
        }
        assert!(!recipe.with_manifest || created.manifest == manifest);
        Self { dir, created, bytes, manifest }
    }

    fn size(&self) -> u64 {
        self.created.metainfo.size()
    }

    /// All of it, with the metainfo at hand.
    fn goal(&self, home: &Path) -> DownloadParams {
        let metainfo = self.created.metainfo.clone();
        let goal = DownloadParams::new(metainfo.info_hash(), home.join("partial"));
        DownloadParams { metainfo: Some(metainfo), ..goal }
    }

    fn assert_copied_to(&self, dir: &Path) {
        let found = manifest(&self.created.metainfo, dir, &CancellationToken::new()).unwrap();
        assert_eq!(found, self.manifest);
    }
}

fn admit_all() -> EngineSettings {
    EngineSettings { upload_limit: None, download_limit: None, admit: Arc::new(|_, _| true) }
}

/// An engine with one torrent.
struct TestClient {
    name: String,
    engine: Engine,
    torrent: Torrent,
    home: TempDir,
}

impl TestClient {
    fn seed(name: &str, sample: &Sample, settings: EngineSettings) -> Self {
        let engine = Engine::new(settings);
        let CreatedTorrent { metainfo, stamps, .. } = sample.created.clone();
        let torrent = engine.seed(metainfo, sample.dir.path().into(), stamps);
        Self { name: name.into(), engine, torrent, home: TempDir::new().unwrap() }
    }

    fn leech(name: &str, sample: &Sample) -> Self {
        Self::leech_in(TempDir::new().unwrap(), name, sample, admit_all())
    }

    fn leech_in(home: TempDir, name: &str, sample: &Sample, settings: EngineSettings) -> Self {
        let engine = Engine::new(settings);
        let metainfo = &sample.created.metainfo;
        let digest = Digest::of(metainfo.info_bytes());
        let torrent = engine.download(DownloadParams {
            info_digest: Some(digest),
            ..DownloadParams::new(metainfo.info_hash(), home.path().join("partial"))
        });
        Self { name: name.into(), engine, torrent, home }
    }

    /// A downloader that has the metainfo from the start.
    fn with(sample: &Sample, adjust: impl FnOnce(DownloadParams) -> DownloadParams) -> Self {
        let engine = Engine::new(admit_all());
        let home = TempDir::new().unwrap();
        let torrent = engine.download(adjust(sample.goal(home.path())));
        Self { name: "downloader".into(), engine, torrent, home }
    }

    fn dir(&self) -> PathBuf {
        self.home.path().join("partial")
    }

    fn dial(&self, other: &Self) {
        let (near, far) = pipe();
        self.torrent.connect(peer(&other.name, near));
        other.engine.accept(peer(&self.name, far));
    }

    async fn finishes(&self, sample: &Sample) {
        within(self.torrent.completed()).await.unwrap();
        sample.assert_copied_to(&self.dir());
    }
}

/// Holds less than a block, so that a writer has to wait for its reader.
fn pipe() -> (DuplexStream, DuplexStream) {
    duplex(10_000)
}

/// Like TLS, the stream may keep what is written until it is flushed.
fn peer(name: &str, stream: DuplexStream) -> PeerStream {
    PeerStream { who: who(name), stream: Box::new(BufStream::new(stream)) }
}
