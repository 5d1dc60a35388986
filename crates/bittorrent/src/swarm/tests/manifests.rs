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
    let leech = TestClient::with(&sample, |goal| Goal { with_manifest: true, ..goal });
    leech.dial(&seed);
    within(leech.torrent.finished()).await.unwrap();
    assert_eq!(leech.torrent.manifest(&CancellationToken::new()).unwrap(), sample.manifest);
}

/// Stores the sample in order with a head start at its heels, and lets `meddle` at the first file
/// once `after` bytes are there. Gives the manifest made so, and that of the files as they are.
fn stored(sample: &Sample, after: u64, meddle: fn(&Path)) -> [Manifest; 2] {
    let (home, metainfo) = (TempDir::new().unwrap(), &sample.created.metainfo);
    let open = Arc::new(OpenFiles::new(Arc::new(SystemDisk)));
    let storage =
        Storage::new(FileSelection::all(metainfo.clone()), home.path().into(), None, open);
    let (layout, mut incremental_manifest) = (metainfo.layout(), IncrementalManifest::default());
    let stop = CancellationToken::new();
    for (piece, data) in (0..).zip(sample.bytes.chunks(layout.piece_length as usize)) {
        storage.write(piece, data).unwrap();
        incremental_manifest.follow(&storage, |_| layout.start(piece + 1), &stop).unwrap();
        if (layout.start(piece)..layout.start(piece + 1)).contains(&after) {
            meddle(&home.path().join("work/a"));
        }
    }
    storage.finish(&stop).unwrap();
    [incremental_manifest.finish(&storage, &stop), manifest(metainfo, home.path(), &stop)]
        .map(Result::unwrap)
}

fn edit(path: &Path) {
    SystemDisk.write(&fs::File::options().write(true).open(path).unwrap(), b"edit", 0).unwrap();
}

#[test]
fn a_file_that_is_edited_behind_the_head_start_is_read_anew() {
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
fn what_the_head_start_has_read_is_not_read_again() {
    let sample = sample();
    let [ours, truth] = stored(&sample, LARGE as u64 / 2, |path| {
        let modified = fs::metadata(path).unwrap().modified().unwrap();
        edit(path);
        fs::File::options().write(true).open(path).unwrap().set_modified(modified).unwrap();
    });
    assert!(ours == sample.manifest && ours != truth);
}
