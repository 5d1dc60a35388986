//! The SOAP 1.1 interface for AXMEDIS workflow scripts: parsing and writing envelopes. docs/reference/soap.md
//! describes it.

mod operations;
mod wsdl;

use std::fmt::{self, Display};

use axep_catalog::xml::writer::Escaped;
use axep_core::query::xml_tree::Element;
use axum::Router;
use axum::body::Bytes;
use axum::http::header::{CONTENT_TYPE, HOST};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use super::Api;
use super::auth::Reader;
use crate::error::{Error, ErrorKind};

const PATH: &str = "/WebServices/P2PMonitoring";
const NAMESPACE: &str = "http://p2p.axmedis.org";
const ENVELOPE: &str = "http://schemas.xmlsoap.org/soap/envelope/";
const MEDIA_TYPE: &str = "text/xml; charset=utf-8";

/// The content of an XML element.
enum Value {
    Text(String),
    Elements(Vec<(&'static str, Value)>),
}

impl Value {
    fn text(text: impl ToString) -> Self {
        Self::Text(text.to_string())
    }

    fn list(name: &'static str, items: impl IntoIterator<Item = Self>) -> Self {
        Self::Elements(items.into_iter().map(|item| (name, item)).collect())
    }
}

impl Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => Escaped(text).fmt(f),
            Self::Elements(all) => {
                all.iter().try_for_each(|(name, value)| write!(f, "<{name}>{value}</{name}>"))
            }
        }
    }
}

pub fn router() -> Router<Api> {
    Router::new().route(PATH, get(describe).post(call))
}

async fn describe(node: Reader, headers: HeaderMap) -> Response {
    let header = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
    let scheme = header("x-forwarded-proto").filter(|it| *it == "https").unwrap_or("http");
    let origin = header(HOST.as_str()).map(|host| format!("{scheme}://{host}"));
    let address = origin.unwrap_or_else(|| node.api.keys.origin()) + PATH;
    ([(CONTENT_TYPE, MEDIA_TYPE)], wsdl::document(&address)).into_response()
}

async fn call(node: Reader, headers: HeaderMap, body: Bytes) -> Response {
    // A browser may remember Basic credentials, but an HTML form cannot send this media type.
    let kind = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    if !kind.is_some_and(|kind| kind.trim().to_ascii_lowercase().ends_with("xml")) {
        return (StatusCode::UNSUPPORTED_MEDIA_TYPE, "send SOAP 1.1 as text/xml").into_response();
    }
    let (status, content) = match answer(node, &body).await {
        Ok(content) => (StatusCode::OK, content),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, fault(&error)),
    };
    let envelope = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <soap:Envelope xmlns:soap=\"{ENVELOPE}\"><soap:Body>{content}</soap:Body></soap:Envelope>\n"
    );
    (status, [(CONTENT_TYPE, MEDIA_TYPE)], envelope).into_response()
}

fn fault(error: &Error) -> String {
    let is_ours = matches!(error.kind(), ErrorKind::Failed | ErrorKind::Unavailable);
    let code = Value::text(if is_ours { "soap:Server" } else { "soap:Client" });
    let parts = Value::Elements(vec![("faultcode", code), ("faultstring", Value::text(error))]);
    format!("<soap:Fault>{parts}</soap:Fault>")
}

async fn answer(node: Reader, body: &[u8]) -> Result<String, Error> {
    let unreadable = |why: &dyn Display| Error::usage(format!("the request cannot be read: {why}"));
    let text = axep_core::text::decode(body).map_err(|why| unreadable(&why))?;
    let envelope = Element::parse(&text).map_err(|error| {
        let (line, why) = error.line_and_cause();
        unreadable(&format!("line {line}: {why}"))
    })?;
    let body = envelope.children.iter().find(|it| it.is("Body") && envelope.is("Envelope"));
    let request = body.and_then(|body| body.children.first());
    let request =
        request.ok_or_else(|| unreadable(&"send an Envelope with an operation in its Body"))?;
    let Some((name, ..)) = wsdl::OPERATIONS.iter().find(|(name, ..)| request.is(name)) else {
        let name = &request.name;
        return Err(Error::usage(format!("there is no operation {name:.80}: see {PATH}?wsdl")));
    };
    let out = operations::perform(node, name, request).await?;
    Ok(format!("<{name}Response xmlns=\"{NAMESPACE}\"><out>{out}</out></{name}Response>"))
}
