//! Pruning the audit log and the news.

use super::*;

/// A cutoff that everything is older than.
const LATER: i64 = i64::MAX;

async fn count(store: &Store, table: &str) -> i64 {
    Sql::new(format!("SELECT COUNT(*) FROM {table}")).fetch_one(&store.readers).await.unwrap()
}

async fn prune_all_news(store: &Store) -> usize {
    let old = store.news_before(LATER, 100).await.unwrap();
    store.prune_news(&old).await.unwrap();
    old.len()
}

#[tokio::test]
async fn pruning_deletes_only_the_audit_entries_that_were_read_and_numbers_go_on() {
    let Fixture { store, scratch, .. } = &Fixture::new().await;
    for who in ["a", "b", "c"] {
        store.audit(AuditEvent::new(AuditAction::Joined, who, ""));
    }
    store.flush_audit(true).await.unwrap();
    assert!(store.audit_before(0, 9).await.unwrap().is_empty());
    store.prune_audit(0, 3).await.unwrap();
    let old = store.audit_before(LATER, 2).await.unwrap();
    store.prune_audit(LATER, old[1].number).await.unwrap();
    store.audit(AuditEvent::new(AuditAction::Joined, "d", ""));
    store.flush_audit(true).await.unwrap();
    let left = store.audit_entries(&AuditFilter::default()).await.unwrap();
    assert_eq!(Vec::from_iter(left.iter().map(|entry| entry.number)), [3, 4]);
    if let Some(server) = &scratch.database {
        assert!(server.ask("DELETE FROM audit").unwrap_err().contains("only ever added to"));
    }
}

#[tokio::test]
async fn a_pruned_external_item_is_neither_announced_nor_downloaded_again() {
    let Fixture { store, .. } = &Fixture::new().await;
    let feed = store.follow("https://feed.example", true, b"", None).await.unwrap();
    let items = ["fetched", "pending"].map(|guid| ExternalItem {
        guid: guid.into(),
        enclosure: Some(format!("https://feed.example/{guid}")),
        ..ExternalItem::default()
    });
    store.ingest_external(&feed, &items, IngestMode::News).await.unwrap();
    let mut first = store.news_to_download(9).await.unwrap().remove(0);
    first.fetch_state = NewsFetchState::Done;
    store.update_fetch_state(&first).await.unwrap();
    assert!(store.news_before(0, 9).await.unwrap().is_empty());
    assert_eq!(prune_all_news(store).await, 1, "a pending download is spared");

    assert_eq!(store.ingest_external(&feed, &items, IngestMode::News).await.unwrap(), 2);
    assert_eq!(store.news(9).await.unwrap().len(), 1);
    assert_eq!(store.news_to_download(9).await.unwrap().len(), 1);
    let pruned = store.read_news("id = $1", &[first.id as i64]).await.unwrap().remove(0);
    assert!(matches!(pruned.subject, NewsSubject::External(it) if it == ExternalItem::default()));

    store.ingest_external(&feed, &items, IngestMode::Backlog).await.unwrap();
    assert_eq!(store.news(9).await.unwrap().len(), 2);
    assert_eq!(store.news_to_download(9).await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_pruned_withdrawal_still_outranks_the_versions_before_it() {
    let Fixture { store, studio, .. } = &Fixture::new().await;
    let [one, other] = [
        store.follow("one", false, b"", None).await.unwrap(),
        store.follow("other", false, b"", None).await.unwrap(),
    ];
    let history = [
        signed_version(studio, "a", 1),
        signed_version(studio, "a", 2),
        signed_withdrawal(studio, "a", 2),
    ];
    store.ingest_records(&one, &history, IngestMode::News).await.unwrap();
    assert_eq!((prune_all_news(store).await, count(store, "news").await), (3, 1));

    store.ingest_records(&other, &history[..2], IngestMode::News).await.unwrap();
    assert!(store.news(9).await.unwrap().is_empty());
    assert_eq!(store.withdrawals(one.id, 9).await.unwrap().len(), 1);

    store.ingest_records(&one, &[signed_version(studio, "a", 3)], IngestMode::News).await.unwrap();
    assert_eq!((prune_all_news(store).await, count(store, "news").await), (1, 1));
}
