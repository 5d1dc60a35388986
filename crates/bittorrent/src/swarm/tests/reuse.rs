//! What a download takes from an earlier version.

use std::fs;

use tempfile::TempDir;

use super::{KIB, Sample, TestClient, admit_all, random_bytes, until, write};
use crate::swarm::{CreateOptions, DownloadParams, EarlierVersion, Metainfo, TorrentPhase};

const PIECE: usize = 16 * KIB;

fn hashed(files: &[(&str, &[u8])], with_manifest: bool) -> Sample {
    let dir = TempDir::new().unwrap();
    for (path, bytes) in files.iter() {
        write(&dir.path().join(path), bytes);
    }
    Sample::in_folder(dir, &CreateOptions { with_manifest, ..CreateOptions::default() })
}

fn version(files: &[(&str, &[u8])]) -> Sample {
    hashed(files, true)
}

fn earlier(old: &Sample) -> EarlierVersion {
    EarlierVersion {
        metainfo: old.created.metainfo.clone(),
        dir: old.dir.path().into(),
        remote: None,
        is_shareable: false,
    }
}

/// Downloads `new` beside the `olds`, and returns the pieces' worth that came from the seed.
async fn fetched(olds: &[&Sample], new: &Sample) -> usize {
    let earlier = olds.iter().copied().map(earlier).collect();
    let seed = TestClient::seed("seed", new, admit_all());
    let leech = TestClient::with(new, |g| DownloadParams { earlier, ..g });
    leech.dial(&seed);
    leech.finishes(new).await;
    let progress = leech.torrent.progress();
    assert_eq!(progress.reused + progress.downloaded, new.size());
    (progress.downloaded as usize).div_ceil(PIECE)
}

#[tokio::test]
async fn an_edit_anywhere_costs_only_the_pieces_that_it_touches() {
    let film = random_bytes(40 * PIECE + 777, 1);
    let old = version(&[("work", &film)]);
    let (front, back) = film.split_at(17 * PIECE + 5);
    let edits: [(&str, &[&[u8]], usize); 8] = [
        ("a byte in front", &[b"x", &film], 1),
        ("an insertion", &[front, b"three", back], 1),
        ("a deletion", &[front, &back[3 * PIECE + 1..]], 1),
        ("a changed byte", &[front, &[!back[0]], &back[1..]], 1),
        ("an addition", &[&film, b"credits"], 1),
        ("an excerpt", &[&film[PIECE + 3..9 * PIECE]], 0),
        ("swapped halves", &[back, front], 1),
        ("a repeat", &[&film, b"and again", &film], 1),
    ];
    for (edit, parts, pieces) in edits {
        assert_eq!(
            fetched(&[&old], &version(&[("work", &parts.concat())])).await,
            pieces,
            "{edit}"
        );
    }
    old.assert_copied_to(old.dir.path());
}

#[tokio::test]
async fn files_are_found_under_any_name_and_in_any_order_however_small() {
    let [a, b, c] =
        [(100, 1), (5 * PIECE + 1, 2), (3000, 3)].map(|(size, seed)| random_bytes(size, seed));
    let old = version(&[("work/a", &a), ("work/b", &b), ("work/c", &c)]);
    let new = version(&[
        ("work/1", &c),
        ("work/2", b""),
        ("work/3/x", &b),
        ("work/4", &a),
        ("work/5", &c),
    ]);
    assert_eq!(fetched(&[&old], &new).await, 0);
}

#[tokio::test]
async fn an_edited_copy_of_a_file_that_stays_is_made_from_it() {
    let film = random_bytes(20 * PIECE, 1);
    let old = version(&[("work/a", &film)]);
    let new = version(&[("work/a", &film), ("work/b", &[b"logo", &film[..]].concat())]);
    assert_eq!(fetched(&[&old], &new).await, 1);
}

#[tokio::test]
async fn equal_pieces_are_all_taken_from_one_stretch() {
    let old = version(&[(
        "work",
        &[random_bytes(100, 1), vec![7; PIECE], random_bytes(100, 2)].concat(),
    )]);
    assert_eq!(fetched(&[&old], &version(&[("work", &vec![7; 30 * PIECE])])).await, 0);
}

#[tokio::test]
async fn what_the_last_version_dropped_comes_from_the_one_before() {
    let [a, b] = [1, 2].map(|seed| random_bytes(8 * PIECE, seed));
    let [first, second] = [&a, &b].map(|bytes| version(&[("work", bytes)]));
    assert_eq!(fetched(&[&second, &first], &version(&[("work", &[a, b].concat())])).await, 0);
}

#[tokio::test]
async fn an_earlier_version_that_is_damaged_or_gone_costs_only_a_download() {
    let [a, b, mut c] = [1, 2, 3].map(|seed| random_bytes(4 * PIECE, seed));
    let old = version(&[("work/a", &a), ("work/b", &b), ("work/c", &c)]);
    let new = version(&[("work/x", &a), ("work/y", &b), ("work/z", &c)]);
    c[PIECE] ^= 1;
    fs::remove_file(old.dir.path().join("work/a")).unwrap();
    write(&old.dir.path().join("work/b"), &b[..3 * PIECE]);
    write(&old.dir.path().join("work/c"), &c);
    assert_eq!(fetched(&[&old], &new).await, 4 + 1 + 1);
}

#[tokio::test]
async fn torrents_without_a_manifest_share_the_files_that_keep_their_path() {
    let [a, b] = [1, 2].map(|seed| random_bytes(4 * PIECE, seed));
    let old = hashed(&[("work/b", &b)], false);
    assert_eq!(fetched(&[&old], &hashed(&[("work/a", &a), ("work/b", &b)], false)).await, 4);
}

#[tokio::test]
async fn a_matching_checksum_alone_gets_no_piece_taken() {
    let old = version(&[("work", &vec![0; 64 * PIECE])]);
    let new = version(&[("work", &random_bytes(4 * PIECE, 1))]);
    // Zeros have the sum zero, so these sums match at every offset.
    let mut info = new.created.metainfo.info_bytes().to_vec();
    let sums = info.windows(9).position(|key| key == b"4:sums32:").unwrap() + 9;
    info[sums..sums + 32].fill(0);
    let metainfo = Metainfo::from_info(info.into()).unwrap();
    let earlier = vec![earlier(&old)];
    assert_eq!(metainfo.piece_sum(3), Some(0));
    let info_hash = metainfo.info_hash();
    let metainfo = Some(metainfo);
    let leech =
        TestClient::with(&new, |goal| DownloadParams { info_hash, metainfo, earlier, ..goal });
    until(|| leech.torrent.progress().phase == TorrentPhase::Downloading).await;
    assert_eq!(leech.torrent.progress().verified, 0);
}
