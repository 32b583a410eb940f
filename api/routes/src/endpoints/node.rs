//! The operations that are about the node as a whole.

use std::future::ready;
use tierline_control::commands::health::clear_health;
use tierline_control::status;

use axum::http::Method;

use crate::endpoint::{Context, Endpoint, Input, Nothing};
use tierline_api_types::*;
use tierline_control::events;

impl Input for GetStatus {}
impl Input for ClearHealth {}

pub fn endpoints() -> Vec<Endpoint> {
    table! { node;
        "node" {
            GET "/status" get_status "Everything about the node", [] query => status::status_as_asked(&node, query);
            GET "/node" get_node "The node's version and addresses", [] => ready(Ok(node.info.clone()));
            GET "/health" get_health "Whether anything needs an administrator", [] => status::health(&node);
            POST "/health/clearings" clear_health "Reset the counts of past errors", [] body => clear_health(&node, node.run, body);
            GET "/events" list_events "What has happened, oldest first", [] query
                => { let ListEvents { after } = query; ready(Ok(events::after(after))) };
            GET "/openapi.json" get_description "This document", [] => ready(Ok(crate::document()));
        }
    }
}
