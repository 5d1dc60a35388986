//! Managing rules. A rule can run any program, so only an administrator may add one.

use axum::extract::Path;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{List, Reply};
use crate::api::auth::{Admin, Publisher, Reader};
use crate::api::json::Json;
use crate::api::paging::Paging;
use crate::api::route_table::routes;
use crate::rules::{NewRule, RuleRun, RuleStatus};

routes! { "rules" under "/api/v1":
    GET "/rules" list_rules "The rules, with their last and next runs";
    POST "/rules" add_rule "Validate a rule and start it";
    POST "/rule-previews" preview_rule "Say what a rule would do now, without adding it";
    DELETE "/rules/{name}" remove_rule "Stop and forget a rule";
    GET "/rules/{name}/runs" list_runs "A rule's latest runs, newest first";
    POST "/rules/{name}/runs" run_rule "Run a rule now, and wait for it";
}

const LOG_LIMIT: u32 = 20;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename = "Trial")]
struct RunOptions {
    /// Only say what it would do.
    dry_run: bool,
}

type Name = Path<String>;

/// A rule without a file, such as one typed into the web UI, resolves its relative paths against
/// the home.
fn with_default_file(node: &Admin, mut new: NewRule) -> NewRule {
    if new.file.as_os_str().is_empty() {
        new.file = node.home().dir.join("rule.toml");
    }
    new
}

async fn list_rules(node: Reader, page: Paging) -> List<RuleStatus> {
    Ok(page.of(node.rules().await?))
}

async fn add_rule(node: Admin, Json(new): Json<NewRule>) -> Reply<RuleStatus> {
    node.add_rule(with_default_file(&node, new)).await.map(Json)
}

async fn preview_rule(node: Admin, Json(new): Json<NewRule>) -> Reply<RuleRun> {
    node.preview_rule(with_default_file(&node, new)).await.map(Json)
}

async fn remove_rule(node: Admin, Path(name): Name) -> Reply<RuleStatus> {
    node.remove_rule(&name).await.map(Json)
}

async fn list_runs(node: Reader, Path(name): Name, page: Paging) -> List<RuleRun> {
    page.of_log(LOG_LIMIT, |count| node.rule_log(&name, count)).await
}

async fn run_rule(
    node: Publisher,
    Path(name): Name,
    Json(options): Json<RunOptions>,
) -> Reply<RuleRun> {
    node.run_rule(&name, options.dry_run).await.map(Json)
}
