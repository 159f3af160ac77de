//! A loopback relay that counts calls, and breaks a connection at a chosen message.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use eeva_proto::{PipelineRequest, pipeline_request::Call};
use prost::Message;

pub struct Relay {
    pub address: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    server: String,
    /// How many more transfers pass.
    until_cut: Option<u32>,
    /// Where connections go after the cut. Another store fails a call at once, with no retries.
    detour: Option<String>,
    has_cut: bool,
    stopped: bool,
    connections: usize,
    /// Records what clients send, while calls are being counted.
    sent: Option<Vec<u8>>,
}

impl Relay {
    pub fn start(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::new(Mutex::new(State { server: server.into(), ..State::default() }));
        let shared = state.clone();
        thread::spawn(move || {
            for client in listener.incoming().map(Result::unwrap) {
                let mut state = shared.lock().unwrap();
                if state.stopped {
                    return;
                }
                state.connections += 1;
                let detour = state.detour.as_ref().filter(|_| state.has_cut);
                let server = TcpStream::connect(detour.unwrap_or(&state.server)).unwrap();
                [&client, &server].iter().for_each(|end| end.set_nodelay(true).unwrap());
                let shared = shared.clone();
                thread::spawn(move || serve(&client, &server, &shared));
            }
        });
        Self { address, state }
    }

    pub fn connections(&self) -> usize {
        self.state.lock().unwrap().connections
    }

    /// How many calls `work` makes on its one connection, but for closing snapshots, which nobody awaits.
    pub fn awaited_calls(&self, work: impl FnOnce()) -> usize {
        self.state.lock().unwrap().sent = Some(Vec::new());
        work();
        let sent = self.state.lock().unwrap().sent.take().unwrap();
        // HTTP/2 frames of type 0 hold the pipeline's messages, each after a prefix.
        let (mut frames, mut messages) = (&sent[..], Vec::new());
        while let Some((&[a, b, c, kind, ..], rest)) = frames.split_first_chunk::<9>() {
            let (payload, rest) = rest.split_at(u32::from_be_bytes([0, a, b, c]) as usize);
            messages.extend(payload.iter().filter(|_| kind == 0));
            frames = rest;
        }
        let (mut messages, mut calls) = (&messages[..], 0);
        while let Some((&[_, length @ ..], rest)) = messages.split_first_chunk::<5>() {
            let (message, rest) = rest.split_at(u32::from_be_bytes(length) as usize);
            let call = PipelineRequest::decode(message).unwrap().call;
            calls += usize::from(!matches!(call, Some(Call::CloseSnapshot(_))));
            messages = rest;
        }
        calls
    }

    pub fn cut_after(&self, transfers: u32, detour: Option<&str>) {
        let mut state = self.state.lock().unwrap();
        (state.until_cut, state.detour) = (Some(transfers), detour.map(String::from));
    }

    /// Returns whether there was a cut.
    pub fn mend(&self) -> bool {
        let mut state = self.state.lock().unwrap();
        state.until_cut = None;
        std::mem::take(&mut state.has_cut)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.lock().unwrap().stopped = true;
        let _ = TcpStream::connect(&self.address);
    }
}

/// The client learns of a cut only once the server has done all that it will.
fn serve(client: &TcpStream, mut server: &TcpStream, state: &Mutex<State>) {
    thread::scope(|scope| {
        scope.spawn(move || {
            copy(client, server, state, true);
            let _ = server.shutdown(Shutdown::Write);
        });
        copy(server, client, state, false);
        let _ = server.shutdown(Shutdown::Write);
        let _ = io::copy(&mut server, &mut io::sink());
        let _ = client.shutdown(Shutdown::Both);
    });
}

fn copy(mut from: &TcpStream, mut to: &TcpStream, state: &Mutex<State>, is_request: bool) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        let mut state = state.lock().unwrap();
        if let Some(sent) = state.sent.as_mut().filter(|_| is_request) {
            sent.extend(&buffer[..len]);
        }
        let is_cut = state.until_cut == Some(0);
        state.until_cut = state.until_cut.and_then(|left| left.checked_sub(1));
        state.has_cut |= is_cut;
        drop(state);
        if is_cut || to.write_all(&buffer[..len]).is_err() {
            return;
        }
    }
}
