//! A client that keeps a fixed number of requests in flight, and looks at no reply.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{SocketAddr, TcpStream},
    time::{Duration, Instant},
};

use rustix::{buffer::spare_capacity, event::epoll};

use crate::{COMMITTERS, PAGE_BYTES, Work, frames};

const HITS_IN_FLIGHT: usize = 128;
const MISSES_IN_FLIGHT: usize = 64;
const PAGES_AT_ONCE: usize = 32;
const WARM_UP: Duration = Duration::from_millis(300);

pub fn pages_per_second(work: Work, address: SocketAddr, duration: Duration) -> io::Result<f64> {
    match work {
        Work::Hit => read(address, HITS_IN_FLIGHT, duration),
        Work::Miss => read(address, MISSES_IN_FLIGHT, duration),
        Work::Commit => commit(address, duration),
    }
}

fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    stream.set_nodelay(true).map(|()| stream)
}

/// `step` returns how many pages it has finished.
fn measure(duration: Duration, mut step: impl FnMut() -> io::Result<usize>) -> io::Result<f64> {
    let mut rate_over = |duration| {
        let started = Instant::now();
        let mut pages = 0;
        while started.elapsed() < duration {
            pages += step()?;
        }
        Ok(pages as f64 / started.elapsed().as_secs_f64())
    };
    rate_over(WARM_UP)?;
    eprintln!("measuring");
    rate_over(duration)
}

fn read(address: SocketAddr, in_flight: usize, duration: Duration) -> io::Result<f64> {
    let mut stream = connect(address)?;
    let mut unfinished = 0;
    let buffer = frames(PAGES_AT_ONCE)?.as_flattened_mut();
    stream.write_all(&buffer[..in_flight])?;
    measure(duration, || {
        let received = match stream.read(buffer)? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            bytes => unfinished + bytes,
        };
        unfinished = received % PAGE_BYTES;
        stream.write_all(&buffer[..received / PAGE_BYTES]).map(|()| received / PAGE_BYTES)
    })
}

fn commit(address: SocketAddr, duration: Duration) -> io::Result<f64> {
    let poller = epoll::create(epoll::CreateFlags::empty())?;
    let page = &frames(1)?[0];
    let mut streams = Vec::new();
    let mut events = Vec::with_capacity(COMMITTERS);
    for index in 0..COMMITTERS as u64 {
        let mut stream = connect(address)?;
        epoll::add(&poller, &stream, epoll::EventData::new_u64(index), epoll::EventFlags::IN)?;
        stream.write_all(page)?;
        streams.push(stream);
    }
    measure(duration, || {
        events.clear();
        epoll::wait(&poller, spare_capacity(&mut events), None)?;
        for event in &events {
            let stream = &mut streams[event.data.u64() as usize];
            stream.read_exact(&mut [0])?;
            stream.write_all(page)?;
        }
        Ok(events.len())
    })
}
