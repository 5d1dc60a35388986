//! Maintenance: diagnosis, verification, backups, the audit log and the settings.

use std::path::PathBuf;
use std::time::Duration;

use axep_store::{AuditEntry, AuditFilter};
use axum::extract::{Path, Query};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{List, Reply};
use crate::api::auth::Admin;
use crate::api::json::Json;
use crate::api::openapi::{Media, Raw};
use crate::api::paging::Paging;
use crate::api::route_table::routes;
use crate::error::Error;
use crate::home::{ConfigKey, Home};
use crate::maintenance::doctor::{Diagnosis, NodeState, diagnose};
use crate::maintenance::{Backup, StorageUse, Verified};

routes! { "upkeep" under "/api/v1":
    GET "/doctor" doctor "Check certificate, clock, ports, WebCaches, hubs and disk";
    POST "/verify" verify "Hash all that is held, and fetch again what is damaged";
    GET "/storage" measure_storage "Where the content is, and what takes the space";
    POST "/backups" back_up "Copy the home into a new folder";
    GET "/audit" audit "Who has published, licensed, fetched, joined and been refused";
    POST "/audit/export" export_audit "The audit log as a signed file";
    GET "/settings" list_settings "The keys of config.toml";
    POST "/settings/{key}" change_setting "Change a key, from the next start";
}

const REPAIR_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Verify {
    /// Stop waiting for repairs after this long without progress: 10 s by default.
    pub timeout_ms: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewBackup {
    /// A folder that is new or empty.
    path: PathBuf,
    /// Leave out the snapshots and the inbox.
    #[serde(default)]
    no_content: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewValue {
    /// The new value, with commas between a list's items. Null resets the key to its default.
    value: Option<String>,
}

async fn doctor(node: Admin) -> Reply<Diagnosis> {
    let node_state = NodeState::Up(Box::new(node.api.status()), node.connections());
    diagnose(&node.home().dir, &node.home().overrides, &node_state).await.map(Json)
}

async fn verify(node: Admin, Json(Verify { timeout_ms }): Json<Verify>) -> Reply<Verified> {
    node.verify(timeout_ms.map_or(REPAIR_TIMEOUT, Duration::from_millis)).await.map(Json)
}

async fn measure_storage(node: Admin) -> Reply<StorageUse> {
    node.storage().await.map(Json)
}

async fn back_up(
    node: Admin,
    Json(NewBackup { path, no_content }): Json<NewBackup>,
) -> Reply<Backup> {
    if path.is_relative() {
        return Err(Error::usage(format!("give {path:?} as an absolute path")));
    }
    let home = node.home();
    Home::backup(&home.dir, &home.overrides, &path, !no_content).await.map(Json)
}

async fn audit(node: Admin, Query(filter): Query<AuditFilter>) -> Reply<Vec<AuditEntry>> {
    node.audit(filter).await.map(Json)
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AuditExport {
    /// Leave out the entries up to this number.
    pub after: u64,
}

struct SignedLog;

impl Media for SignedLog {
    const TYPES: &[&str] = &["text/plain"];
}

async fn export_audit(
    node: Admin,
    Json(export): Json<AuditExport>,
) -> Result<Raw<SignedLog>, Error> {
    let file = node.export_audit(export.after).await?;
    Ok(Raw(SignedLog, super::catalogues::file_response(file, "text/plain; charset=utf-8")?))
}

async fn list_settings(node: Admin, page: Paging) -> List<ConfigKey> {
    Ok(page.of(node.config_editor().settings().await?))
}

async fn change_setting(
    node: Admin,
    Path(key): Path<String>,
    Json(new): Json<NewValue>,
) -> Reply<Vec<ConfigKey>> {
    node.config_editor().configure(key, new.value).await?;
    node.config_editor().settings().await.map(Json)
}
