//! The API's description, in OpenAPI 3.1.

use axum::http::Method;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use crate::endpoint::{Description, has_body};
use crate::{PREFIX, dry_run, endpoints, streams};
use tierline_api_types::plans::DryRunReport;
use tierline_api_types::{ReceiveSnapshot, Refusal, SendSnapshot, SnapshotStatus};

pub fn document() -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let (mut schemas, mut paths) = (settings.into_generator(), Map::new());
    for endpoint in endpoints::all() {
        paths.entry(endpoint.path).or_insert(json!({}))[endpoint.method.as_str().to_ascii_lowercase()] =
            operation(&endpoint, has_body(&endpoint.method), &mut schemas);
    }
    add_streams(&mut paths, &mut schemas);
    let problem = json!({ "description": "Why it was refused", "content": as_json(schemas.subschema_for::<Refusal>().into()) });
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "tierline",
            "version": "1",
            "description": "Sizes are in bytes. A read-only token may only GET. Responses may gain fields. A change that succeeds may have Tierline-Warning headers, which are percent-encoded.",
        },
        "servers": [{ "url": PREFIX }],
        "security": [{ "token": [] }],
        "paths": paths,
        "components": {
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
            "responses": { "Problem": problem },
            "schemas": schemas.take_definitions(true),
        },
    })
}

fn add_streams(paths: &mut Map<String, Value>, schemas: &mut SchemaGenerator) {
    let send = Description {
        method: Method::GET,
        path: streams::SEND_PATH,
        name: "send_snapshot",
        summary: "VOLUME@SNAPSHOT as a stream, for an admin token",
        group: "snapshots",
        input: SendSnapshot::json_schema,
        output: SchemaGenerator::subschema_for::<SnapshotStatus>,
        is_change: false,
        is_terse: false,
    };
    let receive = Description {
        method: Method::POST,
        path: streams::RECEIVE_PATH,
        name: "receive_snapshot",
        summary: "Make a snapshot of a stream",
        input: ReceiveSnapshot::json_schema,
        is_change: true,
        ..send
    };
    let [mut get, mut post] = [&send, &receive].map(|it| operation(it, false, schemas));
    let bytes = json!({ streams::STREAM_TYPE: {} });
    get["responses"]["200"]["content"] = bytes.clone();
    post["requestBody"] = json!({ "required": true, "content": bytes });
    paths.extend([(send.path.into(), json!({ "get": get })), (receive.path.into(), json!({ "post": post }))]);
}

fn as_json(schema: Value) -> Value {
    json!({ "application/json": { "schema": schema } })
}

fn operation(endpoint: &Description, has_json_body: bool, schemas: &mut SchemaGenerator) -> Value {
    let names = endpoint.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let mut parameters: Vec<_> = names
        .map(|name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } }))
        .collect();
    let (input, output) = (Value::from((endpoint.input)(schemas)), (endpoint.output)(schemas));
    let mut operation = json!({
        "operationId": endpoint.name,
        "summary": endpoint.summary,
        "tags": [endpoint.group],
        "responses": {
            "200": { "description": "Done", "content": as_json(output.into()) },
            "default": { "$ref": "#/components/responses/Problem" },
        },
    });
    if !has_json_body {
        let fields = input["properties"].as_object().into_iter().flatten();
        parameters
            .extend(fields.map(|(name, schema)| json!({ "name": name, "in": "query", "schema": schema })));
    } else if input["$ref"] != "#/components/schemas/Nothing" {
        operation["requestBody"] = json!({ "required": true, "content": as_json(input) });
    }
    if endpoint.is_change {
        let flag = |name, description| json!({ "name": name, "in": "query", "description": description, "schema": { "type": "boolean", "default": false } });
        parameters.retain(|parameter| parameter["name"] != "dry_run");
        parameters.push(flag("dry_run", "Make every check, and change nothing."));
        if endpoint.is_terse {
            parameters.push(flag("explain", "Have the dry run answer with its report, and not with null."));
        }
        operation["responses"]["200"]["content"][dry_run::CONTENT_TYPE] =
            json!({ "schema": schemas.subschema_for::<DryRunReport>() });
    }
    if !parameters.is_empty() {
        operation["parameters"] = parameters.into();
    }
    operation
}
