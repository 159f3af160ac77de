//! Unix sockets, whose files outlive a server that is killed.

use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;

use crate::{Error, limits::ACCEPT_BACKLOG};

/// The path in `unix:PATH` or `unix://PATH`, which are gRPC's two spellings.
pub(super) fn path_of(address: &str) -> Result<Option<PathBuf>, Error> {
    let Some(path) = address.strip_prefix("unix:") else { return Ok(None) };
    match eeva_input::parse_path(path.strip_prefix("//").unwrap_or(path)) {
        Ok(path) => Ok(Some(path)),
        Err(error) => Err(Error::Config(format!("cannot listen on {address}: {error}"))),
    }
}

/// Removes the socket's file when dropped.
pub(crate) struct UnixPort {
    pub(super) listener: UnixListener,
    pub(super) path: PathBuf,
    inode: u64,
}

impl UnixPort {
    /// Blocks.
    pub(super) fn bind(path: PathBuf, mode: u32) -> io::Result<Self> {
        let address = match SockAddr::unix(&path) {
            Ok(address) if address.as_pathname().is_some() => address,
            _ => return Err(io::Error::other("a socket's path has 1 to 107 bytes")),
        };
        remove_if_stale(&path, &address)?;
        let socket = new_socket()?;
        socket.bind(&address)?;
        // Nobody can connect before `listen`, so the mode that the umask gave is never in force.
        fs::set_permissions(&path, Permissions::from_mode(mode))?;
        socket.listen(ACCEPT_BACKLOG as i32)?;
        let inode = fs::symlink_metadata(&path)?.ino();
        Ok(Self { listener: UnixListener::from_std(socket.into())?, path, inode })
    }
}

impl Drop for UnixPort {
    fn drop(&mut self) {
        // Another server may have replaced the file with its own socket.
        if fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn remove_if_stale(path: &Path, address: &SockAddr) -> io::Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else { return Ok(()) };
    if !found.file_type().is_socket() {
        return Err(io::Error::other("that is not a socket; move it, or choose another path"));
    }
    match new_socket()?.connect(address) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
        _ => Err(io::Error::new(
            io::ErrorKind::AddrInUse,
            "a server is listening there; stop it, or choose another path",
        )),
    }
}

fn new_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}
