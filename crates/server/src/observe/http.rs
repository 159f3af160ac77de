//! The HTTP endpoints: `/metrics`, the status page and its forecast, and health checks.

use std::{future::ready, io, sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{MethodRouter, get},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use serde_json::json;
use tokio::{net::TcpStream, sync::Mutex, task::JoinSet};
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;

use super::metrics::Metrics;
use crate::{
    auth::{Authenticator, HttpRules, credentials},
    net::TcpPort,
    store::{CurrentService, HealthReporter},
};

const MAX_CONNECTIONS: usize = 256;
/// Each connection serves one request, within this time.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// The first byte of a TLS handshake, with which no HTTP request starts.
const TLS_HANDSHAKE: u8 = 0x16;
const METRICS_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

struct HttpState {
    /// The lock serialises scrapes, so that together they use at most one core.
    metrics: Arc<Mutex<Metrics>>,
    authenticator: Arc<Authenticator>,
    rules: HttpRules,
}

/// Serves until the future is dropped.
pub(crate) async fn serve(port: TcpPort, metrics: Metrics, rules: HttpRules) {
    let service = metrics.listener.service.clone();
    let health = metrics.listener.router.health.clone();
    let authenticator = metrics.listener.router.authenticator.clone();
    let certificates = authenticator.certificates.subscribe();
    let state =
        Arc::new(HttpState { metrics: Arc::new(Mutex::new(metrics)), authenticator, rules });
    // These routes reveal no more than gRPC's health service, so they need neither a token nor TLS.
    let checks = Router::new()
        .route("/health", get("serving\n"))
        .route("/writer", get(move || ready(writer_status(&health))));
    let script = "text/javascript; charset=utf-8";
    let all = Router::new()
        .route("/", asset("text/html; charset=utf-8", include_str!("status/index.html")))
        .route("/status.css", asset("text/css; charset=utf-8", include_str!("status/status.css")))
        .route("/status.js", asset(script, include_str!("status/status.js")))
        .route("/forecast.js", asset(script, include_str!("status/forecast.js")))
        .route("/forecast.json", get(move || ready(forecast(&service))))
        .route_layer(middleware::from_fn_with_state(state.clone(), require_token))
        .route("/metrics", get(scrape))
        .with_state(state)
        .merge(checks.clone());
    let without_tls = if rules.needs_tls {
        checks.fallback((StatusCode::BAD_REQUEST, "this address needs https://\n"))
    } else {
        all.clone()
    };
    let mut connections = JoinSet::new();
    loop {
        let stream = port.accept().await;
        while connections.try_join_next().is_some() {}
        if connections.len() < MAX_CONNECTIONS {
            let acceptor = certificates.borrow().as_ref().map(|tls| tls.http_acceptor.clone());
            let serving = serve_connection(stream, acceptor, all.clone(), without_tls.clone());
            connections.spawn(tokio::time::timeout(REQUEST_TIMEOUT, serving));
        }
    }
}

async fn serve_connection(
    stream: TcpStream,
    acceptor: Option<TlsAcceptor>,
    with_tls: Router,
    without_tls: Router,
) -> io::Result<()> {
    let mut first = [0];
    stream.peek(&mut first).await?;
    let (stream, routes) = match acceptor {
        Some(acceptor) if first == [TLS_HANDSHAKE] => {
            (Either::Left(acceptor.accept(stream).await?), with_tls)
        }
        _ => (Either::Right(stream), without_tls),
    };
    http1::Builder::new()
        .keep_alive(false)
        .max_buf_size(16 << 10)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes))
        .await
        .map_err(io::Error::other)
}

fn writer_status(health: &HealthReporter) -> (StatusCode, &'static str) {
    if health.is_serving_writer() {
        (StatusCode::OK, "the writer\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not the writer, or cut off from the remote\n")
    }
}

/// Only for the status page, which needs the advice and the colours that metrics can't carry.
fn forecast(service: &CurrentService) -> Response {
    let service = service.borrow().clone();
    let advice = service.advice_from(service.store.forecast());
    let points = advice.predictions.iter().map(|prediction| {
        json!({
            "policy": prediction.policy,
            "colour": eeva_policy::colour(&prediction.policy),
            "bytes": prediction.pool_bytes,
            "missRatio": prediction.miss_ratio,
            "isCurrent": prediction.is_current,
        })
    });
    let body = json!({ "advice": advice.advice, "points": Vec::from_iter(points) });
    ([(header::CONTENT_TYPE, "application/json")], body.to_string()).into_response()
}

fn asset(content_type: &'static str, text: &'static str) -> MethodRouter<Arc<HttpState>> {
    let policy = "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";
    let headers = [(header::CONTENT_TYPE, content_type), (header::CONTENT_SECURITY_POLICY, policy)];
    get(move || ready((headers.clone(), text)))
}

async fn scrape(State(state): State<Arc<HttpState>>, headers: HeaderMap) -> Response {
    let is_admitted = is_admitted(&state.authenticator, &headers);
    // A wrong token is refused, so that a scraper does not lose series unnoticed.
    let is_anonymous = !headers.contains_key(header::AUTHORIZATION);
    if !(is_admitted || (is_anonymous && state.rules.has_open_metrics)) {
        return ask_for_token();
    }
    let names_tables = is_admitted && state.rules.may_name_tables;
    let metrics = state.metrics.clone().lock_owned().await;
    match tokio::task::spawn_blocking(move || metrics.render(names_tables)).await {
        Ok(Ok(text)) => ([(header::CONTENT_TYPE, METRICS_TYPE)], text).into_response(),
        Ok(Err(error)) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
        Err(_) => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}

async fn require_token(
    State(state): State<Arc<HttpState>>,
    request: Request,
    next: Next,
) -> Response {
    if is_admitted(&state.authenticator, request.headers()) {
        next.run(request).await
    } else {
        ask_for_token()
    }
}

/// True for everybody if the server has no tokens.
fn is_admitted(authenticator: &Authenticator, headers: &HeaderMap) -> bool {
    authenticator.authenticate(headers).is_ok()
        || basic_password(headers).is_some_and(|token| authenticator.accepts(&token))
}

fn ask_for_token() -> Response {
    let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"eeva\"")];
    (StatusCode::UNAUTHORIZED, challenge, "send a token as a bearer token, or as the password\n")
        .into_response()
}

/// Browsers cannot send a bearer token, so they send the token as the password of any user.
fn basic_password(headers: &HeaderMap) -> Option<Vec<u8>> {
    let mut pair = BASE64_STANDARD.decode(credentials(headers, "basic")?).ok()?;
    let colon = pair.iter().position(|byte| *byte == b':')?;
    Some(pair.split_off(colon + 1))
}
