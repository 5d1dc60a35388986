//! Files that a download shares with an earlier version.

use std::os::unix::fs::MetadataExt as _;

use super::merkle::members_recipe;
use super::*;
use crate::swarm::EarlierVersion;

#[tokio::test]
async fn an_unchanged_file_is_linked_and_a_damaged_one_is_copied_before_it_is_repaired() {
    let files = [("work/a", 70 * KIB), ("work/b", 10 * KIB), ("work/c", 200 * KIB)];
    let old = Sample::of(&files, &members_recipe());
    let new = Sample::of(&files, &members_recipe());
    write(&new.dir.path().join("work/b"), b"changed");
    let new = Sample::in_folder(new.dir, &members_recipe());
    let mut damaged = fs::read(old.dir.path().join("work/c")).unwrap();
    damaged[0] ^= 1;
    write(&old.dir.path().join("work/c"), &damaged);
    let before = fs::metadata(old.dir.path().join("work/a")).unwrap();

    let earlier = vec![EarlierVersion {
        metainfo: old.created.metainfo.clone(),
        dir: old.dir.path().into(),
        remote: None,
        is_shareable: true,
    }];
    let client = TestClient::with(&new, |goal| DownloadParams { earlier, ..goal });
    let seed = TestClient::seed("seed", &new, admit_all());
    client.dial(&seed);
    client.finishes(&new).await;

    let found = |name: &str| fs::metadata(client.dir().join(name)).unwrap();
    assert_eq!(found("work/a").ino(), before.ino());
    assert_eq!(found("work/a").modified().unwrap(), before.modified().unwrap());
    assert!(found("work/a").permissions().readonly());
    assert!(found("work/c").nlink() == 1 && !found("work/c").permissions().readonly());
    assert!(fs::read(old.dir.path().join("work/c")).unwrap() == damaged);
    assert_eq!(client.torrent.progress().downloaded, (6 * KIB + 7 + 64 * KIB) as u64);
}
