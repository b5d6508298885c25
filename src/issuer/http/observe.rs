//! Around every request: a time limit, a log line and metrics.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    extract::{MatchedPath, Request, State},
    middleware::Next,
    response::{IntoResponse, Response},
};
use tracing::Instrument;

use crate::{
    issuer::{activity::Activity, metrics::Metrics},
    response::{Code, REFUSAL_HEADER, Refusal},
    status::protocol::{CHANGES_PATH, POLL_SECONDS},
};

const TIMEOUT: Duration = Duration::from_secs(10);

pub async fn observe(
    State((metrics, activity)): State<(Arc<Metrics>, Arc<Activity>)>,
    matched: Option<MatchedPath>,
    request: Request,
    next: Next,
) -> Response {
    // Logs and metrics get the route's pattern, since the path is the caller's text and may hold anything.
    let route = matched.as_ref().map_or("unmatched", MatchedPath::as_str);
    let id = request.headers().get("x-request-id").and_then(|it| it.to_str().ok()).filter(|it| it.len() <= 128);
    let span = tracing::info_span!("request", request_id = id, actor = tracing::field::Empty);
    let limit = if route == CHANGES_PATH { TIMEOUT + Duration::from_secs(POLL_SECONDS) } else { TIMEOUT };
    let began = Instant::now();
    let response = tokio::time::timeout(limit, activity.during(next.run(request))).instrument(span.clone()).await;
    let response =
        response.unwrap_or_else(|_| Refusal::new(Code::Unavailable, "The request took too long.").into_response());

    let (status, took) = (response.status().as_u16(), began.elapsed());
    metrics.request(route, status, took);
    let (code, ms) = (response.headers().get(REFUSAL_HEADER).and_then(|it| it.to_str().ok()), took.as_millis() as u64);
    let routine = route.starts_with("/internal/") || matches!(route, "/healthz" | "/readyz" | "/metrics");
    if routine && matches!(status, 200 | 503) {
        tracing::debug!(parent: &span, route, status, code, ms, "request");
    } else {
        tracing::info!(parent: &span, route, status, code, ms, "request");
    }
    response
}
