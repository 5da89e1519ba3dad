//! The read-only HTTP port: `/metrics`, `/status` and `/healthz`.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::process_collector::ProcessCollector;
use prometheus::{IntGauge, TextEncoder};
use serde::Deserialize;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::link::Gateway;
use crate::spelling;
use crate::tally::Tally;
use crate::wccp;

const MAX_CONNECTIONS: usize = 32;
/// Each connection serves one request, so this bounds how long a stuck client holds its place.
const PATIENCE: Duration = Duration::from_secs(10);

/// The table `[admin]`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    #[serde(deserialize_with = "spelling::socket_address")]
    pub(crate) listen: SocketAddr,
}

impl Default for Settings {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 9347).into() }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {0}: {1}; set another `listen` under [admin]")]
pub(crate) struct Error(SocketAddr, io::Error);

pub(crate) struct Admin {
    pub(crate) tally: Tally,
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) intercepting: IntGauge,
    pub(crate) routers: Option<watch::Receiver<Vec<wccp::Status>>>,
}

impl Admin {
    /// Listens at once, and serves for as long as the returned future runs.
    pub(crate) async fn bind(self, settings: &Settings) -> Result<impl Future<Output = ()> + use<>, Error> {
        let listener =
            TcpListener::bind(settings.listen).await.map_err(|error| Error(settings.listen, error))?;
        self.tally.adopt(ProcessCollector::for_self());
        Ok(Arc::new(self).accept(listener))
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            while connections.len() >= MAX_CONNECTIONS {
                connections.join_next().await;
            }
            match listener.accept().await {
                Ok((socket, _)) => drop(connections.spawn(self.clone().serve(socket))),
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }

    async fn serve(self: Arc<Self>, socket: TcpStream) {
        let service = service_fn(|request| {
            std::future::ready(Ok::<_, Infallible>(self.respond(request.method(), request.uri().path())))
        });
        let mut server = http1::Builder::new();
        server.timer(TokioTimer::new()).keep_alive(false).half_close(true);
        // A client's mistakes are its own concern.
        let _ = timeout(PATIENCE, server.serve_connection(TokioIo::new(socket), service)).await;
    }

    fn respond(&self, method: &Method, path: &str) -> Response<Full<Bytes>> {
        const PLAIN: &str = "text/plain; charset=utf-8";
        const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";
        let (status, content_type, body) = match path {
            _ if !matches!(*method, Method::GET | Method::HEAD) => {
                (StatusCode::METHOD_NOT_ALLOWED, PLAIN, "this port is read-only\n".into())
            }
            "/metrics" => match self.metrics() {
                Ok(text) => (StatusCode::OK, METRICS, text),
                Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, PLAIN, format!("{error}\n")),
            },
            "/status" => {
                let routers =
                    self.routers.as_ref().map(|routers| routers.borrow().clone()).unwrap_or_default();
                (
                    StatusCode::OK,
                    "application/json",
                    format!("{:#}\n", serde_json::json!({ "routers": routers })),
                )
            }
            "/healthz" if self.intercepting.get() == 1 => (StatusCode::OK, PLAIN, "ok\n".into()),
            "/healthz" => (
                StatusCode::SERVICE_UNAVAILABLE,
                PLAIN,
                "the kernel rules are not active; see the log\n".into(),
            ),
            _ => (StatusCode::NOT_FOUND, PLAIN, "try /metrics, /status or /healthz\n".into()),
        };
        let mut response = Response::new(Full::from(body));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        response
    }

    fn metrics(&self) -> prometheus::Result<String> {
        self.gateway.cache.measure();
        TextEncoder::new().encode_to_string(&self.tally.registry().gather())
    }
}
