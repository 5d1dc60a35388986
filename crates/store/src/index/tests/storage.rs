//! Commits, restarts and damaged files.

use std::fs;
use std::path::{Path, PathBuf};

use super::samples::record;
use super::{ids, indexed};
use crate::index::open;

#[test]
fn only_committed_changes_are_visible_and_survive_a_restart() {
    let (index, mut writer, dir) = indexed(&[record(&[("title", "kept")])], 1);
    writer.put(1, &record(&[("title", "lost")]), |_| {}).unwrap();
    writer.remove(0);
    assert_eq!(ids(&index, "*"), [0]);
    drop((index, writer));
    let (index, writer) = open(dir.path()).unwrap();
    assert_eq!((writer.position(), index.len(), ids(&index, "kept")), (1, 1, vec![0]));
}

#[test]
fn changes_within_one_commit_apply_in_their_order() {
    let (index, mut writer, _dir) = indexed(&[record(&[("title", "old"), ("colour", "red")])], 1);
    writer.remove(0);
    writer.put(0, &record(&[("title", "new"), ("grant", "play")]), |_| {}).unwrap();
    writer.put(1, &record(&[("title", "brief"), ("weight", "1")]), |_| {}).unwrap();
    writer.remove(1);
    writer.commit(2).unwrap();
    assert_eq!((ids(&index, "new"), index.len()), (vec![0], 1));
    let names = Vec::from_iter(index.field_names().unwrap());
    assert_eq!(names, ["axoid", "member", "published", "title", "version"]);
}

#[test]
fn clearing_removes_committed_and_pending_records_permanently() {
    let (index, mut writer, dir) = indexed(&[record(&[])], 1);
    writer.put(1, &record(&[]), |_| {}).unwrap();
    writer.clear().unwrap();
    assert_eq!((writer.position(), index.len()), (0, 0));
    writer.put(2, &record(&[]), |_| {}).unwrap();
    writer.commit(7).unwrap();
    drop((index, writer));
    let (index, writer) = open(dir.path()).unwrap();
    assert_eq!((writer.position(), ids(&index, "*")), (7, vec![2]));
}

#[test]
fn a_removal_whose_commit_was_interrupted_can_be_committed_again() {
    let (index, writer, dir) = indexed(&vec![record(&[]); 10], 10);
    drop((index, writer));
    let meta = file(dir.path(), "meta.json");
    let before = fs::read(&meta).unwrap();
    for _ in 0..2 {
        let (index, mut writer) = open(dir.path()).unwrap();
        assert_eq!(index.len(), 10);
        writer.remove(0);
        writer.commit(11).unwrap();
        assert_eq!(index.len(), 9);
        drop((index, writer));
        // This is the state after a crash just before the commit replaces `meta.json`.
        assert!(file(dir.path(), ".del").exists());
        fs::write(&meta, &before).unwrap();
    }
}

fn file(dir: &Path, ending: &str) -> PathBuf {
    let mut paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.find(|path| path.to_string_lossy().ends_with(ending)).unwrap()
}

#[test]
fn a_damaged_index_or_one_of_another_format_is_recreated() {
    let damages: [fn(&Path); 5] = [
        |dir| fs::write(file(dir, "meta.json"), "{").unwrap(),
        |dir| fs::remove_file(file(dir, ".term")).unwrap(),
        |dir| fs::write(file(dir, ".fast"), "").unwrap(),
        |dir| {
            let mut bytes = fs::read(file(dir, ".idx")).unwrap();
            bytes[10] ^= 1;
            fs::write(file(dir, ".idx"), bytes).unwrap();
        },
        |dir| {
            let meta = fs::read_to_string(file(dir, "meta.json")).unwrap();
            fs::write(file(dir, "meta.json"), meta.replace("terms_", "terms_0")).unwrap();
        },
    ];
    for damage in damages {
        let (index, writer, dir) = indexed(&[record(&[("title", "sea")])], 1);
        drop((index, writer));
        damage(dir.path());
        let (index, mut writer) = open(dir.path()).unwrap();
        assert_eq!((writer.position(), index.len()), (0, 0));
        writer.put(5, &record(&[("title", "sea")]), |_| {}).unwrap();
        writer.commit(1).unwrap();
        assert_eq!(ids(&index, "sea"), [5]);
    }
}

#[test]
fn a_failed_commit_keeps_the_last_position_and_can_be_retried() {
    let (index, mut writer, dir) = indexed(&[record(&[])], 1);
    let away = tempfile::tempdir().unwrap();
    fs::rename(dir.path(), away.path().join("index")).unwrap();
    assert!(writer.put(1, &record(&[]), |_| {}).and_then(|()| writer.commit(2)).is_err());
    fs::rename(away.path().join("index"), dir.path()).unwrap();
    assert_eq!(writer.position(), 1);
    writer.put(1, &record(&[]), |_| {}).unwrap();
    writer.commit(2).unwrap();
    assert_eq!(ids(&index, "*"), [0, 1]);
}

#[test]
fn the_error_names_a_folder_that_cannot_be_created() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let error = open(&file.path().join("index")).err().unwrap().to_string();
    assert!(error.contains(&*file.path().to_string_lossy()), "{error}");
}
