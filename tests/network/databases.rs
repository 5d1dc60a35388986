//! Throw-away databases on the PostgreSQL server that `AXEP_TEST_POSTGRES` names.

use sqlx::{AssertSqlSafe, Connection, PgConnection, Row};

const VARIABLE: &str = "AXEP_TEST_POSTGRES";

/// A database that was empty, and is dropped with this.
pub struct Database {
    pub url: String,
    name: String,
}

impl Database {
    /// One for tests that run on either kind, if the server is named.
    pub fn if_asked_for() -> Option<Self> {
        std::env::var_os(VARIABLE).map(|_| Self::new())
    }

    pub fn new() -> Self {
        let name = format!("axep_test_{:016x}", rand::random::<u64>());
        ask(&server(), &format!("CREATE DATABASE {name}")).unwrap();
        let mut url = url::Url::parse(&server()).unwrap();
        url.set_path(&name);
        Self { url: url.into(), name }
    }

    /// Runs SQL, and gives the first column of its rows, which has to be text.
    pub fn ask(&self, sql: &str) -> Result<Vec<String>, String> {
        ask(&self.url, sql)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let _ = ask(&server(), &format!("DROP DATABASE {} WITH (FORCE)", self.name));
    }
}

fn server() -> String {
    std::env::var(VARIABLE)
        .expect("AXEP_TEST_POSTGRES has to name a server: see docs/internals/testing.md")
}

/// On a thread of its own, since the caller may or may not be in a runtime.
fn ask(url: &str, sql: &str) -> Result<Vec<String>, String> {
    #[tokio::main(flavor = "current_thread")]
    async fn run(url: &str, sql: &str) -> Result<Vec<String>, sqlx::Error> {
        let mut connection = PgConnection::connect(url).await?;
        let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut connection).await?;
        connection.close().await?;
        rows.iter().map(|row| row.try_get(0)).collect()
    }
    let outcome = std::thread::scope(|scope| scope.spawn(|| run(url, sql)).join().unwrap());
    outcome.map_err(|error| error.to_string())
}
