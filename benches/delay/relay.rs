//! A loopback relay that adds a fixed time to each round trip, however many are under way.
//!
//! `delay 127.0.0.1:7411 1ms` prints its own address, and ends when its input does.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};

const CHUNK_BYTES: usize = 256 << 10;
const MAX_QUEUED_CHUNKS: usize = 1024;

fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let mut argument = || arguments.next().context("usage: delay SERVER TIME");
    let (server, delay): (SocketAddr, _) =
        (argument()?.parse()?, eeva_input::parse_duration(&argument()?)?);
    ensure!(server.ip().is_loopback(), "{server} is not a loopback address");
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("{}", listener.local_addr()?);
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            thread::spawn(move || relay(&client, server, delay));
        }
    });
    io::copy(&mut io::stdin(), &mut io::sink())?;
    Ok(())
}

fn relay(client: &TcpStream, server: SocketAddr, delay: Duration) -> io::Result<()> {
    let server = &TcpStream::connect(server)?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let (queue, due) = mpsc::sync_channel::<(Instant, Vec<u8>)>(MAX_QUEUED_CHUNKS);
    thread::scope(|scope| {
        scope.spawn(move || {
            let _ = forward(server, |chunk| { client }.write_all(chunk));
            client.shutdown(Shutdown::Both)
        });
        scope.spawn(move || {
            let _ = due.into_iter().try_for_each(|(at, chunk)| {
                thread::sleep(at.saturating_duration_since(Instant::now()));
                { server }.write_all(&chunk)
            });
            server.shutdown(Shutdown::Write)
        });
        forward(client, move |chunk| {
            queue.send((Instant::now() + delay, chunk.to_vec())).map_err(io::Error::other)
        })
    })
}

fn forward(mut from: &TcpStream, mut to: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK_BYTES];
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(()),
            len => to(&buffer[..len])?,
        }
    }
}
