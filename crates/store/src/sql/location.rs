//! Where a database is: the value of the config key `database`.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use sqlx::ConnectOptions;
use sqlx::postgres::PgConnectOptions;
use url::Url;

/// The allowed query parameters. The driver would ignore any other, and log it with its value.
const PARAMETERS: [&str; 11] = [
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "options",
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
];

const SYNTAX_HELP: &str = "write a file's path, or postgres://USER@HOST:PORT/NAME with any of / ? # @ % \
                    in a password percent-encoded";

/// The location of a database. It is displayed without its password.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DatabaseLocation {
    /// An SQLite file.
    File(PathBuf),
    /// A database on a PostgreSQL server.
    Server(ServerUrl),
}

/// A `postgres://` URL that has been checked.
#[derive(Clone, PartialEq, Eq)]
pub struct ServerUrl(Url);

impl DatabaseLocation {
    /// Resolves a relative path against `home`.
    pub fn within(&self, home: &Path) -> Self {
        match self {
            Self::File(path) => Self::File(home.join(path)),
            server => server.clone(),
        }
    }

    /// The path, if the database is an SQLite file.
    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::File(path) => Some(path),
            Self::Server(_) => None,
        }
    }
}

impl ServerUrl {
    /// The connection options. Each call reads the environment and the password file, so that a
    /// changed password needs no restart.
    pub(crate) fn options(&self) -> Result<PgConnectOptions, sqlx::Error> {
        Ok(PgConnectOptions::from_url(&self.0)?.disable_statement_logging())
    }
}

impl FromStr for DatabaseLocation {
    type Err = String;

    /// No error quotes the text, because any part of it may be a misplaced password.
    fn from_str(text: &str) -> Result<Self, String> {
        if !["postgres://", "postgresql://"].iter().any(|scheme| text.starts_with(scheme)) {
            let path = text.strip_prefix("sqlite://").unwrap_or(text);
            let url_signs = ["://", "postgres:", "postgresql:", "password=", "dbname="];
            if path.is_empty() || url_signs.iter().any(|sign| path.contains(sign)) {
                return Err(SYNTAX_HELP.into());
            }
            return Ok(Self::File(path.into()));
        }
        let url = Url::parse(text).ok();
        let url = url.filter(|url| !url.path().contains('@') && url.fragment().is_none());
        let url = ServerUrl(url.ok_or(SYNTAX_HELP)?);
        if !url.0.query_pairs().all(|(key, _)| PARAMETERS.contains(&&*key)) {
            return Err(format!("the only parameters allowed are {}", PARAMETERS.join(", ")));
        }
        url.options().map_err(|_| {
            "check its port, its hostaddr and its sslmode: disable, prefer, require, verify-ca or \
             verify-full"
        })?;
        Ok(Self::Server(url))
    }
}

impl fmt::Display for DatabaseLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Server(url) => url.fmt(f),
        }
    }
}

impl fmt::Display for ServerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = self.0.clone();
        let _ = shown.set_password(None);
        if self.0.query_pairs().any(|(key, _)| key == "password") {
            let others = Vec::from_iter(self.0.query_pairs().filter(|(key, _)| key != "password"));
            shown.set_query(None);
            if !others.is_empty() {
                shown.query_pairs_mut().extend_pairs(others);
            }
        }
        shown.fmt(f)
    }
}

impl fmt::Debug for ServerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_hidden_in_any_part_of_the_url() {
        for (text, shown) in [
            ("postgres://ann:s3cret@db:5433/axep", "postgres://ann@db:5433/axep"),
            ("postgres://ann:s3c@ret@db/axep", "postgres://ann@db/axep"),
            ("postgresql://db/axep?pass%77ord=s3cret", "postgresql://db/axep"),
            ("postgres:///a?password=s3cret&sslmode=require", "postgres:///a?sslmode=require"),
            ("sqlite://data/axep.db", "data/axep.db"),
        ] {
            let location: DatabaseLocation = text.parse().unwrap();
            assert_eq!(location.to_string(), shown);
            assert!(!format!("{location:?}").contains("s3c"));
        }
    }

    #[test]
    fn a_url_that_would_be_misread_is_refused_without_being_quoted() {
        for text in [
            "postgres://ann:s3cret/x@db/axep",
            "postgres://ann:12/s3cret@db/axep",
            "postgres://ann:12?s3cret@db/axep",
            "postgres://ann:12#s3cret@db/axep",
            "postgres://db/axep?sslpassword=s3cret",
            "postgres://db/axep?sslmode=s3cret",
            "postgres:/ann:s3cret@db/axep",
            "mysql://ann:s3cret@db/axep",
            "host=db password=s3cret",
            "",
        ] {
            assert!(!text.parse::<DatabaseLocation>().unwrap_err().contains("s3c"), "{text}");
        }
    }
}
