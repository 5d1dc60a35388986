//! The OpenAPI 3.1 document at `/openapi.json`.

use axum::body::Body;
use axum::extract::{ConnectInfo, Path, Query, State};
use axum::response::{IntoResponse, Response};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};

use super::auth::Authorized;
use super::json::Json;
use super::operators::Access;
use super::problem;
use super::problem::Problem;
use super::route_table::{Operation, Route, RouteTable};
use crate::error::Error;

const INTRODUCTION: &str = "Everything that the `axep` command does with a running node. Send an \
    operator's token as `Authorization: Bearer TOKEN`. Later releases may add keys to results. An \
    unknown key in a request is refused. Paths are absolute, on the node's machine.";

/// Collects the operation that is being described, and the schemas of all operations.
pub struct SpecWriter {
    pub operation: Value,
    schemas: SchemaGenerator,
}

/// An extractor or a response that can describe itself in the OpenAPI document.
pub trait Describe {
    fn as_argument(_: &mut SpecWriter) {}
    fn as_result(_: &mut SpecWriter) {}
}

/// A response that is not JSON, and has one of the media types of `M`.
pub struct Raw<M>(pub M, pub Response);

pub trait Media {
    const TYPES: &[&str];
}

impl<M> IntoResponse for Raw<M> {
    fn into_response(self) -> Response {
        self.1
    }
}

impl<M: Media> Describe for Raw<M> {
    fn as_result(writer: &mut SpecWriter) {
        for kind in M::TYPES {
            writer.operation["responses"]["200"]["content"][kind] = json!({});
        }
    }
}

impl<T> Describe for State<T> {}
impl<T> Describe for ConnectInfo<T> {}

/// Path parameters are documented from the route's path, not from this type.
impl<T> Describe for Path<T> {}

impl<const ACCESS: usize> Describe for Authorized<ACCESS> {
    fn as_argument(writer: &mut SpecWriter) {
        let access = Access::ALL[ACCESS];
        writer.operation["description"] = json!(format!("It needs the access `{access}`."));
        writer.operation["x-access"] = json!(access);
        writer.operation["security"] = json!([{ "token": [] }]);
    }
}

impl<T: JsonSchema> Describe for Query<T> {
    fn as_argument(writer: &mut SpecWriter) {
        let whole = T::json_schema(&mut writer.schemas).to_value();
        let required = whole["required"].as_array().cloned().unwrap_or_default();
        for (name, schema) in whole["properties"].as_object().into_iter().flatten() {
            writer.parameter(json!({
                "name": name,
                "in": "query",
                "required": required.contains(&json!(name)),
                "description": schema["description"].as_str().unwrap_or_default(),
                "schema": without_null(schema.clone()),
            }));
        }
    }
}

/// Removes `null` from a schema. A query string omits the parameter instead.
fn without_null(mut schema: Value) -> Value {
    if let Some(kind) = schema.pointer("/type/0").cloned() {
        schema["type"] = kind;
    }
    if let Some(keys) = schema.as_object_mut() {
        keys.retain(|key, value| key != "description" && !value.is_null());
    }
    schema.pointer("/anyOf/0").cloned().unwrap_or(schema)
}

impl<T: JsonSchema> Describe for Json<T> {
    fn as_argument(writer: &mut SpecWriter) {
        let content =
            json!({ "application/json": { "schema": writer.schemas.subschema_for::<T>() } });
        writer.operation["requestBody"] = json!({ "required": true, "content": content });
    }

    fn as_result(writer: &mut SpecWriter) {
        let content =
            json!({ "application/json": { "schema": writer.schemas.subschema_for::<T>() } });
        writer.operation["responses"]["200"]["content"] = content;
    }
}

impl Describe for Body {
    fn as_argument(writer: &mut SpecWriter) {
        let schema = json!({ "schema": { "type": "string", "format": "binary" } });
        writer.operation["requestBody"] =
            json!({ "content": { "application/octet-stream": schema } });
    }
}

impl<T: Describe> Describe for Result<T, Error> {
    fn as_result(writer: &mut SpecWriter) {
        T::as_result(writer);
    }
}

impl SpecWriter {
    pub fn parameter(&mut self, parameter: Value) {
        if let Some(all) = self.operation["parameters"].as_array_mut() {
            all.push(parameter);
        }
    }
}

pub fn document(guarded: &RouteTable, open: &RouteTable) -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    let mut writer = SpecWriter { operation: Value::Null, schemas: settings.into_generator() };
    let content =
        json!({ problem::MEDIA_TYPE: { "schema": writer.schemas.subschema_for::<Problem>() } });
    let mut paths = json!({});
    for Operation { route, describe } in guarded.operations.iter().chain(&open.operations) {
        let Route { method, path, tag, id, summary } = route;
        writer.operation = json!({
            "operationId": id,
            "tags": [tag],
            "summary": summary,
            "security": [],
            "parameters": [],
            "responses": {
                "200": { "description": "It is done." },
                "4XX": { "$ref": "#/components/responses/Problem" },
                "5XX": { "$ref": "#/components/responses/Problem" },
            },
        });
        for name in path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}')) {
            let schema = json!({ "type": "string", "minLength": 1 });
            writer.parameter(
                json!({ "name": name, "in": "path", "required": true, "schema": schema }),
            );
        }
        describe(&mut writer);
        paths[path][method.to_lowercase()] = writer.operation.take();
    }
    json!({
        "openapi": "3.1.0",
        "info": { "title": "axep", "version": env!("CARGO_PKG_VERSION"), "description": INTRODUCTION },
        "paths": paths,
        "components": {
            "schemas": writer.schemas.take_definitions(true),
            "responses": { "Problem": { "description": "It has failed.", "content": content } },
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
        },
    })
}
