//! Manifests that are made while a download runs.

use super::*;
use crate::swarm::metainfo::selection::FileSelection;
use crate::swarm::storage::Storage;
use crate::swarm::storage::disk::{Disk, OpenFiles, SystemDisk};
use crate::swarm::storage::manifest::IncrementalManifest;

const LARGE: usize = 4096 * KIB + 5;

fn sample() -> Sample {
    Sample::new(&[("work/a", LARGE), ("work/b", 0), ("work/c", 70), ("work/d", LARGE)])
}

#[tokio::test]
async fn a_download_has_the_manifest_of_its_files() {
    let sample = sample();
    let seed = TestClient::seed("seed", &sample, admit_all());
    let leech = TestClient::with(&sample, |goal| DownloadParams { with_manifest: true, ..goal });
    leech.dial(&seed);
    within(leech.torrent.completed()).await.unwrap();
    assert_eq!(leech.torrent.manifest(&CancellationToken::new()).unwrap(), sample.manifest);
}

/// Stores the sample in order while an incremental manifest follows, and calls `tamper` on the
/// first file once `after` bytes are there. Returns that manifest, and one computed from the final
/// files.
fn stored(sample: &Sample, after: u64, tamper: fn(&Path)) -> [Manifest; 2] {
    let home = TempDir::new().unwrap();
    let metainfo = &sample.created.metainfo;
    let open = Arc::new(OpenFiles::new(Arc::new(SystemDisk)));
    let storage =
        Storage::new(FileSelection::all(metainfo.clone()), home.path().into(), None, open);
    let layout = metainfo.layout();
    let mut incremental_manifest = IncrementalManifest::default();
    let stop = CancellationToken::new();
    for (piece, data) in (0..).zip(sample.bytes.chunks(layout.piece_length as usize)) {
        storage.write(piece, data).unwrap();
        incremental_manifest.follow(&storage, |_| layout.start(piece + 1), &stop).unwrap();
        if (layout.start(piece)..layout.start(piece + 1)).contains(&after) {
            tamper(&home.path().join("work/a"));
        }
    }
    storage.finish(false, &stop).unwrap();
    [incremental_manifest.finish(&storage, &stop), manifest(metainfo, home.path(), &stop)]
        .map(Result::unwrap)
}

fn edit(path: &Path) {
    SystemDisk.write(&fs::File::options().write(true).open(path).unwrap(), b"edit", 0).unwrap();
}

#[test]
fn a_file_that_is_edited_after_it_was_hashed_is_hashed_again() {
    let sample = sample();
    for after in [LARGE as u64 / 2, sample.size() - 1] {
        let [ours, truth] = stored(&sample, after, |path| {
            edit(path);
            touch(path);
        });
        assert!(ours == truth && truth != sample.manifest);
    }
}

#[test]
fn what_the_incremental_manifest_has_hashed_is_not_read_again() {
    let sample = sample();
    let [ours, truth] = stored(&sample, LARGE as u64 / 2, |path| {
        let modified = fs::metadata(path).unwrap().modified().unwrap();
        edit(path);
        fs::File::options().write(true).open(path).unwrap().set_modified(modified).unwrap();
    });
    assert!(ours == sample.manifest && ours != truth);
}
