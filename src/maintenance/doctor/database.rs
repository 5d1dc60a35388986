//! The check of a database on a server.

use std::path::Path;

use axep_store::{DatabaseLocation, ReadOnlyDatabase};

use super::Check;
use crate::error::Error;
use crate::home::database;

pub async fn server(dir: &Path, location: &DatabaseLocation) -> Check {
    let look = async {
        database::check(dir, location).await?;
        let reading = ReadOnlyDatabase::open(location, &database::owner(dir)?).await?;
        let server = reading.server_info().await;
        reading.close().await;
        Ok::<_, Error>(server?)
    };
    match look.await {
        Ok((version, is_encrypted)) => {
            let with = if is_encrypted { "with" } else { "without" };
            Check::ok("database", format!("PostgreSQL {version} answers at {location}, {with} TLS"))
        }
        Err(error) => {
            // Every error message gives its cause, and then its remedy after the last colon.
            let text = error.to_string();
            let (finding, remedy) = text.rsplit_once(": ").unwrap_or((&text, "see its server"));
            Check::problem("database", finding, remedy)
        }
    }
}
