//! Torrents whose pieces are checked against Merkle trees: members' packages, and those of BEP 52.

use std::collections::BTreeSet;

use super::*;
use crate::swarm::metainfo::layout::BLOCK;
use crate::swarm::{EarlierVersion, Metainfo, PackageOptions, TorrentFile, create_v2, disk_use};

const FILES: [(&str, usize); 6] = [
    ("work/a", 100),
    ("work/b", 40 * KIB),
    ("work/c/empty", 0),
    ("work/c/long", 300 * KIB + 1),
    ("work/c/tail", 17 * KIB),
    ("work/d", 60 * KIB),
];

pub(super) fn members_recipe() -> CreateOptions {
    CreateOptions {
        private: true,
        with_manifest: true,
        piece_length: Some(4 * BLOCK),
        source: None,
    }
}

/// The same torrent as an engine sees it that knows only SHA-1, with its info-hash changed.
fn without_layers(metainfo: &Metainfo) -> Metainfo {
    let mut info = metainfo.info_bytes().to_vec();
    let at = info.windows(8).position(|key| key == b"6:layers").unwrap();
    info[at + 2] = b'k';
    Metainfo::from_info(info.into()).unwrap()
}

#[tokio::test]
async fn a_package_arrives_without_its_padding_and_is_valid_by_sha1_with_it() {
    let mut sample = Sample::of(&FILES, &members_recipe());
    let metainfo = sample.created.metainfo.clone();
    assert!(metainfo.has_merkle_trees() && metainfo.layout().size > sample.size());
    for expected in [sample.size(), metainfo.layout().size] {
        let seed = TestClient::seed("seed", &sample, admit_all());
        let client = TestClient::leech("client", &sample);
        client.dial(&seed);
        client.finishes(&sample).await;
        assert_eq!(client.torrent.progress().downloaded, expected);
        assert_eq!(client.torrent.manifest(&CancellationToken::new()).unwrap(), sample.manifest);
        sample.created.metainfo = without_layers(&metainfo);
    }
}

#[test]
fn every_file_of_a_piece_is_checked_by_sha256_alone() {
    let sample = Sample::of(&FILES, &members_recipe());
    let mut info = sample.created.metainfo.info_bytes().to_vec();
    let at = info.windows(8).position(|key| key == b"6:pieces").unwrap();
    info[at + 15] ^= 1;
    let metainfo = Metainfo::from_info(info.into()).unwrap();
    let first_piece = &sample.bytes[..100 + 40 * KIB];
    assert!(metainfo.verify_piece(0, first_piece));
    for (at, file) in [(99, "work/a"), (30 * KIB, "work/b")] {
        let mut data = first_piece.to_vec();
        data[at] ^= 1;
        assert!(!metainfo.verify_piece(0, &data));
        assert_eq!(metainfo.suspect_in(0, &data), Path::new(file));
    }
}

#[tokio::test]
async fn an_edit_of_a_file_that_has_arrived_shows_in_the_manifest() {
    let sample = Sample::of(&FILES, &members_recipe());
    let seed = TestClient::seed("seed", &sample, admit_all());
    let approval = Arc::new(tokio::sync::Notify::new());
    let client = TestClient::with(&sample, |goal| DownloadParams {
        approval: Some(approval.clone()),
        ..goal
    });
    client.torrent.set_limits(None, Some(64 * KIB as u64));
    client.dial(&seed);
    until(|| client.torrent.progress().peers == 1).await;
    assert!(!client.dir().exists(), "nothing is written before the approval");
    approval.notify_one();
    until(|| client.torrent.piece_ranges().first().is_some_and(|range| range.0 == 0)).await;
    write(&client.dir().join("work/a"), &[0; 100]);
    touch(&client.dir().join("work/a"));
    client.torrent.set_limits(None, None);
    within(client.torrent.completed()).await.unwrap();
    let found = client.torrent.manifest(&CancellationToken::new()).unwrap();
    assert_eq!(found.0[0].sha256, Digest::of(&[0; 100]));
    assert_eq!(found.0[1..], sample.manifest.0[1..]);
}

#[tokio::test]
async fn bytes_that_have_shifted_within_a_padded_file_are_reused() {
    let old = Sample::of(&FILES, &members_recipe());
    let new = Sample::of(&FILES, &members_recipe());
    let long = new.dir.path().join("work/c/long");
    write(&long, &[b"inserted", &fs::read(&long).unwrap()[..]].concat());
    let new = Sample::in_folder(new.dir, &members_recipe());
    let earlier = EarlierVersion {
        metainfo: old.created.metainfo.clone(),
        dir: old.dir.path().into(),
        remote: None,
        is_shareable: false,
    };
    let client = TestClient::with(&new, |goal| DownloadParams { earlier: vec![earlier], ..goal });
    let seed = TestClient::seed("seed", &new, admit_all());
    client.dial(&seed);
    client.finishes(&new).await;
    assert_eq!(client.torrent.progress().downloaded, 64 * KIB as u64);
}

#[test]
fn the_same_files_keep_their_torrent_from_before_merkle_trees() {
    let sample = Sample::of(&FILES, &members_recipe());
    let previous = without_layers(&sample.created.metainfo);
    let path = sample.dir.path().join("work");
    let stop = CancellationToken::new();
    let tree = crate::swarm::walk(&path, &|_| false, &stop).unwrap();
    let package = PackageOptions {
        exclude: &|_| false,
        previous: Some(&previous),
        is_in_place: false,
        remote: None,
    };
    let recipe = CreateOptions { piece_length: None, ..members_recipe() };
    let again = crate::swarm::create_package(&path, &tree, &recipe, package, &stop).unwrap();
    assert_eq!(again.metainfo.info_hash(), previous.info_hash());
}

#[test]
fn runs_of_zeros_are_known_to_take_no_space() {
    let dir = TempDir::new().unwrap();
    write(&dir.path().join("work"), &[&[1; 64 * KIB][..], &[0; 640 * KIB], &[1]].concat());
    let metainfo = Sample::in_folder(dir, &members_recipe()).created.metainfo;
    for metainfo in [without_layers(&metainfo), metainfo] {
        assert_eq!(disk_use(&metainfo, &[]), [68 * KIB as u64]);
    }
}

#[tokio::test]
async fn a_v2_torrent_arrives_by_its_hash_alone_with_layers_of_several_requests() {
    let mut sample = Sample::new(&[&FILES[..], &[("work/e", 600 * 16 * KIB)]].concat());
    let recipe = CreateOptions { piece_length: Some(BLOCK), ..CreateOptions::default() };
    let made = create_v2(&sample.dir.path().join("work"), &recipe, &CancellationToken::new());
    let file = TorrentFile::new(made.unwrap());
    sample.created.metainfo = TorrentFile::parse(&file.to_bytes()).unwrap().metainfo;
    let stored = Metainfo::from_stored(file.metainfo.to_stored()).unwrap();
    assert_eq!((stored.info_hash(), stored.missing_layers().len()), (file.magnet().info_hash, 0));

    let seed = TestClient::seed("seed", &sample, admit_all());
    let client = TestClient::leech("client", &sample);
    client.dial(&seed);
    client.finishes(&sample).await;
    let only = Some(BTreeSet::from([1]));
    let picky = TestClient::with(&sample, |goal| DownloadParams { only, ..goal });
    picky.dial(&client);
    within(picky.torrent.completed()).await.unwrap();
    assert_eq!(picky.torrent.progress().downloaded, 40 * KIB as u64);

    let mut forged = file.to_bytes();
    let at = forged.len() - 10;
    forged[at] ^= 1;
    assert!(TorrentFile::parse(&forged).unwrap_err().to_string().contains("piece layers"));
}
