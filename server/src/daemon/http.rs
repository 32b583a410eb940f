//! Serves HTTP within limits, so that idle or slow clients cannot use up what hosts need.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Semaphore;

use super::certificate::Certificate;

const CONNECTIONS_MAX: usize = 128;
const HEADER_TIME_MAX: Duration = Duration::from_secs(10);
const HEADER_BYTES_MAX: usize = 64 << 10;

pub async fn serve(mut listener: impl Listener, routes: Router, mut certificate: Option<Certificate>) {
    let places = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    while let Ok(place) = places.clone().acquire_owned().await {
        let ((stream, _), routes) = (listener.accept().await, routes.clone());
        let acceptor = certificate.as_mut().map(Certificate::acceptor);
        tokio::spawn(async move {
            let _place = place;
            let Some(acceptor) = acceptor else { return converse(Box::new(stream), routes).await };
            if let Ok(Ok(stream)) = tokio::time::timeout(HEADER_TIME_MAX, acceptor.accept(stream)).await {
                converse(Box::new(stream), routes).await;
            }
        });
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

async fn converse(stream: Box<dyn Stream>, routes: Router) {
    let connection = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIME_MAX)
        .max_buf_size(HEADER_BYTES_MAX)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    // A client that goes wrong has been told so, if it still listens.
    let _ = connection.await;
}
