//! The OpenAPI document. Each handler declares its own request and response, and this module adds
//! what they share: security, path parameters and errors.

use axum::http::StatusCode;
use serde_json::{Map, Value, json};
use utoipa::OpenApi;

use super::{credits, forward_auth, groups, health, keys, ledger, usage, verify};
use crate::api::middleware::AUTH_PATH;
use crate::wire::error::{Code, ErrorBody};
use crate::wire::json::Json;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Keyward",
        description = "Register, group, limit and verify customers' API keys."
    ),
    paths(
        groups::create::create,
        groups::list::list,
        groups::get,
        groups::update::update,
        groups::delete,
        groups::usage::show,
        groups::budgets,
        keys::register::register,
        keys::adopt::adopt,
        keys::mint,
        keys::list,
        keys::get,
        keys::get_by_prefix,
        keys::update::update,
        keys::update::update_by_prefix,
        keys::revoke,
        keys::revoke_by_prefix,
        keys::status::by_prefix,
        keys::status::by_key,
        credits::add,
        credits::list,
        verify::verify,
        forward_auth::forward_auth,
        usage::report,
        ledger::events,
        ledger::totals,
        health::health,
        spec,
    ),
    components(schemas(ErrorBody))
)]
struct Document;

/// Get this document
#[utoipa::path(
    get,
    path = "/v1/spec",
    tag = "service",
    responses((status = 200, description = "OpenAPI 3.1", body = Object)),
)]
pub async fn spec() -> Json<Value> {
    let mut document = json!(Document::openapi());
    let paths = document.get_mut("paths").and_then(Value::as_object_mut);
    for (path, operations) in paths.into_iter().flatten() {
        let operations = operations.as_object_mut().into_iter().flat_map(Map::values_mut);
        operations
            .filter_map(Value::as_object_mut)
            .for_each(|operation| add_shared_parts(path, operation));
    }
    if let Some(components) = document.get_mut("components").and_then(Value::as_object_mut) {
        let description = "`Api-Key kw_...`, with a workspace credential";
        let schemes = json!({
            "apiKey": {
                "type": "apiKey", "in": "header", "name": "Authorization",
                "description": description,
            },
            "bearer": {"type": "http", "scheme": "bearer"},
        });
        components.insert("securitySchemes".to_owned(), schemes);
    }
    Json(document)
}

fn needs_credential(path: &str) -> bool {
    path.starts_with("/v1/gateway/") && path != AUTH_PATH
}

fn error_codes(path: &str, operation_id: &str) -> Vec<Code> {
    use Code::*;
    let mut codes = match operation_id {
        "register_key" | "adopt_key" => {
            vec![PublicKeyMissing, InvalidSignature, InvalidKey, PrefixTaken]
        }
        "create_group" => vec![ExternalIdTaken, ExceedsParentLimit, GroupNotFound],
        "forward_auth" => vec![InvalidRequest],
        "update_group" => vec![ExceedsParentLimit, RevisionMismatch],
        "list_groups" | "list_keys" | "list_events" => vec![InvalidCursor],
        "list_totals" => vec![InvalidCursor, GroupNotFound, ForeignGroup],
        "update_key" => vec![InvalidKey, KeyNotFound],
        "update_key_by_prefix" => vec![InvalidKey, KeyNotFound, GroupNotFound, ForeignGroup],
        "get_key" | "find_key" | "revoke_key" | "revoke_key_by_prefix" => vec![KeyNotFound],
        "get_key_status" | "get_key_status_by_key" => vec![KeyNotFound],
        "add_credit" => vec![CreditIdTaken, KeyNotFound, GroupNotFound, ForeignGroup],
        "list_credits" => vec![InvalidCursor, KeyNotFound, GroupNotFound, ForeignGroup],
        "report_usage" => vec![KeyNotFound, InvalidReservation],
        _ => Vec::new(),
    };
    if needs_credential(path) {
        codes.extend([InvalidRequest, Unauthenticated, ScopeTooNarrow]);
    }
    if path.contains("{group_id}") {
        codes.extend([ForeignGroup, GroupNotFound, RouteNotFound]);
    }
    codes.extend([MethodNotAllowed, BodyTooLarge, StorageUnavailable]);
    codes
}

fn add_shared_parts(path: &str, operation: &mut Map<String, Value>) {
    let codes =
        error_codes(path, operation.get("operationId").and_then(Value::as_str).unwrap_or(""));
    if let Some(Value::Object(responses)) = operation.get_mut("responses") {
        for status in codes.iter().map(|code| code.status()) {
            responses.insert(status.as_str().to_owned(), error_response(status, &codes));
        }
    }
    if needs_credential(path) {
        operation.insert("security".to_owned(), json!([{"apiKey": []}, {"bearer": []}]));
    }
    let described = [
        ("group_id", "The group's `id`"),
        ("prefix", "The key's first 16 characters, or its synthetic prefix"),
    ];
    for (name, description) in described.into_iter().filter(|(name, _)| path.contains(name)) {
        if let Value::Array(parameters) = operation.entry("parameters").or_insert(json!([])) {
            parameters.push(json!({
                "name": name, "in": "path", "required": true,
                "description": description, "schema": {"type": "string"},
            }));
        }
    }
}

fn error_response(status: StatusCode, codes: &[Code]) -> Value {
    let codes: Vec<&Code> = codes.iter().filter(|code| code.status() == status).collect();
    let schema =
        json!({"$ref": "#/components/schemas/Error", "properties": {"code": {"enum": codes}}});
    let description = status.canonical_reason();
    let content = json!({"application/json": {"schema": schema}});
    if status == StatusCode::SERVICE_UNAVAILABLE {
        let headers = json!({"Retry-After": {"required": true, "schema": {"type": "integer"}}});
        json!({"description": description, "headers": headers, "content": content})
    } else {
        json!({"description": description, "content": content})
    }
}
