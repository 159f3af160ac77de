//! The files of an eeva store.
//!
//! A [`Disk`] is one directory. [`OsDisk`] is a real one, driven by io_uring or by `pread` and
//! `pwrite`; [`SimDisk`] is a simulated one that loses power on demand. Backends may transfer less
//! than was asked. [`File`] resubmits the rest, in one place for all of them.
//!
//! ```
//! use eeva_disk::{ALIGNMENT, AlignedBuf, Disk, Persist, SimDisk};
//!
//! let disk = SimDisk::new(1);
//! let mut block = AlignedBuf::zeroed(ALIGNMENT);
//! block.fill(7);
//! disk.create("file")?.write(0, &block, Persist::Now)?;
//! disk.sync_directory()?;
//!
//! block.fill(0);
//! disk.after_power_loss().open("file")?.read(0, &mut block)?;
//! assert_eq!(block[0], 7);
//! # Ok::<(), std::io::Error>(())
//! ```

mod aligned;
mod backend;
mod file;
mod file_locks;
mod os;
mod pread;
mod sim;
mod slow;
mod uring;

pub use aligned::{ALIGNMENT, AlignedBuf};
pub use backend::{Disk, Persist, ReadJob, ReadTargets, Write};
pub use file::File;
pub use os::{IoMode, OsDisk};
pub use sim::{Faults, Lie, SimDisk};
pub use slow::SlowDisk;
pub use uring::ReadDriver;
