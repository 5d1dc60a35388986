//! A signed export of the audit log, and checking one without a node.
//!
//! The file has one entry on each line, and ends with a signed statement of their SHA-256.

use std::fs::File;
use std::io::{BufRead, Read, Seek, Write};
use std::path::Path;

use axep_certs::Identity;
use axep_core::document::{Document, SealedDocument};
use axep_core::object::{Digest, Digester, format_rfc3339, unix_time};
use axep_core::tasks::{Tasks, blocking};
use axep_store::{AuditEntry, AuditFilter, FileError, Store};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::audit::read_audit_log;
use crate::error::Error;
use crate::membership::offline_verifier;

const PAGE_ENTRIES: u32 = 10_000;

/// No entry and no statement is longer.
const MAX_LINE_BYTES: u64 = 16 << 10;

#[derive(Serialize, Deserialize)]
struct Statement {
    member: String,
    exported: String,
    entries: u64,
    /// Of all entries, each followed by a line feed.
    sha256: Digest,
}

impl Document for Statement {
    const KIND: &str = "audit export";
    const IS_JSON: bool = true;

    fn author(&self) -> Option<&str> {
        Some(&self.member)
    }
}

/// What an export of an audit log has been found to be.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AuditCheck {
    /// The member that has signed it.
    pub member: String,
    /// When it was made, in RFC 3339.
    pub exported: String,
    /// The number of its entries.
    pub entries: u64,
    /// The hash of the last one. A later export has that entry with the same hash.
    pub head: Option<String>,
    /// The numbers of the entries that do not follow from the one before, because something was
    /// changed or removed there before the export was signed. At most 100 are listed.
    pub breaks: Vec<u64>,
}

/// Writes the entries after the number `after` to a file without a name, ready to be read.
pub async fn export_audit_log(
    store: &Store,
    tasks: &Tasks,
    identity: &Identity,
    scratch: &Path,
    after: u64,
) -> Result<File, Error> {
    let failed = || FileError::on("write to", scratch);
    let mut file = tempfile::tempfile_in(scratch).map_err(failed())?;
    let mut digest = Digester::default();
    let mut filter = AuditFilter::default();
    filter.after = Some(after);
    filter.limit = Some(PAGE_ENTRIES);
    let mut entries = 0;
    loop {
        let page = read_audit_log(store, tasks, &filter).await?;
        let mut text = String::new();
        for entry in &page {
            text += &axep_core::sanitize::json(entry).map_err(Error::failed)?;
            text.push('\n');
        }
        digest.update(text.as_bytes());
        entries += page.len() as u64;
        file = blocking(move || file.write_all(text.as_bytes()).map(|()| file))
            .await
            .map_err(failed())?;
        filter.after = page.last().map(|entry| entry.number);
        if page.len() < PAGE_ENTRIES as usize {
            break;
        }
    }
    let member = identity.member().name.clone();
    let statement = Statement {
        member,
        exported: format_rfc3339(unix_time()),
        entries,
        sha256: digest.finish(),
    };
    let sealed = SealedDocument::sign(&statement, identity).map_err(Error::failed)?;
    file.write_all(sealed.to_text().as_bytes()).and_then(|()| file.rewind()).map_err(failed())?;
    Ok(file)
}

/// Checks an export of an audit log against the certificate of a network's authority, in PEM. It
/// fails if the file is not exactly what a member has signed.
pub fn verify_audit_export(mut export: impl BufRead, authority: &str) -> Result<AuditCheck, Error> {
    let verifier = offline_verifier(authority)?;
    let invalid =
        |cause: &dyn std::fmt::Display| Error::failed(format!("the export is not valid: {cause}"));
    let mut check = AuditCheck::default();
    let mut digest = Digester::default();
    let mut last_number = None;
    let mut line = String::new();
    loop {
        line.clear();
        (&mut export).take(MAX_LINE_BYTES).read_line(&mut line).map_err(|error| invalid(&error))?;
        let text = line.trim_start_matches('\u{feff}').trim_end();
        let Ok(entry) = serde_json::from_str::<AuditEntry>(text) else { break };
        digest.update(format!("{text}\n").as_bytes());
        check.entries += 1;
        // Nothing is known of the entry before the first, unless there is none.
        let has_predecessor = last_number.is_some() || entry.number == 1;
        let is_chained = match (&entry.hash, &check.head) {
            (Some(hash), previous) => {
                *hash == entry.hash_after(previous.as_deref().unwrap_or_default())
            }
            (None, previous) => previous.is_none(),
        };
        let follows = last_number.is_none_or(|last: u64| last.checked_add(1) == Some(entry.number));
        if has_predecessor && !(is_chained && follows) && check.breaks.len() < 100 {
            check.breaks.push(entry.number);
        }
        last_number = Some(entry.number);
        check.head = entry.hash;
    }
    let mut rest = line.trim_start_matches('\u{feff}').to_owned();
    export.take(MAX_LINE_BYTES).read_to_string(&mut rest).map_err(|error| invalid(&error))?;
    let sealed = SealedDocument::from_text(&rest).map_err(|_| {
        invalid(&format!(
            "line {} is neither an entry nor the start of its signature",
            check.entries + 1
        ))
    })?;
    let statement: Statement = sealed.verify(&verifier).map_err(|error| invalid(&error))?;
    if statement.sha256 != digest.finish() {
        return Err(invalid(&"its entries are not those that were signed"));
    }
    Ok(AuditCheck { member: statement.member, exported: statement.exported, ..check })
}
