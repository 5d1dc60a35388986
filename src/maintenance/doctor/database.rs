//! The check of a database on a server.

use std::path::Path;

use axep_store::{DatabaseLocation, Reading};

use super::Check;
use crate::error::Error;
use crate::home::database;

pub async fn server(dir: &Path, place: &DatabaseLocation) -> Check {
    let look = async {
        database::check(dir, place).await?;
        let reading = Reading::open(place, &database::owner(dir)?).await?;
        let server = reading.server().await;
        reading.close().await;
        Ok::<_, Error>(server?)
    };
    match look.await {
        Ok((version, is_encrypted)) => {
            let with = if is_encrypted { "with" } else { "without" };
            Check::ok("database", format!("PostgreSQL {version} answers at {place}, {with} TLS"))
        }
        Err(error) => {
            // Every error says its cause, and after the last colon the next step.
            let text = error.to_string();
            let (finding, remedy) = text.rsplit_once(": ").unwrap_or((&text, "see its server"));
            Check::problem("database", finding, remedy)
        }
    }
}
