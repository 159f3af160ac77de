//! A socket that is reported to the hooks while it is open, and counts the bytes that it receives.

use std::{
    io::{self, IoSlice},
    os::fd::{AsRawFd, RawFd},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, UnixStream},
};
use tokio_util::either::Either;

use crate::{Hooks, address::Address};

pub(super) struct Socket {
    stream: Either<TcpStream, UnixStream>,
    descriptor: RawFd,
    hooks: &'static dyn Hooks,
    pub received_bytes: Arc<AtomicUsize>,
}

impl Socket {
    pub async fn connect(address: &Address, hooks: &'static dyn Hooks) -> io::Result<Self> {
        let (descriptor, stream) = match address {
            Address::Tcp(host) => {
                let stream = TcpStream::connect((host.bare_name(), host.port)).await?;
                stream.set_nodelay(true)?;
                (stream.as_raw_fd(), Either::Left(stream))
            }
            Address::Unix(path) => {
                let stream = UnixStream::connect(path).await?;
                (stream.as_raw_fd(), Either::Right(stream))
            }
        };
        hooks.socket_opened(descriptor);
        Ok(Self { stream, descriptor, hooks, received_bytes: Arc::default() })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.hooks.socket_closing(self.descriptor);
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        self.received_bytes.fetch_add(buffer.filled().len() - before, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, data)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
