//! A loopback relay that breaks a connection at a chosen message.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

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
}

impl Relay {
    pub fn start(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::new(Mutex::new(State { server: server.into(), ..State::default() }));
        let shared = state.clone();
        thread::spawn(move || {
            for client in listener.incoming().map(Result::unwrap) {
                let state = shared.lock().unwrap();
                if state.stopped {
                    return;
                }
                let detour = state.detour.as_ref().filter(|_| state.has_cut);
                let server = TcpStream::connect(detour.unwrap_or(&state.server)).unwrap();
                [&client, &server].iter().for_each(|end| end.set_nodelay(true).unwrap());
                let shared = shared.clone();
                thread::spawn(move || serve(&client, &server, &shared));
            }
        });
        Self { address, state }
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
            copy(client, server, state);
            let _ = server.shutdown(Shutdown::Write);
        });
        copy(server, client, state);
        let _ = server.shutdown(Shutdown::Write);
        let _ = io::copy(&mut server, &mut io::sink());
        let _ = client.shutdown(Shutdown::Both);
    });
}

fn copy(mut from: &TcpStream, mut to: &TcpStream, state: &Mutex<State>) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        let mut state = state.lock().unwrap();
        let is_cut = state.until_cut == Some(0);
        state.until_cut = state.until_cut.and_then(|left| left.checked_sub(1));
        state.has_cut |= is_cut;
        drop(state);
        if is_cut || to.write_all(&buffer[..len]).is_err() {
            return;
        }
    }
}
