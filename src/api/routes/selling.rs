//! What only a publisher or the authority does: deciding on licences, sending, and taking down.

use axum::extract::{Path, Query};
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use schemars::JsonSchema;
use serde::Deserialize;

use super::trade::Reason;
use super::{List, Reply};
use crate::api::auth::{Admin, Publisher, Reader};
use crate::api::json::Json;
use crate::api::openapi::{Media, Raw};
use crate::api::paging::Paging;
use crate::api::route_table::routes;
use crate::deliveries::{DeliveryStatus, NewDelivery, Sent};
use crate::error::Error;
use crate::licensing::{
    LicenceRequest, LicenceStatus, LicenceTerms, NewLicence, NewTakedown, ReportBy, ReportRow,
    TakenDown,
};
use crate::node::Node;

routes! { "trade" under "/api/v1":
    POST "/requests/{id}/approve" approve "Approve a request, and give its licence";
    POST "/requests/{id}/decline" decline_request "Decline a request";
    POST "/licences" add_licence "Give a licence unasked";
    DELETE "/objects/{id}/licences/{name}" revoke_licences "Revoke a member's licences for an object";
    POST "/deliveries" send "Offer files or an object to named members";
    DELETE "/deliveries/{id}" cancel_delivery "End a delivery that is not complete";
    GET "/report" report "This member's licences and completed downloads";
    GET "/report.csv" report_as_csv "The same as CSV";
    POST "/takedowns" take_down "Take an object of any member off the network";
}

async fn approve(
    node: Publisher,
    Path(id): Path<String>,
    Json(terms): Json<LicenceTerms>,
) -> Reply<LicenceRequest> {
    node.approve(&id, terms).await.map(Json)
}

async fn decline_request(
    node: Publisher,
    Path(id): Path<String>,
    Json(why): Json<Reason>,
) -> Reply<LicenceRequest> {
    node.decline_request(&id, &why.reason).await.map(Json)
}

async fn add_licence(node: Publisher, Json(new): Json<NewLicence>) -> Reply<LicenceStatus> {
    node.add_licence(new).await.map(Json)
}

async fn revoke_licences(
    node: Publisher,
    Path((id, name)): Path<(String, String)>,
) -> Reply<Vec<LicenceStatus>> {
    node.revoke_licences(&id, &name).await.map(Json)
}

async fn send(node: Publisher, Json(new): Json<NewDelivery>) -> Reply<Sent> {
    let Some(path) = new.path.clone() else { return node.send(new).await.map(Json) };
    node.check_path(&path).await?;
    super::publishing::check_stays(&node, &path, new.in_place)?;
    node.api.uploads.check_finished(&path).await?;
    let sent = node.send(new).await?;
    node.api.uploads.release(&path).await;
    Ok(Json(sent))
}

async fn cancel_delivery(node: Publisher, Path(id): Path<String>) -> Reply<Vec<DeliveryStatus>> {
    node.cancel_delivery(&id).await.map(Json)
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct ReportQuery {
    /// Add up the rows of each object, or of each member.
    by: Option<ReportBy>,
    /// The most rows to return.
    limit: Option<u32>,
    /// How many rows to skip.
    offset: u32,
}

impl ReportQuery {
    async fn page(self, node: &Node) -> List<ReportRow> {
        let by = match self.by {
            Some(ReportBy::Object) => "by=object&",
            Some(ReportBy::Member) => "by=member&",
            None => "",
        };
        let paging = Paging::new(format!("/api/v1/report?{by}"), self.limit, self.offset);
        Ok(paging.of(node.report(self.by).await?))
    }
}

async fn report(node: Reader, Query(query): Query<ReportQuery>) -> List<ReportRow> {
    query.page(&node).await
}

struct Csv;

impl Media for Csv {
    const TYPES: &[&str] = &["text/csv"];
}

async fn report_as_csv(node: Reader, Query(query): Query<ReportQuery>) -> Result<Raw<Csv>, Error> {
    let text = ReportRow::to_csv(&query.page(&node).await?.body)?;
    Ok(Raw(Csv, ([(CONTENT_TYPE, "text/csv; charset=utf-8")], text).into_response()))
}

async fn take_down(node: Admin, Json(new): Json<NewTakedown>) -> Reply<TakenDown> {
    node.take_down(new).await.map(Json)
}
