//! Operators, their sessions, and links that sign them in.

use axum::extract::Path;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{List, Reply};
use crate::api::auth::{Admin, Reader};
use crate::api::json::Json;
pub use crate::api::operators::OperatorUpdate;
use crate::api::operators::{LINK_LIFETIME, OWNER, Operator};
use crate::api::paging::Paging;
use crate::api::route_table::routes;
use crate::api::{Access, Account, Api};
use crate::error::Error;

routes! { "operators" under "/api/v1":
    GET "/session" session "Whose token this is";
    DELETE "/session" sign_out "End the session that this token is of";
    POST "/session/password" change_password "Change one's own password, which ends one's sessions";
    GET "/operators" list_operators "The operators, except the home's owner";
    POST "/operators" add_operator "Add an operator, and make its token";
    POST "/operators/{name}" change_operator "Change an operator's access, password or token";
    DELETE "/operators/{name}" remove_operator "Remove an operator";
    POST "/links" make_link "Make a link that signs an operator in to the web UI, once";
}

#[derive(Serialize, JsonSchema)]
struct Session {
    operator: String,
    access: Access,
    /// Whether this is the full build, and not the consumer-only one.
    full: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewOperator {
    pub name: String,
    pub access: Access,
    /// Without a password, the operator signs in with its token or a link.
    pub password: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewPassword {
    old: String,
    new: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename = "WhoseLink")]
pub struct LinkRequest {
    /// The operator to sign in: by default the one who asks.
    pub operator: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SignInLink {
    pub url: String,
    pub operator: String,
    pub expires_in_s: u64,
}

async fn session(node: Reader) -> Json<Session> {
    let Operator { name, access, .. } = node.operator;
    Json(Session { operator: name, access, full: cfg!(feature = "full") })
}

async fn sign_out(node: Reader) -> Reply<Session> {
    node.api.operators.sign_out(&node.operator).await?;
    Ok(session(node).await)
}

async fn change_password(
    node: Reader,
    Json(NewPassword { old, new }): Json<NewPassword>,
) -> Reply<Account> {
    let operators = &node.api.operators;
    let name = &node.operator.name;
    if !operators.has_password(name, old).await? {
        return Err(Error::forbidden("the old password is wrong: an administrator can set one"));
    }
    let change = OperatorUpdate { password: Some(new), ..OperatorUpdate::default() };
    operators.update(name.clone(), change).await.map(Json)
}

async fn list_operators(node: Admin, page: Paging) -> List<Account> {
    Ok(page.of(node.api.operators.accounts()))
}

async fn add_operator(node: Admin, Json(new): Json<NewOperator>) -> Reply<Account> {
    node.api.operators.add(new.name, new.access, new.password).await.map(Json)
}

async fn change_operator(
    node: Admin,
    Path(name): Path<String>,
    Json(change): Json<OperatorUpdate>,
) -> Reply<Account> {
    node.api.operators.update(name, change).await.map(Json)
}

async fn remove_operator(node: Admin, Path(name): Path<String>) -> Reply<Account> {
    let removed = node.api.operators.remove(name).await?;
    // The operator is removed even if the database is down.
    if let Err(error) = node.saved_queries().remove_all(&removed.name).await {
        tracing::warn!("the saved queries of {} stay: {error}", removed.name);
    }
    Ok(Json(removed))
}

async fn make_link(node: Admin, Json(request): Json<LinkRequest>) -> Reply<SignInLink> {
    let operator = request.operator.as_ref().unwrap_or(&node.operator.name);
    // The owner cannot be removed, so nothing could end what such a session goes on to make.
    if operator == OWNER && node.operator.name != OWNER {
        return Err(Error::forbidden("only `axep open` in the node's home signs the owner in"));
    }
    link_made_by(&node.api, operator, &node.operator.name).map(Json)
}

/// A link that the home's owner makes.
#[cfg(feature = "full")]
pub(in crate::api) fn link_for(api: &Api, operator: &str) -> Result<SignInLink, Error> {
    link_made_by(api, operator, OWNER)
}

fn link_made_by(api: &Api, operator: &str, maker: &str) -> Result<SignInLink, Error> {
    let code = api.operators.new_link(operator, maker)?;
    // The code is in the fragment, so it reaches no log, and a link preview does not consume it.
    let url = format!("{}/#/sign-in/{code}", api.keys.origin());
    Ok(SignInLink { url, operator: operator.to_owned(), expires_in_s: LINK_LIFETIME.as_secs() })
}
