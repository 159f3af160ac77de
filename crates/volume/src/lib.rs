//! A POSIX file system in an eeva table.
//!
//! A *volume* is one sparse table. It holds a header, *records* that describe the inodes, the
//! directory entries and the extents, and the files' pages. A [`Volume`] keeps all records in
//! memory and answers file system calls, and a [`Mount`] passes the kernel's calls to it.
//!
//! # Consistency
//!
//! 1. A call changes the records and the set of *dirty* pages in one step, under one lock.
//! 2. A commit is synced and has all that is dirty, and only one is in flight. So every stored state
//!    is the result of a prefix of the calls, and needs no journal and no repair.
//! 3. A page stays dirty until a commit that has it is acknowledged. After any failure the next commit
//!    has it again, so it does not matter whether the failed commit was applied.
//! 4. Every commit rewrites the header, on condition of its last version. A new mount first writes its
//!    own id there, so no earlier mount can commit again.
//! 5. A mount that finds another id, or an older header than it was acknowledged, fails every call.

#![forbid(unsafe_code)]

mod error;
mod format;
mod fuse;
mod storage;
mod tree;
mod volume;

pub use error::{Error, FileResult};
pub use format::{HEADER_PAGE, Inode, Kind, Totals, may_be_volume, totals_in};
pub use fuse::{Mount, MountOptions, MountPoint};
pub use rustix::io::Errno;
pub use storage::lock_out_mounts;
pub use tree::{AttributeChanges, Attributes, DirectoryEntry, NewInode, ROOT, RenameMode, Seek};
pub use volume::{Options, Space, Volume};
