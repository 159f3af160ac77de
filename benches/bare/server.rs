//! A read is one byte, and its reply a random page. A commit is a page, and its reply one byte.

#![allow(unsafe_code)]

use std::{
    fs::File,
    io::{self, ErrorKind, IoSlice, Read, Write},
    net::{TcpListener, TcpStream},
    os::{
        fd::{AsRawFd, BorrowedFd},
        unix::fs::OpenOptionsExt,
    },
};

use io_uring::{IoUring, opcode, types::Fd};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use rustix::{
    buffer::spare_capacity,
    event::epoll,
    io::{Errno, retry_on_intr},
    net::{RecvFlags, recv},
};

use crate::{COMMITTERS, PAGE_BYTES, Page, Work, frames};

/// The sizes of eeva's pool and table in `peers.py`.
const HIT_FRAMES: usize = 32_768;
const MISS_FRAMES: usize = 8192;
const FILE_PAGES: u64 = 131_072;
const LOG_BYTES: u64 = 512 << 20;
const REQUESTS_AT_ONCE: usize = 32;

/// Serves one load, and ends when its client leaves.
pub fn serve(work: Work, listener: &TcpListener, path: &str) -> io::Result<()> {
    let open = || File::options().read(true).write(true).custom_flags(libc::O_DIRECT).open(path);
    let outcome = match work {
        Work::Hit => serve_hits(frames(HIT_FRAMES)?, listener),
        Work::Miss => serve_misses(frames(MISS_FRAMES)?, listener, &open()?),
        Work::Commit => serve_commits(frames(2 * COMMITTERS)?, listener, &open()?),
    };
    outcome.or_else(|error| match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => Ok(()),
        _ => Err(error),
    })
}

fn accept(listener: &TcpListener) -> io::Result<TcpStream> {
    let (stream, _) = listener.accept()?;
    stream.set_nodelay(true).map(|()| stream)
}

fn count_requests(stream: &TcpStream, flags: RecvFlags) -> io::Result<usize> {
    match recv(stream, &mut [0; REQUESTS_AT_ONCE], flags) {
        Ok((0, _)) => Err(ErrorKind::UnexpectedEof.into()),
        Ok((count, _)) => Ok(count),
        Err(Errno::AGAIN) => Ok(0),
        Err(error) => Err(error.into()),
    }
}

fn send(mut stream: &TcpStream, mut pages: &mut [IoSlice<'_>]) -> io::Result<()> {
    while !pages.is_empty() {
        let written = stream.write_vectored(pages)?;
        IoSlice::advance_slices(&mut pages, written);
    }
    Ok(())
}

fn require_transfer(code: i32, bytes: usize) -> io::Result<()> {
    match usize::try_from(code) {
        Ok(transferred) if transferred == bytes => Ok(()),
        Ok(_) => Err(io::Error::other("the file is too short")),
        Err(_) => Err(io::Error::from_raw_os_error(-code)),
    }
}

fn serve_hits(frames: &[Page], listener: &TcpListener) -> io::Result<()> {
    let stream = accept(listener)?;
    let mut rng = SmallRng::seed_from_u64(0);
    let mut pages = Vec::new();
    loop {
        let requests = 0..count_requests(&stream, RecvFlags::empty())?;
        pages.clear();
        pages.extend(requests.map(|_| IoSlice::new(&frames[rng.random_range(0..frames.len())])));
        send(&stream, &mut pages)?;
    }
}

fn serve_misses(frames: &mut [Page], listener: &TcpListener, file: &File) -> io::Result<()> {
    let stream = accept(listener)?;
    let mut rng = SmallRng::seed_from_u64(0);
    let mut ring: IoUring =
        IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(256)?;
    let mut next_frames = (0..frames.len()).cycle();
    let mut in_flight = 0;
    loop {
        let flags = if in_flight > 0 { RecvFlags::DONTWAIT } else { RecvFlags::empty() };
        for frame in next_frames.by_ref().take(count_requests(&stream, flags)?) {
            let buffer = frames[frame].as_mut_ptr();
            let read = opcode::Read::new(Fd(file.as_raw_fd()), buffer, PAGE_BYTES as u32)
                .offset(rng.random_range(0..FILE_PAGES) * PAGE_BYTES as u64);
            // SAFETY: the frames are never freed, and far more of them are used in turn than the
            // ring has reads in flight.
            let pushed = unsafe { ring.submission().push(&read.build().user_data(frame as u64)) };
            pushed.map_err(io::Error::other)?;
            in_flight += 1;
        }
        ring.submit_and_wait(1)?;
        let mut pages = Vec::with_capacity(in_flight);
        for completion in ring.completion() {
            require_transfer(completion.result(), PAGE_BYTES)?;
            pages.push(IoSlice::new(&frames[completion.user_data() as usize]));
        }
        in_flight -= pages.len();
        send(&stream, &mut pages)?;
    }
}

/// The commits of one write to the log.
struct Group<'a> {
    pages: &'a mut [Page],
    clients: Vec<&'a TcpStream>,
}

/// Group commit, with one sync in flight.
fn serve_commits(frames: &mut [Page], listener: &TcpListener, log: &File) -> io::Result<()> {
    let streams: Vec<_> = (0..COMMITTERS).map(|_| accept(listener)).collect::<Result<_, _>>()?;
    let poller = epoll::create(epoll::CreateFlags::empty())?;
    let mut ring = IoUring::new(8)?;
    let descriptors = streams.iter().map(AsRawFd::as_raw_fd).chain([ring.as_raw_fd()]);
    for (index, descriptor) in (0..).zip(descriptors) {
        // SAFETY: the streams and the ring are open until this function returns.
        let source = unsafe { BorrowedFd::borrow_raw(descriptor) };
        epoll::add(&poller, source, epoll::EventData::new_u64(index), epoll::EventFlags::IN)?;
    }
    let (first, second) = frames.split_at_mut(COMMITTERS);
    let [mut open, mut syncing] = [first, second].map(|pages| Group { pages, clients: Vec::new() });
    let mut events = Vec::with_capacity(COMMITTERS + 1);
    let mut offset = 0;
    loop {
        events.clear();
        retry_on_intr(|| epoll::wait(&poller, spare_capacity(&mut events), None))?;
        for mut stream in events.iter().filter_map(|event| streams.get(event.data.u64() as usize)) {
            stream.read_exact(&mut open.pages[open.clients.len()])?;
            open.clients.push(stream);
        }
        if let Some(completion) = ring.completion().next() {
            require_transfer(completion.result(), syncing.clients.len() * PAGE_BYTES)?;
            syncing.clients.drain(..).try_for_each(|mut stream| stream.write_all(b"k"))?;
        }
        if syncing.clients.is_empty() && !open.clients.is_empty() {
            std::mem::swap(&mut open, &mut syncing);
            let bytes = syncing.pages.as_ptr().cast();
            let len = syncing.clients.len() * PAGE_BYTES;
            let write = opcode::Write::new(Fd(log.as_raw_fd()), bytes, len as u32)
                .offset(offset)
                .rw_flags(libc::RWF_DSYNC);
            // SAFETY: the frames are never freed, and these are not written until the completion.
            unsafe { ring.submission().push(&write.build()) }.map_err(io::Error::other)?;
            ring.submit()?;
            offset = (offset + len as u64) % LOG_BYTES;
        }
    }
}
