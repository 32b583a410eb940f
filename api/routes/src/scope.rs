//! What a token that is limited to some volumes may ask for. Whatever is not listed here is refused.
//!
//! This goes by the names in a request. Lists leave out what is beyond the scope, and so do the commands that find an
//! export by its name.

use serde_json::Value;
use tierline_api_types::{ErrorCode, Scope};

use crate::Refusal;

/// Each with the fields of its input that name volumes or snapshots: of the path's pool or, if there is none, as `pool/name`.
const OPERATIONS: &[(&str, &[&str])] = &[
    ("get_caller", &[]),
    ("get_description", &[]),
    ("get_health", &[]),
    ("get_node", &[]),
    ("list_pools", &[]),
    ("get_pool", &[]),
    ("list_volumes", &[]),
    ("get_volume", &[]),
    ("create_volume", &["name"]),
    ("change_volume", &[]),
    ("rename_volume", &["name"]),
    ("delete_volume", &[]),
    ("clone_volume", &["snapshot", "name"]),
    ("list_snapshots", &[]),
    ("get_snapshot", &[]),
    ("create_snapshots", &["names"]),
    ("change_snapshot", &[]),
    ("rename_snapshot", &[]),
    ("delete_snapshot", &[]),
    ("delete_snapshots", &["names"]),
    ("roll_back", &["snapshot"]),
    ("list_changes", &["from"]),
    ("list_schedules", &[]),
    ("set_schedule", &["volumes"]),
    ("remove_schedule", &["volumes"]),
    ("list_exports", &[]),
    ("get_export", &[]),
    ("create_export", &["volumes"]),
    ("change_export", &["add_volumes", "remove_volumes"]),
    ("delete_export", &[]),
];

pub fn refusal(scope: &Scope, what: &str) -> Refusal {
    Refusal::new(
        ErrorCode::Forbidden,
        format!("the token is limited to the volumes {scope}, and cannot {what}"),
    )
}

/// Returns the fields of the input that [`check_input`] has to look at. `path` has the names in the path, by their kind.
pub fn check_route(
    scope: &Scope,
    operation: &str,
    path: &[(String, String)],
) -> Result<&'static [&'static str], Refusal> {
    let Some((_, fields)) = OPERATIONS.iter().find(|(name, _)| *name == operation) else {
        return Err(refusal(scope, "use this route"));
    };
    for (kind, name) in path {
        let is_allowed = match &**kind {
            "pool" => scope.has_pool(name),
            "volume" | "snapshot" => pool_in(path).is_some_and(|pool| scope.has(pool, name)),
            kind => kind == "export",
        };
        if !is_allowed {
            return Err(refusal(scope, &format!("reach {name:?}")));
        }
    }
    Ok(fields)
}

fn pool_in(path: &[(String, String)]) -> Option<&str> {
    path.iter().find(|(kind, _)| kind == "pool").map(|(_, pool)| &**pool)
}

/// `input` has been parsed into its type and written out again, so it says what the command will be given.
pub fn check_input(
    scope: &Scope,
    fields: &[&str],
    path: &[(String, String)],
    input: &Value,
) -> Result<(), Refusal> {
    if !input["origin"].is_null() {
        return Err(refusal(scope, "make a remote cache"));
    }
    let values = fields.iter().flat_map(|field| match &input[field] {
        Value::Array(values) => &values[..],
        value => std::slice::from_ref(value),
    });
    let is_beyond =
        |name: &&str| !pool_in(path).map_or_else(|| scope.has_path(name), |pool| scope.has(pool, name));
    values
        .filter_map(Value::as_str)
        .find(is_beyond)
        .map_or(Ok(()), |name| Err(refusal(scope, &format!("reach {name:?}"))))
}
