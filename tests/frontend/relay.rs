//! A gRPC proxy that misbehaves on demand. Like nginx, it makes a connection for each stream.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::{Buf, Bytes, BytesMut};
use eeva_proto::{PipelineRequest, STATUS_TRAILER, pipeline_request::Call};
use h2::{Reason, RecvStream, SendStream, client::ResponseFuture, server::SendResponse};
use http::{HeaderMap, Request, Response};
use prost::Message;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Notify, mpsc},
    time::sleep,
};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use tonic::Code;

const WINDOW_BYTES: u32 = 1 << 20;

/// What is about to be passed on. Each frame passes in two halves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Opening,
    Request,
    Reply,
    Status,
}

/// What happens to the client's side. Whatever has come from there still goes on to the server.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Cut,
    /// The connection stands still, pings included.
    Freeze(Duration),
    /// This direction of this stream stands still.
    Delay(Duration),
    Drain,
    Status(Code),
    Reset(Reason),
    /// Like a reset, once the reply has begun.
    Http(u16),
}

type Judge = Box<dyn FnMut(&str, Step) -> Vec<Fault> + Send>;

pub struct Relay {
    pub address: String,
    shared: Arc<Shared>,
    _accepting: AbortOnDropHandle<()>,
}

struct Shared {
    server: String,
    judge: Mutex<Judge>,
    drops_trailers: AtomicBool,
    /// How many it has hidden, if it does so.
    hidden_begins: Mutex<Option<usize>>,
    drains: Notify,
    chatter: Notify,
    accepted: AtomicUsize,
    connections: TaskTracker,
    streams: TaskTracker,
}

impl Relay {
    pub async fn start(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let shared = Arc::new(Shared {
            server: server.into(),
            judge: Mutex::new(Box::new(|_, _| Vec::new())),
            drops_trailers: false.into(),
            hidden_begins: None.into(),
            drains: Notify::new(),
            chatter: Notify::new(),
            accepted: 0.into(),
            connections: TaskTracker::new(),
            streams: TaskTracker::new(),
        });
        let own = shared.clone();
        let accepting = tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                own.accepted.fetch_add(1, SeqCst);
                own.connections.spawn(own.clone().serve(socket));
            }
        });
        Self { address, shared, _accepting: AbortOnDropHandle::new(accepting) }
    }

    /// `judge` is given each step and the name of its method.
    pub fn judge_by(&self, judge: impl FnMut(&str, Step) -> Vec<Fault> + Send + 'static) {
        *self.shared.judge.lock().unwrap() = Box::new(judge);
    }

    /// Strikes the next time that a call to `method` comes to `step`.
    pub fn once(&self, method: &'static str, step: Step, faults: &[Fault]) {
        let mut faults = faults.to_vec();
        self.judge_by(move |name, now| match (name, now) == (method, step) {
            true => std::mem::take(&mut faults),
            false => Vec::new(),
        });
    }

    /// From now on, passes only a status's code and message.
    pub fn drop_trailers(&self) {
        self.shared.drops_trailers.store(true, SeqCst);
    }

    /// On later pipelines, hides from the server what one from before `Begin` would not understand.
    pub fn hide_begins(&self) {
        *self.shared.hidden_begins.lock().unwrap() = Some(0);
    }

    pub fn hidden_begins(&self) -> usize {
        self.shared.hidden_begins.lock().unwrap().unwrap_or(0)
    }

    pub fn drain_all(&self) {
        self.shared.drains.notify_waiters();
    }

    /// Sends every client a frame that means nothing.
    pub fn chatter(&self) {
        self.shared.chatter.notify_waiters();
    }

    pub fn accepted(&self) -> usize {
        self.shared.accepted.load(SeqCst)
    }

    pub fn open_connections(&self) -> usize {
        self.shared.connections.len()
    }

    /// Waits until nothing more can reach the server. The clients must be gone.
    pub async fn settle(&self) {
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
                () = self.chatter.notified() => drop(connection.set_initial_window_size(WINDOW_BYTES)),
                call = connection.accept() => {
                    let (request, response) = call?.ok()?;
                    let method = request.uri().path().rsplit('/').next()?.to_owned();
                    let (shared, control) = (self.clone(), control.clone());
                    let client = Mutex::new((response, None));
                    self.streams.spawn(Stream { shared, control, method, client }.relay(request));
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
            if self.pass_requests(body, &mut server).await.is_some() {
                std::future::pending::<()>().await;
            }
            // The server gets a moment to act on the last bytes of a client that is gone.
            sleep(Duration::from_millis(50)).await;
        };
        tokio::select! {
            () = requests => None,
            passed = self.pass_replies(response) => passed,
        }
    }

    async fn pass_requests(&self, mut body: RecvStream, to: &mut SendStream<Bytes>) -> Option<()> {
        let hides_begins = self.shared.hidden_begins.lock().unwrap().is_some();
        let mut unsent = (hides_begins && self.method == "Pipeline").then(BytesMut::new);
        while let Some(mut halves) = next_halves(&mut body).await.ok()? {
            if let Some(unsent) = &mut unsent {
                unsent.extend(halves);
                halves = std::iter::from_fn(|| self.take_as_if_old(unsent)).collect();
            }
            for half in halves {
                self.at(Step::Request).await;
                to.send_data(half, false).ok()?;
            }
        }
        to.send_data(Bytes::new(), true).ok()
    }

    /// The first message with its prefix, if all of it has come.
    fn take_as_if_old(&self, unsent: &mut BytesMut) -> Option<Bytes> {
        let length = unsent.get(1..5)?.get_u32() as usize;
        let mut request = PipelineRequest::decode(unsent.get(5..5 + length)?).unwrap();
        unsent.advance(5 + length);
        match &mut request.call {
            Some(Call::Begin(_)) => {
                *self.shared.hidden_begins.lock().unwrap().get_or_insert(0) += 1;
                request.call = None;
            }
            Some(Call::Commit(commit)) => {
                (commit.release_leases, commit.open_snapshot) = (Vec::new(), false);
            }
            _ => {}
        }
        let message = request.encode_to_vec();
        Some([&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().into())
    }

    async fn pass_replies(&self, response: ResponseFuture) -> Option<()> {
        let (head, mut body) = response.await.ok()?.into_parts();
        while let Some(halves) = next_halves(&mut body).await.ok()? {
            for half in halves {
                self.at(Step::Reply).await;
                let (response, replies) = &mut *self.client.lock().unwrap();
                if replies.is_none() {
                    *replies = response.send_response(Response::new(()), false).ok();
                }
                replies.as_mut().map(|replies| replies.send_data(half, false));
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
        let faults = (self.shared.judge.lock().unwrap())(&self.method, step);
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
                    // If it has been answered so already, a reset could overtake that answer.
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
