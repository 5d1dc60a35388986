use axep_certs::{Identity, Role};
use tempfile::TempDir;

use super::*;
use crate::fixture::{Network, version, withdrawal};
use crate::object::{Record, SignedRecord};

struct Bench {
    store: Store,
    studio: Identity,
    dir: TempDir,
}

impl Bench {
    async fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let store = Store::open(&dir.path().join("db")).await.unwrap();
        Self { store, studio: Network::new().member("studio", Role::Leaf), dir }
    }

    async fn append(&self, log: u64, after: u64, records: Vec<SignedRecord>) -> Log {
        let entries: Vec<_> = (after + 1..).zip(records).collect();
        let (member, keeping) = ("studio", Keeping::Leased(7));
        let batch =
            Append { member, log, keeping, after, entries: &entries, quota: 9, contents: &[] };
        self.store.append(batch).await.unwrap().log
    }

    async fn current(&self, shelf: Shelf) -> Vec<String> {
        let added = self.store.changes(shelf).await.unwrap().added_after(0).await.unwrap();
        let records = added.iter().map(|(_, body)| crate::cbor::decode::<Record>(body).unwrap());
        records.map(|r| format!("{} {}", r.metadata.first("title").unwrap(), r.version)).collect()
    }
}

#[tokio::test]
async fn only_the_newest_version_is_current_and_sending_it_again_changes_nothing() {
    let bench = Bench::new().await;
    let by = &bench.studio;
    bench.append(1, 0, vec![version(by, "a", 1), version(by, "b", 1), version(by, "b", 2)]).await;
    for _ in 0..2 {
        let log = bench.append(1, 3, vec![version(by, "a", 2)]).await;
        assert_eq!((log.position.seq, log.live), (4, 2));
        assert_eq!(bench.current(Shelf::Published).await, ["b 2", "a 2"]);
        assert_eq!(bench.store.changes(Shelf::Published).await.unwrap().retired, [1]);
    }
}

#[tokio::test]
async fn a_withdrawal_outlasts_its_lease_and_beats_an_older_copy() {
    let bench = Bench::new().await;
    let by = &bench.studio;
    let history = [withdrawal(by, "a", 1), withdrawal(by, "b", 1), version(by, "b", 2)];
    bench.append(1, 0, [&[version(by, "a", 1), version(by, "b", 1)], &history[..]].concat()).await;
    bench.store.end_lease("studio", &[]).await.unwrap();
    assert!(bench.current(Shelf::Published).await.is_empty());
    assert_eq!(
        bench
            .store
            .entries("hub", ("studio", None), Stretch::Latest { before: None }, 9, 9999)
            .await
            .unwrap()
            .len(),
        1
    );
    assert!(bench.store.log_entries("studio", 0, 9, 9999).await.unwrap().is_empty());

    let log = bench.append(2, 0, vec![version(by, "a", 1), version(by, "c", 1)]).await;
    assert_eq!(bench.current(Shelf::Published).await, ["c 1"]);
    assert_eq!((log.live, log.objects), (1, 2));
    bench.append(2, 2, vec![version(by, "a", 2)]).await;
    assert_eq!(bench.current(Shelf::Published).await, ["c 1", "a 2"]);
}

#[tokio::test]
async fn a_hub_keeps_the_last_hundred_versions_of_a_leased_object() {
    let bench = Bench::new().await;
    bench.append(1, 0, (1..=120).map(|n| version(&bench.studio, "a", n)).collect()).await;
    let kept = bench.store.log_entries("studio", 0, 999, usize::MAX).await.unwrap();
    assert_eq!((kept.len(), kept[0].0), (100, 21));
}

#[tokio::test]
async fn fetching_an_older_version_does_not_displace_the_newer_in_the_inbox() {
    let bench = Bench::new().await;
    for number in [2, 1, 2] {
        bench.store.shelve(Shelf::Inbox, &version(&bench.studio, "a", number), None).await.unwrap();
    }
    assert_eq!(bench.current(Shelf::Inbox).await, ["a 2"]);
}

#[tokio::test]
async fn news_never_goes_backwards_or_repeats() {
    let bench = Bench::new().await;
    let [one, two, three] = [1, 2, 3].map(|n| version(&bench.studio, "a", n));
    let store = &bench.store;
    let first = store.follow("first", false, b"", Some(&one.record)).await.unwrap();
    let second = store.follow("second", false, b"", None).await.unwrap();
    let records = [one, three.clone(), two, three];
    store.hear(&first, &records, Taking::News).await.unwrap();
    store.hear(&second, &records, Taking::News).await.unwrap();
    let news = store.news(9).await.unwrap();
    assert!(
        matches!(&news[..], [News { subject: Subject::Record(only), .. }] if only.record.version == 3)
    );
}

#[tokio::test]
async fn a_database_of_a_newer_release_is_refused() {
    let bench = Bench::new().await;
    let sql = "INSERT INTO _sqlx_migrations (version, description, success, checksum, \
               execution_time) VALUES (999, 'later', 1, x'00', 0)";
    sqlx::query(sql).execute(&bench.store.writer).await.unwrap();
    bench.store.close().await;
    assert!(matches!(Store::open(&bench.dir.path().join("db")).await, Err(StoreError::Newer)));
}
