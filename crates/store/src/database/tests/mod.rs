//! Tests of the database. They run on SQLite, or on the server that `AXEP_TEST_POSTGRES` names.

#[path = "../../../../../tests/network/databases.rs"]
mod databases;
mod postgres;
mod pruning;
mod retractions;

use axep_certs::{Identity, Role};
use axep_core::fixture::{TestNetwork, signed_version, signed_withdrawal};
use axep_core::object::{Digest, InfoHash, Record, SignedRecord};
use axep_proto::log::Log;
use databases::Database;
use tempfile::TempDir;

use super::records::signers::Signers;
use super::*;
use crate::*;

/// An empty location for a database, which is cleaned up on drop.
pub struct Scratch {
    dir: TempDir,
    database: Option<Database>,
}

impl Scratch {
    pub fn new() -> Self {
        Self::of(Database::if_asked_for())
    }

    fn of(database: Option<Database>) -> Self {
        Self { dir: TempDir::new().unwrap(), database }
    }

    fn location(&self) -> DatabaseLocation {
        let on_server = self.database.as_ref().map(|database| database.url.parse().unwrap());
        on_server.unwrap_or_else(|| DatabaseLocation::File(self.dir.path().join("db")))
    }

    pub async fn open(&self) -> Result<Store, StoreError> {
        let path = self.dir.path().join("db");
        match self.location() {
            DatabaseLocation::File(_) => Store::open(&path).await,
            DatabaseLocation::Server(url) => {
                Store::connect(&url, &DatabaseOwner::default(), &path).await
            }
        }
    }
}

/// An open store, and a member that signs its records.
struct Fixture {
    store: Store,
    studio: Identity,
    scratch: Scratch,
}

impl Fixture {
    async fn new() -> Self {
        Self::with(Scratch::new()).await
    }

    async fn with(scratch: Scratch) -> Self {
        let studio = TestNetwork::new().member("studio", Role::Leaf);
        Self { store: scratch.open().await.unwrap(), studio, scratch }
    }

    async fn append(&self, log: u64, after: u64, records: Vec<SignedRecord>) -> Log {
        let entries: Vec<_> = (after + 1..).zip(records).collect();
        let member = "studio";
        let keeping = LogOrigin::Leased(7);
        let batch = LogAppend {
            member,
            log,
            origin: keeping,
            after,
            entries: &entries,
            quota: 9,
            contents: &[],
        };
        self.store.append(batch).await.unwrap().log
    }

    /// The title and version of each current record in a collection.
    async fn current(&self, collection: Collection) -> Vec<String> {
        let added = self.store.changes(collection).await.unwrap().added_after(0).await.unwrap();
        let records =
            added.iter().map(|(_, body)| axep_core::cbor::decode::<Record>(body).unwrap());
        records.map(|r| format!("{} {}", r.metadata.first("title").unwrap(), r.version)).collect()
    }
}

#[tokio::test]
async fn only_the_newest_version_is_current_and_sending_it_again_changes_nothing() {
    let fixture = Fixture::new().await;
    let by = &fixture.studio;
    fixture
        .append(
            1,
            0,
            vec![
                signed_version(by, "a", 1),
                signed_version(by, "b", 1),
                signed_version(by, "b", 2),
            ],
        )
        .await;
    for _ in 0..2 {
        let log = fixture.append(1, 3, vec![signed_version(by, "a", 2)]).await;
        assert_eq!((log.position.seq, log.live), (4, 2));
        assert_eq!(fixture.current(Collection::Published).await, ["b 2", "a 2"]);
        assert_eq!(fixture.store.changes(Collection::Published).await.unwrap().retired, [1]);
    }
}

#[tokio::test]
async fn a_withdrawal_survives_its_lease_and_overrides_an_older_copy() {
    let fixture = Fixture::new().await;
    let by = &fixture.studio;
    let history =
        [signed_withdrawal(by, "a", 1), signed_withdrawal(by, "b", 1), signed_version(by, "b", 2)];
    fixture
        .append(
            1,
            0,
            [&[signed_version(by, "a", 1), signed_version(by, "b", 1)], &history[..]].concat(),
        )
        .await;
    fixture.store.end_lease("studio", &[]).await.unwrap();
    assert!(fixture.current(Collection::Published).await.is_empty());
    let latest = LogRange::Latest { before: None };
    let kept = fixture.store.visible_entries("hub", "studio", None, latest, 9, 9999).await.unwrap();
    assert_eq!(kept.len(), 2, "each object's last withdrawal, even if a version has followed");
    assert!(fixture.store.log_entries("studio", 0, 9, 9999).await.unwrap().is_empty());

    let log =
        fixture.append(2, 0, vec![signed_version(by, "a", 1), signed_version(by, "c", 1)]).await;
    assert_eq!(fixture.current(Collection::Published).await, ["c 1"]);
    assert_eq!((log.live, log.objects), (1, 3));
    fixture.append(2, 2, vec![signed_version(by, "a", 2)]).await;
    assert_eq!(fixture.current(Collection::Published).await, ["c 1", "a 2"]);
}

#[tokio::test]
async fn a_hub_keeps_the_last_hundred_versions_of_a_leased_object() {
    let fixture = Fixture::new().await;
    fixture
        .append(1, 0, (1..=120).map(|n| signed_version(&fixture.studio, "a", n)).collect())
        .await;
    let kept = fixture.store.log_entries("studio", 0, 999, usize::MAX).await.unwrap();
    assert_eq!((kept.len(), kept[0].0), (100, 21));
}

#[tokio::test]
async fn fetching_an_older_version_does_not_displace_the_newer_in_the_inbox() {
    let fixture = Fixture::new().await;
    for number in [2, 1, 2] {
        let signed = signed_version(&fixture.studio, "a", number);
        fixture.store.add_record(Collection::Inbox, &signed, None).await.unwrap();
    }
    assert_eq!(fixture.current(Collection::Inbox).await, ["a 2"]);
}

#[tokio::test]
async fn news_never_goes_backwards_or_repeats() {
    let fixture = Fixture::new().await;
    let [one, two, three] = [1, 2, 3].map(|n| signed_version(&fixture.studio, "a", n));
    let store = &fixture.store;
    let first = store.follow("first", false, b"", Some(&one.record)).await.unwrap();
    let second = store.follow("second", false, b"", None).await.unwrap();
    let records = [one, three.clone(), two, three];
    store.ingest_records(&first, &records, IngestMode::News).await.unwrap();
    store.ingest_records(&second, &records, IngestMode::News).await.unwrap();
    let news = store.news(9).await.unwrap();
    assert!(
        matches!(&news[..], [StoredNews { subject: NewsSubject::Record(only), .. }] if only.record.version == 3)
    );
}

#[tokio::test]
async fn an_object_that_has_left_a_channel_no_longer_counts_as_announced() {
    let fixture = Fixture::new().await;
    let store = &fixture.store;
    let known = signed_version(&fixture.studio, "a", 1).record;
    let id = store.follow("query", false, b"", Some(&known)).await.unwrap().id;
    assert_eq!(store.announced(id, None).await.unwrap().len(), 1);
    store.forget_announced(id, &known.key()).await.unwrap();
    assert!(store.announced(id, Some(&[known.axoid])).await.unwrap().is_empty());
    assert!(store.records_by_id(&[]).await.unwrap().is_empty());
}

#[tokio::test]
async fn a_restored_database_has_no_open_invitation_and_its_last_entries_can_move() {
    let fixture = Fixture::new().await;
    let store = &fixture.store;
    let name = "late".to_owned();
    fixture.append(1, 0, (1..=3).map(|n| signed_version(&fixture.studio, "a", n)).collect()).await;
    let invited = StoredInvitation { name, role: Role::Leaf, expires: i64::MAX, certificate: None };
    store.invite(b"secret", &invited).await.unwrap();
    store.begin_restore_sync().await.unwrap();
    assert!(store.needs_restore_sync().await.unwrap());
    assert!(store.invitation(b"secret").await.unwrap().is_none());
    let log = store.renumber_own_log("studio", 1, 1000, 999).await.unwrap().unwrap();
    assert_eq!(store.logs().await.unwrap()[0].1, log);
    let entries = store.log_entries("studio", 0, 9, 9999).await.unwrap();
    assert_eq!(Vec::from_iter(entries.iter().map(|(seq, _)| *seq)), [1, 1000, 1001]);
    assert_eq!(store.entry_up_to("studio", u64::MAX).await.unwrap(), log.position);
    assert!(!store.needs_restore_sync().await.unwrap());
}

#[tokio::test]
async fn a_database_of_a_newer_release_is_refused() {
    let fixture = Fixture::new().await;
    let sql = match fixture.scratch.database {
        Some(_) => "UPDATE holder SET migrations = 999",
        None => {
            "INSERT INTO _sqlx_migrations (version, description, success, checksum, \
             execution_time) VALUES (999, 'later', 1, x'00', 0)"
        }
    };
    Sql::new(sql).execute(&fixture.store.writer).await.unwrap();
    fixture.store.close().await;
    assert!(matches!(fixture.scratch.open().await, Err(StoreError::NewerSchema)));
}

#[tokio::test]
async fn a_record_that_a_batch_repeats_is_held_once_under_its_last_number() {
    let fixture = Fixture::new().await;
    let [a, b] = ["a", "b"].map(|title| signed_version(&fixture.studio, title, 1));
    let log = fixture.append(1, 0, vec![a.clone(), b, a]).await;
    assert_eq!((log.position.seq, log.live), (3, 2));
    let entries = fixture.store.log_entries("studio", 0, 9, 9999).await.unwrap();
    assert_eq!(Vec::from_iter(entries.iter().map(|(seq, _)| *seq)), [2, 3]);
    assert_eq!(fixture.store.log_entries("studio", 0, 9, 1).await.unwrap().len(), 1);
}

#[tokio::test]
async fn dropping_records_uses_up_an_id_so_that_an_index_notices_a_restore() {
    let fixture = Fixture::new().await;
    let last_id = async || fixture.store.changes(Collection::Published).await.unwrap().last_id;
    fixture.append(1, 0, vec![signed_version(&fixture.studio, "a", 1)]).await;
    assert_eq!(last_id().await, 1);
    fixture.store.end_lease("studio", &[]).await.unwrap();
    // The tombstone takes an id as well.
    assert_eq!(last_id().await, 3);
}

#[tokio::test]
async fn changes_come_from_one_snapshot_however_far_apart_their_ids() {
    let fixture = Fixture::new().await;
    let mut transaction = fixture.store.writer.begin().await.unwrap();
    allocate_ids(&mut transaction, "last_record", 2999).await.unwrap();
    transaction.commit().await.unwrap();
    fixture.append(1, 0, vec![signed_version(&fixture.studio, "a", 1)]).await;
    let mut changes = fixture.store.changes(Collection::Published).await.unwrap();
    fixture.store.end_lease("studio", &[]).await.unwrap();
    assert_eq!(changes.added_after(0).await.unwrap()[0].0, 3000);
    assert!(changes.added_after(3000).await.unwrap().is_empty());
}

#[tokio::test]
async fn any_text_round_trips_and_sorts_by_its_bytes() {
    let Fixture { store, scratch: _scratch, .. } = Fixture::new().await;
    let names = ["B", "_z", "a", "a\0", "a\0b", "a\u{1}", "a'?$1", "a-b", "ab", "z", "é", "😀"];
    for name in names.iter().rev() {
        store.put_rule(name, &0, 0).await.unwrap();
    }
    let rules = store.rules::<u8>().await.unwrap();
    assert_eq!(Vec::from_iter(rules.iter().map(|rule| &*rule.name)), names);
}

/// Text that does not compress, and is far too long for an entry of PostgreSQL's B-tree.
fn long_text() -> String {
    (0..=200u8).map(|n| Digest::of(&[n]).to_string()).collect()
}

fn content(name: &str) -> HeldContent {
    HeldContent {
        info_hash: InfoHash([7; 20]),
        name: name.to_owned(),
        info: vec![0, 255].into(),
        manifest: Digest::of(b""),
        dir: "inbox/x".into(),
        stamps: Default::default(),
        peer_sources: Some(Default::default()),
    }
}

#[tokio::test]
async fn long_keys_and_all_64_bits_are_kept() {
    let fixture = Fixture::new().await;
    let long = long_text();
    let first = fixture.store.follow(&long, false, b"", None).await.unwrap();
    let again = fixture.store.follow(&long, true, b"other", None).await.unwrap();
    assert_eq!(again, Followed { download: true, ..first });
    fixture.store.add_content(&content(&long)).await.unwrap();
    assert_eq!(fixture.store.public_contents(&long).await.unwrap()[0].name, long);
    let certificate = axep_certs::Certificate::from_der(long.into_bytes());
    let member = RegisteredMember { name: "big".into(), role: Role::Leaf, joined: 0, certificate };
    for _ in 0..3 {
        fixture.store.admit(&member, b"").await.unwrap();
    }
    let earlier =
        Sql::new("SELECT pem FROM certificates").fetch_all::<String>(&fixture.store.readers);
    assert_eq!(earlier.await.unwrap(), [member.certificate.to_pem()]);
    let signers = Signers::default();
    assert_eq!(signers.id(&member.certificate, &fixture.store.writer).await.unwrap(), 1);

    fixture
        .append(u64::MAX, 1 << 40, vec![signed_version(&fixture.studio, "a", u32::MAX - 1)])
        .await;
    assert_eq!(fixture.store.logs().await.unwrap()[0].1.id, u64::MAX);
    assert_eq!(fixture.store.log_entries("studio", 0, 9, 9999).await.unwrap()[0].0, (1 << 40) + 1);
}

#[tokio::test]
async fn a_failed_or_dropped_transaction_changes_nothing_and_blocks_no_other() {
    let Fixture { store, scratch: _scratch, .. } = Fixture::new().await;
    for fails in [true, false] {
        let mut transaction = store.writer.begin().await.unwrap();
        allocate_ids(&mut transaction, "last_follow", 5).await.unwrap();
        if fails {
            let twice = Sql::new("INSERT INTO counters (name, value) VALUES ('last_follow', 0)");
            assert!(twice.execute(&mut transaction).await.is_err());
        }
    }
    assert_eq!(store.follow("next", false, b"", None).await.unwrap().id, 1);
}

#[tokio::test]
async fn a_copy_has_every_row_and_goes_only_into_an_empty_database() {
    let fixture = Fixture::with(Scratch::of(None)).await;
    let owner = DatabaseOwner::default();
    fixture.append(1, 0, (1..=60).map(|n| signed_version(&fixture.studio, "a", n)).collect()).await;
    fixture.store.add_content(&content("a\0b")).await.unwrap();
    for n in 0..9 {
        // Together these rows are larger than one page of the copy.
        fixture
            .store
            .add_pending_download(&["a", "B", "_"][n % 3].repeat(n + 1), &vec![7; 1 << 20])
            .await
            .unwrap();
    }
    fixture.store.close().await;

    let target = Scratch::new();
    let back = Scratch::of(None);
    for (from, to) in [(&fixture.scratch, &target), (&target, &back), (&fixture.scratch, &back)] {
        let source = ReadOnlyDatabase::open_exclusive(&from.location(), &owner).await.unwrap();
        assert!(source.move_to(&to.location(), &owner, &|_| {}).await.unwrap() > 130);
        source.close().await;
    }
    let copy = target.open().await.unwrap();
    assert_eq!(copy.pending_downloads().await.unwrap().len(), 9);
    assert_eq!(copy.public_contents("a\0b").await.unwrap()[0].info, content("").info);
    assert_eq!(copy.log_entries("studio", 0, 99, usize::MAX).await.unwrap().len(), 60);
    copy.acknowledge(1).await.unwrap();
    copy.close().await;
    let source = ReadOnlyDatabase::open_exclusive(&back.location(), &owner).await.unwrap();
    let refused = source.move_to(&target.location(), &owner, &|_| {}).await;
    assert!(matches!(refused, Err(StoreError::NotEmpty)));
}
