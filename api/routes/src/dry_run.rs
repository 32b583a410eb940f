//! How a request asks for a dry run. This is taken out of the request before its own input is read, so that every
//! route that changes something takes it alike.

use axum::body::Bytes;
use axum::extract::Query;
use axum::http::Uri;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value};

pub const CONTENT_TYPE: &str = "application/vnd.tierline.dry-run+json";

#[derive(Clone, Copy, Default)]
pub struct Wish {
    pub dry_run: bool,
    /// It wants the report even from a route whose dry run answers `null`.
    pub explain: bool,
}

impl Wish {
    /// Returns the rest of the query too, as a URI.
    pub fn from_query(uri: &Uri) -> Result<(Self, Uri), String> {
        let pairs =
            Query::<Vec<(String, String)>>::try_from_uri(uri).map_err(|rejection| rejection.body_text())?;
        let (mut wish, mut rest) = (Self::default(), Vec::new());
        for (key, value) in pairs.0 {
            let flag = match &*key {
                "dry_run" => &mut wish.dry_run,
                "explain" => &mut wish.explain,
                _ => {
                    let [key, value] = [&key, &value].map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
                    rest.push(format!("{key}={value}"));
                    continue;
                }
            };
            *flag |= value.parse::<bool>().map_err(|_| format!("{key} is true or false"))?;
        }
        let rest = if rest.is_empty() { "/".into() } else { format!("/?{}", rest.join("&")) };
        Ok((wish, rest.parse().map_err(|_| "the query is not understood")?))
    }

    /// Returns the rest of the body. One that is no JSON object is left for the route to refuse.
    pub fn take_from_body(&mut self, body: Bytes) -> Result<Bytes, String> {
        let mut fields: Map<String, Value> = serde_json::from_slice(&body).unwrap_or_default();
        let Some(value) = fields.remove("dry_run") else { return Ok(body) };
        self.dry_run |= value.as_bool().ok_or("dry_run is true or false")?;
        Ok(Value::from(fields).to_string().into())
    }
}
