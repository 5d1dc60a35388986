//! Exchanging a password, a link or a token for a session.

use std::net::SocketAddr;

use axep_store::{AuditAction, AuditEvent};
use axum::extract::{ConnectInfo, State};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Reply;
use crate::api::Api;
use crate::api::json::Json;
use crate::api::route_table::routes;
use crate::error::Error;

routes! { "operators" under "":
    POST "/sign-in" sign_in "Begin a session of 14 days";
}

/// A name with its password, or the code of a link.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename = "Proof")]
struct SignInRequest {
    name: Option<String>,
    /// The operator's password, or its token.
    password: Option<String>,
    code: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct SignedIn {
    /// The session's token, which is sent like any other.
    token: String,
}

async fn sign_in(
    State(api): State<Api>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    Json(SignInRequest { name, password, code }): Json<SignInRequest>,
) -> Reply<SignedIn> {
    let operators = &api.operators;
    let (known, why) = match (name, password, code) {
        (Some(name), Some(secret), None) => {
            let name = name.trim().to_lowercase();
            let is_right = operators.is_token_of(&name, secret.trim())
                || operators.has_password(&name, secret).await?;
            (is_right.then_some((name, None)), "the name or the password is wrong")
        }
        (None, None, Some(code)) => (
            operators.with_link(&code).map(|(name, maker)| (name, Some(maker))),
            "that link is used up, too old or no longer valid: `axep open` prints another",
        ),
        _ => return Err(Error::usage("give a name with its password, or the code of a link")),
    };
    let Some((name, link_maker)) = known else {
        api.node.store().audit(AuditEvent::from_address(
            AuditAction::Refused,
            from.ip(),
            "on the pages: a sign-in",
        ));
        return Err(Error::forbidden(why));
    };
    tracing::info!("the operator {name} has signed in from {}", from.ip());
    Ok(Json(SignedIn { token: operators.sign_in(name, link_maker).await? }))
}
