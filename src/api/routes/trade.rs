//! Requests, licences, deliveries and takedowns, as every member meets them.

use axum::extract::{Path, Query};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::transfers::WaitQuery;
use super::{List, Reply};
use crate::api::auth::{Publisher, Reader};
use crate::api::json::Json;
use crate::api::paging::Paging;
use crate::api::route_table::routes;
use crate::deliveries::{Accept, DeliveryStatus, SignedReceipt};
use crate::licensing::{LicenceRequest, LicenceStatus, NewRequest, TakenDown};
use crate::transfers::Transfer;

routes! { "trade" under "/api/v1":
    GET "/requests" list_requests "The requests for licences that this member has made or got";
    POST "/requests" request_licence "Ask a publisher for a licence";
    GET "/requests/{id}" request "A request, once it is answered or the wait is over";
    GET "/licences" list_licences "The licences that this member has given or holds";
    GET "/objects/{id}/licences" list_licences_of "Those for one object";
    GET "/deliveries" list_deliveries "The deliveries from and to this member, one for each recipient";
    GET "/deliveries/{id}" delivery "One delivery, for each of its recipients";
    POST "/deliveries/{id}/accept" accept "Accept a delivery, and start its download";
    POST "/deliveries/{id}/decline" decline_delivery "Decline a delivery";
    GET "/deliveries/{id}/receipt" receipt "The signed receipt for a delivery";
    GET "/takedowns" list_takedowns "The objects that the authority has taken down";
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Reason {
    /// Text for the other party.
    pub reason: String,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct RecipientQuery {
    /// The recipient, if there are several.
    member: Option<String>,
}

async fn list_requests(node: Reader, page: Paging) -> List<LicenceRequest> {
    Ok(page.of(node.requests().await?))
}

async fn request_licence(node: Publisher, Json(new): Json<NewRequest>) -> Reply<LicenceRequest> {
    node.request_licence(new).await.map(Json)
}

async fn request(
    node: Reader,
    Path(id): Path<String>,
    Query(wait): Query<WaitQuery>,
) -> Reply<LicenceRequest> {
    node.request(&id, wait.timeout()).await.map(Json)
}

async fn list_licences(node: Reader, page: Paging) -> List<LicenceStatus> {
    Ok(page.of(node.licences(None).await?))
}

async fn list_licences_of(
    node: Reader,
    Path(id): Path<String>,
    page: Paging,
) -> List<LicenceStatus> {
    Ok(page.of(node.licences(Some(&id)).await?))
}

async fn list_deliveries(node: Reader, page: Paging) -> List<DeliveryStatus> {
    Ok(page.of(node.deliveries(None).await?))
}

async fn delivery(node: Reader, Path(id): Path<String>) -> Reply<Vec<DeliveryStatus>> {
    node.deliveries(Some(&id)).await.map(Json)
}

async fn accept(
    node: Publisher,
    Path(id): Path<String>,
    Json(how): Json<Accept>,
) -> Reply<Transfer> {
    if let Some(out) = &how.out {
        node.check_path(out).await?;
    }
    node.accept(&id, how).await.map(Json)
}

async fn decline_delivery(
    node: Publisher,
    Path(id): Path<String>,
    Json(why): Json<Reason>,
) -> Reply<DeliveryStatus> {
    node.decline_delivery(&id, &why.reason).await.map(Json)
}

async fn receipt(
    node: Reader,
    Path(id): Path<String>,
    Query(query): Query<RecipientQuery>,
) -> Reply<SignedReceipt> {
    node.receipt(&id, query.member.as_deref()).await.map(Json)
}

async fn list_takedowns(node: Reader, page: Paging) -> List<TakenDown> {
    Ok(page.of(node.takedowns()))
}
