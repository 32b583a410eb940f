//! The operations that are about the node as a whole.

use std::future::ready;

use axum::http::Method;

use crate::api::endpoint::{Context, Endpoint, Input, Nothing};
use crate::api::types::*;
use crate::events;

impl Input for GetStatus {}
impl Input for ClearHealth {}

pub fn endpoints() -> Vec<Endpoint> {
    table! { node;
        "node" {
            GET "/status" get_status "Everything about the node", [] query => node.status_as_asked(query);
            GET "/health" get_health "Whether anything needs an administrator", [] => node.health();
            POST "/health/clearings" clear_health "Reset the counts of past errors", [] body => node.clear_health(node.run, body);
            GET "/events" list_events "What has happened, oldest first", [] query
                => { let ListEvents { after } = query; ready(Ok(events::after(after))) };
            GET "/openapi.json" get_description "This document", [] => ready(Ok(crate::api::document()));
        }
    }
}
