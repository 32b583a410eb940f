//! The operations that are about the node as a whole.

use std::future::ready;

use axum::http::Method;

use crate::api::endpoint::{Context, Endpoint, Nothing};
use crate::api::types::*;
use crate::events;

pub fn endpoints() -> Vec<Endpoint> {
    table! { node;
        "node" {
            GET "/status" get_status "Everything about the node", [] => node.status();
            GET "/events" list_events "What has happened since the daemon started, oldest first", [] query
                => { let ListEvents { after } = query; ready(Ok(events::after(after))) };
            GET "/openapi.json" get_description "This document", [] => ready(Ok(crate::api::document()));
        }
    }
}
