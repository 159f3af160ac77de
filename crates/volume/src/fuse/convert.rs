//! Converting between the types of `fuser` and those of a volume.

use std::time::SystemTime;

use fuser::{FileAttr, FileType, INodeNo, Mode, Owner, SetAttr, TimeOrNow};

use crate::{AttributeChanges, Attributes, Errno, Kind, NewInode};

/// The unit of `st_blocks`.
const BLOCK_BYTES: u64 = 512;

pub(super) fn errno(errno: Errno) -> fuser::Errno {
    fuser::Errno::from_i32(errno.raw_os_error())
}

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Fifo => FileType::NamedPipe,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::Directory => FileType::Directory,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::File => FileType::RegularFile,
        Kind::SymbolicLink => FileType::Symlink,
        Kind::Socket => FileType::Socket,
    }
}

pub(super) fn new_inode(file_type: FileType, mode: Mode, owner: Owner, device: u32) -> NewInode {
    let kind = match file_type {
        FileType::NamedPipe => Kind::Fifo,
        FileType::CharDevice => Kind::CharacterDevice,
        FileType::Directory => Kind::Directory,
        FileType::BlockDevice => Kind::BlockDevice,
        FileType::RegularFile => Kind::File,
        FileType::Symlink => Kind::SymbolicLink,
        FileType::Socket => Kind::Socket,
    };
    NewInode { kind, permissions: mode.bits(), uid: owner.uid, gid: owner.gid, device }
}

pub(super) fn file_attr(attributes: &Attributes, page_size: usize) -> FileAttr {
    let inode = &attributes.inode;
    FileAttr {
        ino: INodeNo(inode.number),
        size: inode.size,
        blocks: attributes.allocated_bytes / BLOCK_BYTES,
        atime: inode.accessed,
        mtime: inode.modified,
        ctime: inode.changed,
        kind: file_type(inode.kind),
        perm: inode.permissions,
        nlink: attributes.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: page_size as u32,
        ..NO_FILE
    }
}

/// As the reply to a lookup, inode 0 lets the kernel cache that the name does not exist.
pub(super) const NO_FILE: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: SystemTime::UNIX_EPOCH,
    mtime: SystemTime::UNIX_EPOCH,
    ctime: SystemTime::UNIX_EPOCH,
    crtime: SystemTime::UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

pub(super) fn attribute_changes(changes: SetAttr) -> AttributeChanges {
    let now = SystemTime::now();
    let time = |time| match time {
        TimeOrNow::SpecificTime(time) => time,
        TimeOrNow::Now => now,
    };
    AttributeChanges {
        permissions: changes.mode.map(|mode| mode.bits()),
        uid: changes.uid,
        gid: changes.gid,
        size: changes.size,
        accessed: changes.atime.map(time),
        modified: changes.mtime.map(time),
    }
}
