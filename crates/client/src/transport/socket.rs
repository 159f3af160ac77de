//! A socket that is reported to the hooks while it is open.

use std::{
    io,
    ops::{Deref, DerefMut},
    os::fd::{AsRawFd, RawFd},
    pin::Pin,
};

use tokio::net::{TcpStream, UnixStream};
use tokio_util::either::Either;

use crate::{Hooks, address::Address};

pub(super) struct Socket {
    stream: Either<TcpStream, UnixStream>,
    descriptor: RawFd,
    hooks: &'static dyn Hooks,
}

impl Socket {
    /// Pinned, because tokio implements its I/O traits for a pinned pointer to a stream.
    pub async fn connect(address: &Address, hooks: &'static dyn Hooks) -> io::Result<Pin<Self>> {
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
        Ok(Pin::new(Self { stream, descriptor, hooks }))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.hooks.socket_closing(self.descriptor);
    }
}

impl Deref for Socket {
    type Target = Either<TcpStream, UnixStream>;

    fn deref(&self) -> &Self::Target {
        &self.stream
    }
}

impl DerefMut for Socket {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.stream
    }
}
