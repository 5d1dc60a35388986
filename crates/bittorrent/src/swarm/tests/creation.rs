//! Making torrents and manifests of files.

use axep_core::object::InfoHash;

use super::*;
use crate::bencode::Value;
use crate::swarm::{CreateError, FileStamps, walk};

fn try_create(path: &Path) -> Result<CreatedTorrent, CreateError> {
    create(
        path,
        &CreateOptions { source: Some("acme".into()), private: true, ..CreateOptions::default() },
        &CancellationToken::new(),
    )
}

#[test]
fn the_info_dictionary_is_pinned() {
    let dir = TempDir::new().unwrap();
    write(&dir.path().join("top/b"), b"c");
    write(&dir.path().join("top/a/x"), b"ab");
    let created = try_create(&dir.path().join("top")).unwrap();
    let expected = [
        &b"d5:filesld6:lengthi2e4:pathl1:a1:xeed6:lengthi1e4:pathl1:beee"[..],
        b"4:name3:top12:piece lengthi16384e6:pieces20:",
        &InfoHash::of(b"abc").0,
        b"7:privatei1e6:source4:acmee",
    ];
    assert_eq!(created.metainfo.info_bytes(), &expected.concat());
}

#[test]
fn hashes_listing_manifest_and_stamps_agree_with_the_disk() {
    let sample = Sample::of(
        &[("work/b", 1024 * KIB), ("work/a.b", 0), ("work/a/c", 4096 * KIB + 1), ("work/c", 0)],
        &CreateOptions { with_manifest: true, ..CreateOptions::default() },
    );
    let dir = sample.dir.path();
    let metainfo = &sample.created.metainfo;
    let tree = walk(&dir.join("work"), &|_| false, &CancellationToken::new()).unwrap();
    let listed = Vec::from_iter(tree.files().map(Path::to_owned));
    assert_eq!(listed, ["work/a/c", "work/a.b", "work/b", "work/c"].map(PathBuf::from));
    assert!(metainfo.files().iter().map(|file| &file.path).eq(&listed));
    let mut pieces = (0..).zip(sample.bytes.chunks(16 * KIB));
    assert!(pieces.all(|(piece, data)| metainfo.verify_piece(piece, data)));
    sample.assert_copied_to(dir);
    let first = &sample.created.manifest.0[0];
    let path = first.path.as_str();
    let size = 4096 * KIB + 1;
    assert_eq!((path, first.size), ("work/a/c", size as u64));
    assert_eq!(first.sha256, Digest::of(&sample.bytes[..size]));
    let stored = serde_json::to_string(&sample.created.stamps).unwrap();
    assert_eq!(FileStamps::read(metainfo, dir).unwrap(), serde_json::from_str(&stored).unwrap());
}

#[test]
fn a_missing_path_an_empty_folder_and_a_stop_are_errors() {
    let dir = TempDir::new().unwrap();
    let top = dir.path().join("top");
    assert!(matches!(try_create(&top), Err(CreateError::Read { path, .. }) if path == top));
    fs::create_dir_all(top.join("sub")).unwrap();
    assert!(matches!(try_create(&top), Err(CreateError::EmptyFolder(path)) if path == top));
    let stop = CancellationToken::new();
    stop.cancel();
    assert!(matches!(create(&top, &CreateOptions::default(), &stop), Err(CreateError::Stopped)));
}

#[cfg(target_os = "linux")]
#[test]
fn links_special_files_and_foreign_names_are_errors_that_name_the_path() {
    use std::os::unix::ffi::OsStrExt as _;
    use std::os::unix::fs::symlink;
    use std::os::unix::net::UnixListener;

    let dir = TempDir::new().unwrap();
    let odd = dir.path().join("odd");
    write(&dir.path().join("plain"), b"");
    symlink("elsewhere", &odd).unwrap();
    assert!(matches!(try_create(dir.path()), Err(CreateError::Symlink(path)) if path == odd));
    fs::remove_file(&odd).unwrap();
    UnixListener::bind(&odd).unwrap();
    assert!(matches!(try_create(dir.path()), Err(CreateError::Special(path)) if path == odd));
    fs::remove_file(&odd).unwrap();
    let latin = dir.path().join(std::ffi::OsStr::from_bytes(b"caf\xe9"));
    write(&latin, b"");
    assert!(matches!(try_create(dir.path()), Err(CreateError::NotUtf8(path)) if path == latin));
}

#[test]
#[ignore = "needs AXEP_TEST_DATA"]
fn piece_hashes_equal_those_of_torrents_made_elsewhere() {
    let data = std::env::var_os("AXEP_TEST_DATA").expect("AXEP_TEST_DATA is not set");
    let torrents = Path::new(&data).join("torrents");
    for name in ["alice", "leaves", "folder", "numbers", "lots-of-numbers"] {
        let file = fs::read(torrents.join(format!("wt-{name}.torrent"))).unwrap();
        let theirs = Value::split(&file).unwrap().0.get("info").unwrap();
        let content = str::from_utf8(theirs.get("name").unwrap().bytes().unwrap()).unwrap();
        let created = try_create(&torrents.join("content").join(content)).unwrap();
        let (ours, _) = Value::split(created.metainfo.info_bytes()).unwrap();
        let [ours, theirs] = [ours, theirs].map(|info| {
            (info.get("piece length").unwrap().int::<u32>(), info.get("pieces").unwrap().bytes())
        });
        assert_eq!(ours, theirs, "{name}");
    }
}
