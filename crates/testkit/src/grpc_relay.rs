//! A gRPC proxy that injects faults into HTTP/2 streams. Like nginx, it opens a connection to the
//! server for each stream.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use eeva_proto::STATUS_TRAILER;
use h2::{Reason, RecvStream, SendStream, client::ResponseFuture, server::SendResponse};
use http::{HeaderMap, Request, Response};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Notify, mpsc},
    time::sleep,
};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use tonic::Code;

const WINDOW_BYTES: u32 = 1 << 20;

/// What the relay is about to forward. Each data frame is forwarded in two halves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// The request's headers.
    Opening,
    /// Half a frame of the request.
    Request,
    /// Half a frame of the reply.
    Reply,
    /// The trailers.
    Status,
}

/// What happens to the client's side. Whatever has come from there still goes on to the server.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The connection closes.
    Cut,
    /// The connection stalls, pings included.
    Freeze(Duration),
    /// This direction of this stream stalls.
    Delay(Duration),
    /// The connection gets GOAWAY, and closes when its streams have ended.
    Drain,
    /// The stream ends with a forged gRPC status.
    Status(Code),
    /// The stream is reset.
    Reset(Reason),
    /// The stream ends with this HTTP status, or with a reset if the reply has begun.
    Http(u16),
}

type Schedule = Box<dyn FnMut(&str, Step) -> Vec<Fault> + Send>;

/// Relays each call to one server.
pub struct GrpcRelay {
    /// The `HOST:PORT` for clients.
    pub address: String,
    shared: Arc<Shared>,
    _accepting: AbortOnDropHandle<()>,
}

struct Shared {
    server: String,
    schedule: Mutex<Schedule>,
    drops_trailers: AtomicBool,
    drains: Notify,
    settings: Notify,
    accepted: AtomicUsize,
    connections: TaskTracker,
    streams: TaskTracker,
}

impl GrpcRelay {
    /// Listens on a free port.
    pub async fn start(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let shared = Arc::new(Shared {
            server: server.into(),
            schedule: Mutex::new(Box::new(|_, _| Vec::new())),
            drops_trailers: false.into(),
            drains: Notify::new(),
            settings: Notify::new(),
            accepted: 0.into(),
            connections: TaskTracker::new(),
            streams: TaskTracker::new(),
        });
        let acceptor = shared.clone();
        let accepting = tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                acceptor.accepted.fetch_add(1, SeqCst);
                acceptor.connections.spawn(acceptor.clone().serve(socket));
            }
        });
        Self { address, shared, _accepting: AbortOnDropHandle::new(accepting) }
    }

    /// Calls `schedule` with the method's name at each step, and injects the faults that it returns.
    pub fn inject_with(&self, schedule: impl FnMut(&str, Step) -> Vec<Fault> + Send + 'static) {
        *self.shared.schedule.lock().unwrap() = Box::new(schedule);
    }

    /// Injects `faults` the next time that a call to `method` comes to `step`.
    pub fn once(&self, method: &'static str, step: Step, faults: &[Fault]) {
        let mut faults = faults.to_vec();
        self.inject_with(move |name, now| {
            if name == method && now == step { std::mem::take(&mut faults) } else { Vec::new() }
        });
    }

    /// From here on, forwards only a status's code and message.
    pub fn drop_trailers(&self) {
        self.shared.drops_trailers.store(true, SeqCst);
    }

    /// Sends every client GOAWAY.
    pub fn drain_all(&self) {
        self.shared.drains.notify_waiters();
    }

    /// Sends every client a SETTINGS frame that changes nothing.
    pub fn send_settings(&self) {
        self.shared.settings.notify_waiters();
    }

    /// How many connections clients have opened.
    pub fn accepted(&self) -> usize {
        self.shared.accepted.load(SeqCst)
    }

    /// How many connections from clients are open.
    pub fn open_connections(&self) -> usize {
        self.shared.connections.len()
    }

    /// Waits until nothing more can reach the server. The clients must be gone.
    pub async fn wait_until_idle(&self) {
        for tasks in [&self.shared.connections, &self.shared.streams] {
            tasks.close();
            tasks.wait().await;
        }
    }
}

impl Shared {
    async fn serve(self: Arc<Self>, socket: TcpStream) -> Option<()> {
        socket.set_nodelay(true).ok()?;
        let mut builder = h2::server::Builder::new();
        builder.max_frame_size(WINDOW_BYTES).initial_window_size(WINDOW_BYTES);
        builder.initial_connection_window_size(64 * WINDOW_BYTES);
        let mut connection = builder.handshake(socket).await.ok()?;
        let (control, mut faults) = mpsc::unbounded_channel();
        loop {
            tokio::select! {
                biased;
                Some(fault) = faults.recv() => match fault {
                    Fault::Drain => connection.graceful_shutdown(),
                    Fault::Freeze(time) => sleep(time).await,
                    _ => return None,
                },
                () = self.drains.notified() => connection.graceful_shutdown(),
                () = self.settings.notified() => drop(connection.set_initial_window_size(WINDOW_BYTES)),
                call = connection.accept() => {
                    let (request, response) = call?.ok()?;
                    let method = request.uri().path().rsplit('/').next()?.to_owned();
                    let client = Mutex::new((response, None));
                    let stream = Stream { shared: self.clone(), control: control.clone(), method, client };
                    self.streams.spawn(stream.relay(request));
                }
            }
        }
    }
}

struct Stream {
    shared: Arc<Shared>,
    control: mpsc::UnboundedSender<Fault>,
    method: String,
    client: Mutex<(SendResponse<Bytes>, Option<SendStream<Bytes>>)>,
}

impl Stream {
    async fn relay(self, request: Request<RecvStream>) -> Option<()> {
        self.at(Step::Opening).await;
        let socket = TcpStream::connect(&self.shared.server).await.ok()?;
        socket.set_nodelay(true).ok()?;
        let mut builder = h2::client::Builder::new();
        builder.max_frame_size(WINDOW_BYTES).initial_window_size(WINDOW_BYTES);
        builder.initial_connection_window_size(WINDOW_BYTES);
        let (mut sender, connection) = builder.handshake(socket).await.ok()?;
        let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
        let (head, body) = request.into_parts();
        let (response, mut server) =
            sender.send_request(Request::from_parts(head, ()), false).ok()?;
        let requests = async {
            if self.forward_requests(body, &mut server).await.is_some() {
                std::future::pending::<()>().await;
            }
            // The server gets a moment to act on the last bytes of a client that is gone.
            sleep(Duration::from_millis(50)).await;
        };
        tokio::select! {
            () = requests => None,
            forwarded = self.forward_replies(response) => forwarded,
        }
    }

    async fn forward_requests(
        &self,
        mut body: RecvStream,
        to: &mut SendStream<Bytes>,
    ) -> Option<()> {
        while let Some(halves) = next_halves(&mut body).await.ok()? {
            for half in halves {
                self.at(Step::Request).await;
                to.send_data(half, false).ok()?;
            }
        }
        to.send_data(Bytes::new(), true).ok()
    }

    async fn forward_replies(&self, response: ResponseFuture) -> Option<()> {
        let (head, mut body) = response.await.ok()?.into_parts();
        while let Some(halves) = next_halves(&mut body).await.ok()? {
            for half in halves {
                self.at(Step::Reply).await;
                let (response, replies) = &mut *self.client.lock().unwrap();
                if replies.is_none() {
                    *replies = response.send_response(Response::new(()), false).ok();
                }
                if let Some(replies) = replies {
                    let _ = replies.send_data(half, false);
                }
            }
        }
        let mut trailers = body.trailers().await.ok()?.unwrap_or(head.headers);
        if self.shared.drops_trailers.load(SeqCst) {
            trailers.remove(STATUS_TRAILER);
        }
        self.at(Step::Status).await;
        self.end(trailers);
        Some(())
    }

    async fn at(&self, step: Step) {
        let faults = (self.shared.schedule.lock().unwrap())(&self.method, step);
        for fault in faults {
            match fault {
                Fault::Delay(time) => sleep(time).await,
                Fault::Cut | Fault::Freeze(_) | Fault::Drain => drop(self.control.send(fault)),
                Fault::Reset(reason) => self.client.lock().unwrap().0.send_reset(reason),
                Fault::Status(code) => {
                    let mut trailers = HeaderMap::new();
                    tonic::Status::new(code, "forged").add_header(&mut trailers).unwrap();
                    trailers.insert("grpc-status-details-bin", "not base64".parse().unwrap());
                    self.end(trailers);
                }
                Fault::Http(status) => match &mut *self.client.lock().unwrap() {
                    (response, Some(_)) => response.send_reset(Reason::INTERNAL_ERROR),
                    // If the stream has had such an answer already, a reset could overtake that answer.
                    (response, None) => {
                        let head = Response::builder().status(status).body(()).unwrap();
                        drop(response.send_response(head, true));
                    }
                },
            }
        }
    }

    fn end(&self, trailers: HeaderMap) {
        let _ = match &mut *self.client.lock().unwrap() {
            (_, Some(replies)) => replies.send_trailers(trailers),
            (response, None) => {
                let mut head = Response::new(());
                *head.headers_mut() = trailers;
                response.send_response(head, true).map(drop)
            }
        };
    }
}

async fn next_halves(body: &mut RecvStream) -> Result<Option<Vec<Bytes>>, h2::Error> {
    let Some(mut frame) = body.data().await.transpose()? else { return Ok(None) };
    body.flow_control().release_capacity(frame.len())?;
    let halves = [frame.split_to(frame.len() / 2), frame];
    Ok(Some(halves.into_iter().filter(|half| !half.is_empty()).collect()))
}
