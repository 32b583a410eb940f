//! Who may do what over the network.
//!
//! A token counts only in a header. Browsers send none of their own accord, and no response lets another origin set
//! one, so a foreign page has nothing to ride on.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::HeaderValue;
use axum::http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, WWW_AUTHENTICATE,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use crate::Refusal;
use tierline_api_types::{ErrorCode, Role};
use tierline_control::tokens::Tokens;

const POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; object-src 'none'";

/// It reads no body.
pub async fn authorize(State(tokens): State<Arc<Tokens>>, mut request: Request, next: Next) -> Response {
    let offered = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let token =
        offered.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, token)| token.trim());
    let Some(caller) = token.and_then(|token| tokens.caller(token)) else {
        let reason = match token {
            Some(_) => "the token is unknown, or has expired",
            None => "send a token from `tierline token create`, as `Authorization: Bearer TOKEN`",
        };
        return ([(WWW_AUTHENTICATE, "Bearer")], Refusal::new(ErrorCode::Unauthorized, reason))
            .into_response();
    };
    if caller.role != Role::Admin && !request.method().is_safe() {
        return Refusal::new(ErrorCode::Forbidden, "the token is read-only").into_response();
    }
    request.extensions_mut().insert(caller);
    next.run(request).await
}

/// Has a browser run only our own scripts, and keeps other pages from framing ours.
pub async fn confine(mut response: Response) -> Response {
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
