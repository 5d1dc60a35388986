//! This node, its links, and the members.

use std::time::Duration;

use axep_certs::Role;
use axum::extract::Path;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{List, Reply};
use crate::api::auth::{Admin, Reader};
use crate::api::json::Json;
use crate::api::paging::Paging;
use crate::api::route_table::routes;
use crate::membership::{Certified, Installed, Invite, OpenInvitation, Revoked};
use crate::overlay::Connection;
use crate::status::{Pong, Status, Topology, Who};

routes! { "network" under "/api/v1":
    GET "/status" status "This node's state";
    GET "/who" who "The members that are online";
    GET "/network" network "Every member with its links, leases and traffic";
    GET "/connections" list_connections "This node's links";
    POST "/connections" connect "Link to a hub, for as long as the node runs";
    POST "/ping" ping "Measure the round trip to a member";
    GET "/members" list_members "The members that the authority has certified";
    GET "/invitations" list_invitations "The invitations that can still be used";
    POST "/invitations" invite "Make an invitation that works once, in place of any for that name";
    DELETE "/invitations/{name}" cancel_invitations "Void the invitations for a name";
    POST "/revocations" revoke "Withdraw a member";
    POST "/credentials" install "Install a certificate or a revocation list";
}

const INVITATION_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Invitation {
    pub name: String,
    pub role: Role,
    /// How long the invitation is valid: seven days by default.
    pub expires_in_s: Option<u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Address {
    /// The hub, as `HOST:PORT`.
    pub address: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Name {
    pub name: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Revocation {
    pub name: String,
    /// Revoke the name even if the authority, restored from a backup, does not know the member.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub by_name: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Pem {
    pub pem: String,
}

async fn status(node: Reader) -> Json<Status> {
    Json(node.api.status())
}

async fn who(node: Reader) -> Reply<Who> {
    node.who().await.map(Json)
}

async fn network(node: Reader) -> Reply<Topology> {
    node.topology().await.map(Json)
}

async fn list_connections(node: Reader, page: Paging) -> List<Connection> {
    Ok(page.of(node.connections()))
}

async fn connect(node: Admin, Json(Address { address }): Json<Address>) -> Reply<Connection> {
    node.connect(&address).await.map(Json)
}

async fn ping(node: Reader, Json(Name { name }): Json<Name>) -> Reply<Pong> {
    node.ping(&name).await.map(Json)
}

async fn list_members(node: Reader, page: Paging) -> List<Certified> {
    Ok(page.of(node.members().await?))
}

async fn invite(node: Admin, Json(request): Json<Invitation>) -> Reply<Invite> {
    let lifetime = request.expires_in_s.map_or(INVITATION_LIFETIME, Duration::from_secs);
    node.invite(&request.name, request.role, lifetime).await.map(Json)
}

async fn list_invitations(node: Admin, page: Paging) -> List<OpenInvitation> {
    Ok(page.of(node.invitations().await?))
}

async fn cancel_invitations(node: Admin, Path(name): Path<String>) -> Reply<Vec<OpenInvitation>> {
    node.cancel_invitations(&name).await.map(Json)
}

async fn revoke(
    node: Admin,
    Json(Revocation { name, by_name }): Json<Revocation>,
) -> Reply<Revoked> {
    let revoked = if by_name { node.revoke_name(&name).await } else { node.revoke(&name).await };
    revoked.map(Json)
}

async fn install(node: Admin, Json(Pem { pem }): Json<Pem>) -> Reply<Installed> {
    node.install(pem).await.map(Json)
}
