//! Tests that only apply to a database on a PostgreSQL server.

use std::time::Duration;

use super::*;
use crate::sql::copy::Tables;
use crate::sql::migrations::MIGRATIONS;
use crate::sql::postgres::{PostgresServer, holder};

fn on_server() -> (Scratch, ServerUrl) {
    let scratch = Scratch::of(Some(Database::new()));
    let DatabaseLocation::Server(url) = scratch.location() else { unreachable!() };
    (scratch, url)
}

fn ask(scratch: &Scratch, sql: &str) -> Result<Vec<String>, String> {
    scratch.database.as_ref().unwrap().ask(sql)
}

const END_SESSIONS: &str = "SELECT pg_terminate_backend(pid, 9000)::text FROM pg_stat_activity \
    WHERE datname = current_database() AND application_name LIKE 'axep%'";

#[tokio::test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
async fn a_migration_on_a_server_first_copies_the_database_or_does_not_happen() {
    let (scratch, url) = on_server();
    let server = PostgresServer::new(&url);
    let mut first = server.begin(true).await.unwrap();
    holder::migrate(first.session().unwrap(), &DatabaseOwner::default(), 0, 1).await.unwrap();
    first.commit().await.unwrap();
    server.close().await;
    ask(&scratch, "UPDATE counters SET value = 7 WHERE name = 'last_record'").unwrap();
    let schema = || ask(&scratch, "SELECT migrations::text FROM holder").unwrap();

    let copy = scratch.dir.path().join("db.schema-1");
    std::fs::create_dir(&copy).unwrap();
    assert!(matches!(scratch.open().await, Err(StoreError::BackupFailed(_))));
    assert_eq!(schema(), ["1"]);
    std::fs::remove_dir(&copy).unwrap();
    scratch.open().await.unwrap().close().await;
    assert_eq!(schema(), [MIGRATIONS.len().to_string()]);
    assert_eq!(ReadOnlyDatabase::open_idle_file(&copy).await.unwrap().schema, 1);
    let copy = Store::open(&copy).await.unwrap();
    assert_eq!(copy.changes(Collection::Inbox).await.unwrap().last_id, 7);
}

#[tokio::test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
async fn the_lock_is_taken_again_after_a_reconnect_that_no_caller_notices() {
    let (scratch, _) = on_server();
    let store = scratch.open().await.unwrap();
    store.acknowledge(5).await.unwrap();
    assert_eq!(ask(&scratch, END_SESSIONS).unwrap().len(), 2);
    assert_eq!(store.acknowledged().await.unwrap(), 5);
    store.acknowledge(6).await.unwrap();
    assert!(matches!(scratch.open().await, Err(StoreError::InUse)));
    store.close().await;
    assert_eq!(scratch.open().await.unwrap().acknowledged().await.unwrap(), 6);
}

#[tokio::test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
async fn a_database_that_another_has_written_to_meanwhile_is_not_used_again() {
    let (scratch, _) = on_server();
    let store = scratch.open().await.unwrap();
    ask(&scratch, "UPDATE holder SET mark = mark - 1").unwrap();
    ask(&scratch, END_SESSIONS).unwrap();
    for refused in [store.acknowledge(1).await, store.acknowledged().await.map(drop)] {
        assert!(refused.unwrap_err().to_string().contains("restart the node"));
    }
}

#[tokio::test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
async fn a_slow_statement_is_awaited_and_a_cancelled_one_frees_the_writer() {
    let (scratch, _) = on_server();
    let store = scratch.open().await.unwrap();
    let sleep = |seconds: i64| Sql::new("SELECT 1 FROM pg_sleep($1)").bind(seconds);
    assert_eq!(sleep(9).fetch_one::<i64>(&store.readers).await.unwrap(), 1);
    let endless = sleep(9999).execute(&store.writer);
    assert!(tokio::time::timeout(Duration::from_millis(300), endless).await.is_err());
    store.acknowledge(1).await.unwrap();
    assert_eq!(store.outage(), None);
}

#[tokio::test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
async fn a_commit_after_a_failed_statement_fails() {
    let (scratch, _) = on_server();
    let store = scratch.open().await.unwrap();
    let mut transaction = store.writer.begin().await.unwrap();
    assert!(Sql::new("SELECT 1 / 0").execute(&mut transaction).await.is_err());
    assert!(matches!(transaction.commit().await, Err(StoreError::Refused(_))));
}

#[tokio::test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
async fn the_server_lets_nobody_change_the_audit_log() {
    let (scratch, _) = on_server();
    let store = scratch.open().await.unwrap();
    store.audit(AuditEvent::new(AuditAction::Refused, "studio", "said \0"));
    store.flush_audit(true).await.unwrap();
    for change in ["DELETE FROM audit", "UPDATE audit SET who = ''", "TRUNCATE audit"] {
        assert!(ask(&scratch, change).unwrap_err().contains("only ever added to"));
    }
    assert_eq!(store.audit_entries(&AuditFilter::default()).await.unwrap()[0].detail, "said \0");
}

#[tokio::test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
async fn a_copy_that_reads_back_differently_is_rolled_back() {
    let fixture = Fixture::with(Scratch::of(None)).await;
    let (target, url) = on_server();
    fixture.store.acknowledge(5).await.unwrap();
    let server = PostgresServer::new(&url);
    let all = MIGRATIONS.len();
    let mut to = server.begin(true).await.unwrap();
    holder::migrate(to.session().unwrap(), &DatabaseOwner::default(), 0, all).await.unwrap();
    let corrupt = "CREATE FUNCTION decay() RETURNS trigger LANGUAGE plpgsql AS \
        'BEGIN NEW.value = 0; RETURN NEW; END'; \
        CREATE TRIGGER decay BEFORE INSERT ON counters FOR EACH ROW EXECUTE FUNCTION decay()";
    to.session().unwrap().script(corrupt).await.unwrap();
    let mut from = fixture.store.readers.begin().await.unwrap();
    let mut to = Transaction::Postgres(to);
    let copied = Tables::of(all).await.unwrap().copy(&mut from, &mut to, &|_| {}).await;
    assert!(matches!(copied, Err(StoreError::CopyMismatch(table)) if table == "counters"));
    assert!(ask(&target, "SELECT member FROM holder").is_err());
}

#[tokio::test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
async fn a_servers_full_disk_and_corrupted_data_become_the_databases_health() {
    let (scratch, _) = on_server();
    let store = scratch.open().await.unwrap();
    let raise = async |code| {
        let sql = format!("DO $$ BEGIN RAISE 'injected' USING ERRCODE = '{code}'; END $$");
        crate::sql::Sql::new(sql).execute(&store.writer).await.unwrap_err().to_string()
    };
    raise("disk_full").await;
    assert_eq!(
        (store.health().damage, store.health().out_of_space),
        (None, Some("injected".into()))
    );
    assert!(raise("data_corrupted").await.contains("`axep restore`"));
    assert_eq!(store.health().damage.unwrap(), "injected");
}
