//! The dashboard's files, which are in the binary.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

macro_rules! files {
    ($($name:literal,)*) => { &[$(($name, include_str!(concat!("../../dashboard/", $name))),)*] };
}

const FILES: &[(&str, &str)] = files![
    "index.html",
    "icon.svg",
    "style.css",
    "api.js",
    "chart.js",
    "dialog.js",
    "flow.js",
    "format.js",
    "health.js",
    "history.js",
    "jobs.js",
    "known.js",
    "list.js",
    "main.js",
    "parts.js",
    "forms/backup.js",
    "forms/exports.js",
    "forms/fields.js",
    "forms/pools.js",
    "forms/remote.js",
    "forms/snapshots.js",
    "forms/volumes.js",
    "pages/backup.js",
    "pages/events.js",
    "pages/failover.js",
    "pages/hosts.js",
    "pages/overview.js",
    "pages/pools.js",
    "pages/remote.js",
    "pages/sizing.js",
    "pages/volumes.js",
    "vendor/preact.js",
    "vendor/uplot.css",
    "vendor/uplot.js",
];

pub fn routes() -> Router {
    FILES.iter().fold(Router::new(), |router, &(name, contents)| {
        let (path, kind) = match name.rsplit('.').next() {
            Some("html") => ("", "text/html; charset=utf-8"),
            Some("css") => (name, "text/css; charset=utf-8"),
            Some("svg") => (name, "image/svg+xml"),
            _ => (name, "text/javascript; charset=utf-8"),
        };
        router.route(&format!("/{path}"), get(([(CONTENT_TYPE, kind)], contents)))
    })
}
