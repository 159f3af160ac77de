//! The files of an eeva store.
//!
//! A [`Disk`] is one directory. [`OsDisk`] is a real one, driven by io_uring or by `pread` and
//! `pwrite`; [`SimDisk`] is a simulated one that loses power on demand. Backends may transfer less
//! than was asked, and [`File`] retries the rest. [`SlowDisk`] adds read latency to another disk.
//!
//! A transfer completes in full or returns an error. I/O bypasses the page cache where the file system
//! allows that, so buffers, offsets and lengths are multiples of [`ALIGNMENT`]. A background read
//! owns its buffers until the kernel is done with them.
//!
//! A write survives a power cut only with [`Persist::Now`] or after [`File::sync`], and a new name
//! only after [`Disk::sync_directory`]. Any other write may be lost or torn. After a process is
//! killed, the next one waits for its writes in flight before it opens a file.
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
mod disk;
mod file;
mod file_locks;
mod os;
mod pread;
mod sim;
mod slow;
#[cfg(test)]
mod tests;
mod uring;

pub use aligned::{ALIGNMENT, AlignedBuf};
pub use backend::{Persist, ReadJob, ReadTargets, Write};
pub use disk::Disk;
pub use file::File;
pub use os::{IoMode, OsDisk};
pub use sim::{Faults, Lie, SimDisk};
pub use slow::SlowDisk;
pub use uring::ReadDriver;
