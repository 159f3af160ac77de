//! The records of a volume in memory, and the rules of POSIX for changing them.
//!
//! Nothing here does I/O or checks permissions, which the kernel does. A call that fails has changed
//! nothing. Link counts, parents and page counts are not stored, but derived from the records.

mod directory;
mod extents;
mod inodes;
mod load;
mod names;
mod records;

pub use directory::DirectoryEntry;
pub use extents::Seek;
pub(crate) use inodes::Tree;
pub use inodes::{AttributeChanges, Attributes, NewInode, ROOT};
pub use names::RenameMode;
pub(crate) use records::Records;
