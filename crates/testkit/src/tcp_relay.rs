//! A TCP relay that breaks connections at a chosen byte, and can record what clients send.

use std::{
    io::{self, Read, Write},
    mem,
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

/// Relays each connection to one server.
pub struct TcpRelay {
    /// The `HOST:PORT` for clients.
    pub address: String,
    state: Arc<Mutex<State>>,
}

/// Happens once, to whichever connection reaches the count.
pub enum Fault {
    /// The connection closes once this many more bytes have gone to the server.
    CutRequests(usize),
    /// The connection closes once this many more bytes have gone to the client.
    CutReplies(usize),
    /// The client gets nothing more once this many more bytes have gone to the server.
    LoseReplies(usize),
    /// The connection closes, but the client's side only after the server has closed its own. So
    /// the server has read all that it will before the client learns of the cut. A commit that it
    /// has accepted may still be waiting for its sync.
    CutServerFirst {
        /// How many more reads, in either direction, are forwarded.
        after_reads: u32,
        /// Where new connections go from the cut until [`TcpRelay::repair`].
        redirect: Option<String>,
    },
}

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Request,
    Reply,
}

/// What to do with the bytes of one read.
enum Action {
    Forward,
    Discard,
    /// Forwards this many bytes, and closes both sides.
    CutAfter(usize),
    CutServerFirst,
}

#[derive(Default)]
struct State {
    server: String,
    redirect: Option<String>,
    fault: Option<Fault>,
    has_cut: bool,
    loses_replies: bool,
    recorded_requests: Option<Vec<u8>>,
    sockets: Vec<TcpStream>,
    connections: usize,
    is_stopped: bool,
}

impl TcpRelay {
    /// Listens on a free port.
    pub fn start(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::new(Mutex::new(State { server: server.into(), ..State::default() }));
        let shared = Arc::clone(&state);
        thread::spawn(move || accept(&listener, &shared));
        Self { address, state }
    }

    /// Replaces any fault that has not happened yet.
    pub fn inject(&self, fault: Fault) {
        self.state.lock().unwrap().fault = Some(fault);
    }

    /// Cancels the fault and its redirect. Returns whether [`Fault::CutServerFirst`] had happened.
    pub fn repair(&self) -> bool {
        let mut state = self.state.lock().unwrap();
        state.fault = None;
        state.redirect = None;
        mem::take(&mut state.has_cut)
    }

    /// Closes every connection, and sends later ones to `server`. An empty address refuses them.
    pub fn switch_to(&self, server: &str) {
        let mut state = self.state.lock().unwrap();
        state.server = server.into();
        for socket in state.sockets.drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// How many connections have been relayed, including closed ones.
    pub fn connections(&self) -> usize {
        self.state.lock().unwrap().connections
    }

    /// The bytes that clients send while `work` runs.
    pub fn record_requests(&self, work: impl FnOnce()) -> Vec<u8> {
        self.state.lock().unwrap().recorded_requests = Some(Vec::new());
        work();
        self.state.lock().unwrap().recorded_requests.take().unwrap()
    }
}

impl Drop for TcpRelay {
    fn drop(&mut self) {
        self.switch_to("");
        self.state.lock().unwrap().is_stopped = true;
        let _wakes_the_listener = TcpStream::connect(&self.address);
    }
}

impl State {
    fn action_for(&mut self, bytes: &[u8], direction: Direction) -> Action {
        match (direction, &mut self.recorded_requests) {
            (Direction::Request, Some(recorded)) => recorded.extend(bytes),
            (Direction::Reply, _) if self.loses_replies => return Action::Discard,
            _ => {}
        }
        let action = match (&mut self.fault, direction) {
            (Some(Fault::CutRequests(left) | Fault::LoseReplies(left)), Direction::Request)
            | (Some(Fault::CutReplies(left)), Direction::Reply)
                if *left > bytes.len() =>
            {
                *left -= bytes.len();
                return Action::Forward;
            }
            (Some(Fault::CutRequests(left)), Direction::Request)
            | (Some(Fault::CutReplies(left)), Direction::Reply) => Action::CutAfter(*left),
            (Some(Fault::LoseReplies(_)), Direction::Request) => {
                self.loses_replies = true;
                Action::Forward
            }
            (Some(Fault::CutServerFirst { after_reads: 0, redirect }), _) => {
                self.redirect = redirect.take();
                self.has_cut = true;
                Action::CutServerFirst
            }
            (Some(Fault::CutServerFirst { after_reads, .. }), _) => {
                *after_reads -= 1;
                return Action::Forward;
            }
            _ => return Action::Forward,
        };
        self.fault = None;
        action
    }
}

fn accept(listener: &TcpListener, shared: &Arc<Mutex<State>>) {
    for client in listener.incoming().map(Result::unwrap) {
        let mut state = shared.lock().unwrap();
        if state.is_stopped {
            return;
        }
        let address = state.redirect.as_ref().unwrap_or(&state.server);
        let Ok(server) = TcpStream::connect(address) else { continue };
        state.loses_replies = false;
        state.connections += 1;
        for socket in [&client, &server] {
            socket.set_nodelay(true).unwrap();
            state.sockets.push(socket.try_clone().unwrap());
        }
        let shared = Arc::clone(shared);
        thread::spawn(move || relay(&client, &server, &shared));
    }
}

fn relay(client: &TcpStream, mut server: &TcpStream, state: &Mutex<State>) {
    thread::scope(|scope| {
        scope.spawn(move || {
            forward(client, server, Direction::Request, state);
            let _ = server.shutdown(Shutdown::Write);
        });
        forward(server, client, Direction::Reply, state);
        let _ = server.shutdown(Shutdown::Write);
        let _ = io::copy(&mut server, &mut io::sink());
        // A client that gets no replies does not learn that the server has closed either.
        if !state.lock().unwrap().loses_replies {
            let _ = client.shutdown(Shutdown::Both);
        }
    });
}

fn forward(mut from: &TcpStream, mut to: &TcpStream, direction: Direction, state: &Mutex<State>) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        let action = state.lock().unwrap().action_for(&buffer[..len], direction);
        match action {
            Action::Forward => {
                if to.write_all(&buffer[..len]).is_err() {
                    return;
                }
            }
            Action::Discard => {}
            Action::CutAfter(len) => {
                let _ = to.write_all(&buffer[..len]);
                let _ = from.shutdown(Shutdown::Both);
                let _ = to.shutdown(Shutdown::Both);
                return;
            }
            Action::CutServerFirst => return,
        }
    }
}
