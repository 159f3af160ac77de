//! Mounting a volume with FUSE.
//!
//! Only the kernel that has mounted a volume changes it, so the kernel may cache names, attributes and
//! data for as long as it likes. It also checks permissions and keeps the locks.

mod convert;
mod filesystem;
mod mount;
mod mount_point;
mod write_backs;

pub use mount::{Mount, MountOptions};
pub use mount_point::MountPoint;
