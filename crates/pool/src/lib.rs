//! A partitioned buffer pool with free-list workers, as in openGauss.
//!
//! The pool caches *images*: immutable versions of pages, each with a slot of its own in the data
//! file. It does no I/O. A miss hands the caller a [`Load`] to fill, and dirty images go to a
//! [`Backing`].
//!
//! The page table maps each image to its frame. The frames are split into partitions, each with an
//! eviction policy and a worker thread. Requests queue events for the policy. The worker writes the
//! policy's dirty victims back and keeps a free list filled, so that a miss seldom waits.
//!
//! An image's bytes never change, and stay in memory while a [`Pin`] exists. A dirty image is written
//! before its frame is reused, unless it was discarded. Debug builds assert the rules for pins and
//! locks that `docs/internals.md` numbers, as far as the pool can see them.
//!
//! A crash loses the dirty images, so the caller logs them first. If a worker's write fails or a worker
//! panics, the pool stops: resident images stay readable, and waits for a frame end with [`Stopped`].
//!
//! ```
//! use eeva_policy::{Op, PageId, PolicyKind, Request, Settings};
//! use eeva_pool::{Backing, Config, ImageId, Pool, Slot, Stopped, Version};
//!
//! struct ReadOnly;
//! impl Backing for ReadOnly {
//!     fn write(&self, _: &[(Slot, &[u8])]) -> Result<(), Stopped> {
//!         Err(Stopped)
//!     }
//!     fn worker_panicked(&self) {}
//! }
//!
//! let config = Config { page_size: 4096, frames: 64, partitions: 2 };
//! let policy = |frames| PolicyKind::default().build(frames, &Settings::default());
//! let (pool, _workers) = Pool::start(config, policy, Box::new(ReadOnly))?;
//!
//! let (page, image) = (PageId::default(), ImageId { slot: Slot(0), version: Version(1) });
//! let frame = pool.try_frame_for_read(page).expect("the pool is empty");
//! let (pin, load) = pool.pin_or_load(image, Request::new(page, Op::Get, 1), frame);
//! let mut load = load.expect("nobody else is loading it");
//! load.buffer().fill(7);
//! load.finish(Ok(()));
//! assert_eq!(pin.bytes(), Some(&[7; 4096][..]));
//! # Ok::<(), std::io::Error>(())
//! ```

mod access;
mod allocate;
mod evictor;
mod frame;
mod frame_set;
mod image;
#[cfg(test)]
mod interleavings;
mod memory;
mod partition;
mod pin;
mod pool;
mod stats;
mod sync;
mod warm;
mod worker;

pub use allocate::FreeFrame;
pub use eeva_types::Version;
pub use image::{ImageId, LoadError, Slot};
pub use pin::{Load, Pin};
pub use pool::{Backing, Config, Pool, Stopped};
pub use stats::{Occupancy, PartitionStats, TableOccupancy};
pub use worker::Workers;
