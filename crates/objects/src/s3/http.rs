//! The S3 client's HTTP transport. It has an idle timeout, and no limit on a request's total time.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures::stream;
use http::{Method, StatusCode, header};
use http_body_util::BodyExt;
use object_store::{
    ClientConfigKey as Key, ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    },
};
use parking_lot::Mutex;
use reqwest::{Certificate, NoProxy, Proxy};
use tokio::{sync::Notify, time::timeout};

use super::{failure::Failure, listing_xml};

const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const PIECE_BYTES: usize = 32 << 10;
/// Sockets and proxies buffer megabytes and drain them unobserved. So an upload gets one more idle
/// timeout for each so many bytes, up to [`MAX_BUFFERED_BYTES`].
const DRAINED_PER_TIMEOUT_BYTES: usize = 2 << 20;
const MAX_BUFFERED_BYTES: usize = 8 << 20;

/// The `Date` header of S3's last response.
type LastTime = Arc<Mutex<Option<SystemTime>>>;

#[derive(Clone, Debug, Default)]
pub(super) struct Connector {
    pub(super) last_time: LastTime,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let transport = Transport::new(options, self.last_time.clone());
        let failed = |error| object_store::Error::Generic { store: "S3", source: Box::new(error) };
        transport.map(HttpClient::new).map_err(failed)
    }
}

#[derive(Debug)]
struct Transport {
    client: reqwest::Client,
    idle_timeout: Duration,
    last_time: LastTime,
}

impl Transport {
    /// The options come from `AWS_*` variables.
    fn new(options: &ClientOptions, last_time: LastTime) -> reqwest::Result<Self> {
        // reqwest uses the process's default TLS provider, which may be installed already.
        let _ = Arc::unwrap_or_clone(eeva_tls::provider()).install_default();
        let setting = |key| options.get_config_value(&key);
        let is_on = |key| {
            setting(key).is_some_and(|text| {
                ["1", "true", "on", "yes", "y"].contains(&&*text.to_lowercase())
            })
        };
        let time = |key| setting(key).and_then(|text| eeva_input::parse_duration(&text).ok());
        let idle_timeout = time(Key::Timeout).unwrap_or(DEFAULT_IDLE_TIMEOUT);
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("eeva/", env!("CARGO_PKG_VERSION")))
            .https_only(!is_on(Key::AllowHttp))
            .danger_accept_invalid_certs(is_on(Key::AllowInvalidCertificates))
            .connect_timeout(time(Key::ConnectTimeout).unwrap_or(idle_timeout))
            // The kernel would give up on a slow peer whose window stays shut for half a minute.
            .tcp_user_timeout(None);
        if let Some(url) = setting(Key::ProxyUrl) {
            let excluded =
                setting(Key::ProxyExcludes).and_then(|hosts| NoProxy::from_string(&hosts));
            builder = builder.proxy(Proxy::all(url)?.no_proxy(excluded));
        }
        if let Some(pem) = setting(Key::ProxyCaCertificate) {
            builder = builder.add_root_certificate(Certificate::from_pem(pem.as_bytes())?);
        }
        Ok(Self { client: builder.build()?, idle_timeout, last_time })
    }

    async fn send(&self, request: http::Request<Bytes>) -> Result<reqwest::Response, Failure> {
        let moved = Arc::new(Notify::new());
        let len = request.body().len();
        let mut request = request.map(|body| in_pieces(body, moved.clone()));
        if len > 0 {
            request.headers_mut().insert(header::CONTENT_LENGTH, len.into());
        }
        let drains = len.min(MAX_BUFFERED_BYTES) / DRAINED_PER_TIMEOUT_BYTES;
        let limit = self.idle_timeout.saturating_mul(1 + drains as u32);
        let stall = async { while timeout(limit, moved.notified()).await.is_ok() {} };
        tokio::select! {
            response = self.client.execute(request.try_into()?) => Ok(response?),
            () = stall => Err(Failure::idle_timeout(limit)),
        }
    }

    async fn receive(
        &self,
        mut response: reqwest::Response,
    ) -> Result<http::Response<Bytes>, Failure> {
        let mut body = BytesMut::new();
        while let Some(piece) = timeout(self.idle_timeout, response.chunk())
            .await
            .map_err(|_| Failure::idle_timeout(self.idle_timeout))??
        {
            body.extend_from_slice(&piece);
        }
        Ok(http::Response::from(response).map(|_| body.freeze()))
    }
}

/// Streams the body, and notifies `moved` whenever the connection takes a piece.
fn in_pieces(body: Bytes, moved: Arc<Notify>) -> reqwest::Body {
    if body.len() <= PIECE_BYTES {
        return body.into();
    }
    let pieces = (0..body.len()).step_by(PIECE_BYTES).map(move |start| {
        moved.notify_one();
        Ok::<_, Infallible>(body.slice(start..body.len().min(start + PIECE_BYTES)))
    });
    reqwest::Body::wrap_stream(stream::iter(pieces))
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (head, body) = request.into_parts();
        let request = http::Request::from_parts(head, body.collect().await?.to_bytes());
        // Responses from credential services must reach the client unchanged.
        let is_to_s3 = request.headers().contains_key("x-amz-content-sha256");
        let expected = Expected::of(&request);
        let exchange = async {
            let mut response = self.receive(self.send(request).await?).await?;
            if is_to_s3 {
                response = expected.check(response)?;
                let date = response.headers().get(header::DATE).and_then(|v| v.to_str().ok());
                *self.last_time.lock() = date.and_then(|date| httpdate::parse_http_date(date).ok());
            }
            Ok::<_, Failure>(response.map(Into::into))
        };
        exchange.await.map_err(|failure| HttpError::new(HttpErrorKind::Unknown, failure))
    }
}

/// The response that S3 gives to a request. A gateway's error page may have any status, even 200.
#[derive(Clone, Copy)]
enum Expected {
    Listing,
    Object,
    Range,
    Stored,
    Nothing,
}

impl Expected {
    fn of(request: &http::Request<Bytes>) -> Self {
        let query = request.uri().query().unwrap_or_default();
        match *request.method() {
            Method::GET if query.contains("list-type=") => Self::Listing,
            Method::GET if request.headers().contains_key(header::RANGE) => Self::Range,
            Method::GET if query.is_empty() => Self::Object,
            Method::PUT => Self::Stored,
            _ => Self::Nothing,
        }
    }

    fn check(self, mut response: http::Response<Bytes>) -> Result<http::Response<Bytes>, Failure> {
        let status = response.status();
        let headers = response.headers();
        if !status.is_success() {
            return Err(Failure::of_response(&response));
        }
        let is_web_page = headers
            .get(header::CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
        let has_tag = headers.contains_key(header::ETAG);
        let is_from_s3 = match self {
            Self::Listing => {
                let xml = listing_xml::normalize(&String::from_utf8_lossy(response.body()))?;
                *response.body_mut() = xml.into();
                true
            }
            Self::Object => has_tag && !is_web_page,
            Self::Range => status == StatusCode::PARTIAL_CONTENT,
            Self::Stored => has_tag && response.body().trim_ascii().is_empty(),
            Self::Nothing => true,
        };
        if is_from_s3 { Ok(response) } else { Err(Failure::foreign(status.as_str())) }
    }
}
