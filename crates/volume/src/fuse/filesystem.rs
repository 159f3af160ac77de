//! Answering the kernel's requests.
//!
//! A volume keeps nothing for an open file. Answering `open` with `ENOSYS` tells the kernel so, which
//! then opens and closes files by itself, and keeps their cached pages.

use std::{
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::Arc,
    task::{Context, Waker},
    time::Duration,
};

use fuser::*;
use tokio::runtime::Handle;

use super::{
    convert::{self, NO_FILE, errno, file_attr},
    write_backs::WriteBacks,
};
use crate::{Attributes, Errno, FileResult, RenameMode, Seek, Volume, format::MAX_NAME_BYTES};

const CACHE_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
const MAX_WRITE_BYTES: u32 = 1 << 20;
/// How many reads ahead and write-backs the kernel may have in flight.
const MAX_BACKGROUND_REQUESTS: u16 = 64;
/// An inode's number is reused only by a later mount.
const GENERATION: Generation = Generation(0);
/// `df -i` needs a figure, though only memory limits the number of files.
const FREE_INODES: u64 = 1 << 30;

pub(super) struct VolumeFilesystem {
    pub volume: Arc<Volume>,
    pub runtime: Handle,
    pub write_backs: Arc<WriteBacks>,
}

impl VolumeFilesystem {
    /// Begins a call on the session's thread, and moves it to the runtime only if it has to wait. That
    /// keeps the calls in order, and saves most of them a switch of threads.
    fn run<F: Future<Output = ()> + Send + 'static>(&self, call: impl FnOnce(Arc<Volume>) -> F) {
        let _entered = self.runtime.enter();
        let mut call = Box::pin(call(self.volume.clone()));
        if call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.runtime.spawn(call);
        }
    }

    fn sync(&self, reply: ReplyEmpty) {
        self.run(|volume| async move { reply_empty(reply, volume.sync().await) });
    }

    fn create_inode(&self, parent: INodeNo, name: &OsStr, new: crate::NewInode, reply: ReplyEntry) {
        let name = name.to_owned();
        self.run(|volume| async move {
            reply_entry(reply, volume.create(parent.0, name.as_bytes(), new).await, &volume);
        });
    }
}

fn reply_empty(reply: ReplyEmpty, outcome: FileResult<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_entry(reply: ReplyEntry, outcome: FileResult<Attributes>, volume: &Volume) {
    match outcome {
        Ok(found) => {
            reply.entry(&CACHE_TIMEOUT, &file_attr(&found, volume.page_size()), GENERATION)
        }
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_attr(reply: ReplyAttr, outcome: FileResult<Attributes>, volume: &Volume) {
    match outcome {
        Ok(found) => reply.attr(&CACHE_TIMEOUT, &file_attr(&found, volume.page_size())),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_data(reply: ReplyData, outcome: FileResult<Vec<u8>>) {
    match outcome {
        Ok(data) => reply.data(&data),
        Err(error) => reply.error(errno(error)),
    }
}

impl Filesystem for VolumeFilesystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HAS_SYNCFS;
        // An older kernel works without any of these.
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.volume.look_up(parent.0, name.as_bytes()).transpose() {
            Some(outcome) => reply_entry(reply, outcome, &self.volume),
            None => reply.entry(&CACHE_TIMEOUT, &NO_FILE, GENERATION),
        }
    }

    fn forget(&self, _: &Request, inode: INodeNo, references: u64) {
        self.run(|volume| async move { volume.forget(inode.0, references).await });
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply_attr(reply, self.volume.attributes(inode.0), &self.volume);
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        changes: SetAttr,
        _: Option<FileHandle>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let changes = convert::attribute_changes(changes);
        self.run(|volume| async move {
            reply_attr(reply, volume.set_attributes(inode.0, changes).await, &volume);
        });
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        self.run(
            |volume| async move { reply_data(reply, volume.read(inode.0, 0, usize::MAX).await) },
        );
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        file_type: FileType,
        mode: Mode,
        _umask: Mode,
        device: u32,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        self.create_inode(parent, name, convert::new_inode(file_type, mode, owner, device), reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        _umask: Mode,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let new = convert::new_inode(FileType::Directory, mode, owner, 0);
        self.create_inode(parent, name, new, reply);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let name = name.as_bytes().to_vec();
        let target = target.as_os_str().as_bytes().to_vec();
        self.run(|volume| async move {
            let created =
                volume.create_symbolic_link(parent.0, &name, &target, (owner.uid, owner.gid));
            reply_entry(reply, created.await, &volume);
        });
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        self.run(|volume| async move {
            reply_entry(reply, volume.link(inode.0, parent.0, name.as_bytes()).await, &volume);
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.run(|volume| async move {
            reply_empty(reply, volume.unlink(parent.0, name.as_bytes()).await);
        });
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.run(|volume| async move {
            reply_empty(reply, volume.remove_directory(parent.0, name.as_bytes()).await);
        });
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            _ if flags.is_empty() => RenameMode::Replace,
            RenameFlags::RENAME_NOREPLACE => RenameMode::NoReplace,
            RenameFlags::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(errno(Errno::INVAL)),
        };
        let name = name.as_bytes().to_vec();
        let new_name = new_name.as_bytes().to_vec();
        self.run(|volume| async move {
            reply_empty(
                reply,
                volume.rename((parent.0, &name), (new_parent.0, &new_name), mode).await,
            );
        });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(errno(Errno::NOSYS));
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.run(|volume| async move {
            reply_data(reply, volume.read(inode.0, offset, length as usize).await);
        });
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let data = data.to_vec();
        let is_write_back = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        if is_write_back {
            self.write_backs.note_write();
        }
        self.run(|volume| async move {
            let outcome = if is_write_back {
                volume.write_back(inode.0, offset, &data).await
            } else {
                volume.write(inode.0, offset, &data).await
            };
            match outcome {
                Ok(()) => reply.written(data.len() as u32),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        flags: FallocateFlags,
        reply: ReplyEmpty,
    ) {
        let keeps_size = flags.contains(FallocateFlags::FALLOC_FL_KEEP_SIZE);
        let zeroes = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_ZERO_RANGE;
        self.run(|volume| async move {
            let outcome = if flags.intersects(zeroes) {
                volume.zero(inode.0, offset, length, keeps_size).await
            } else {
                volume.allocate(inode.0, offset, length, keeps_size).await
            };
            reply_empty(reply, outcome);
        });
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        whence: Whence,
        reply: ReplyLseek,
    ) {
        let seek = if whence == Whence::Data { Seek::Data } else { Seek::Hole };
        match self.volume.seek(inode.0, offset, seek) {
            Ok(found) => reply.offset(found),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.volume.list(inode.0, offset, |entry| {
            let name = OsStr::from_bytes(entry.name);
            let file_type = convert::file_type(entry.kind);
            let is_full = reply.add(INodeNo(entry.inode), entry.next_offset, file_type, name);
            !is_full
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.write_backs.note_syncfs();
        self.sync(reply);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.run(|volume| async move {
            let space = match volume.space().await {
                Ok(space) => space,
                Err(error) => return reply.error(errno(error)),
            };
            let block = volume.page_size() as u32;
            let free = space.free_bytes / u64::from(block);
            let total = space.used_bytes / u64::from(block) + free;
            let inodes = space.files + FREE_INODES;
            reply.statfs(
                total,
                free,
                free,
                inodes,
                FREE_INODES,
                block,
                MAX_NAME_BYTES as u32,
                block,
            );
        });
    }
}
