//! The read path: gets, scans, and what has changed since a version.
//!
//! A read looks its pages up in one state's page map, and then finds each image in one of three places:
//!
//! - **In the pool:** the image is pinned and copied. This takes no store-wide lock.
//! - **On the local disk:** the read opens a view, which keeps the image's slot from being reused, takes
//!   a frame and *loads* the image. The checksum is verified before any reader sees the bytes.
//! - **Only in the remote:** the read *fetches* the image while it holds no frame, and then copies the
//!   fetched bytes into one.
//!
//! [`ReadBatch::start`] tells these cases apart without waiting. A read shows whole commits, and no
//! synced commit that a crash could lose. Reads write nothing that recovery needs.

mod batch;
mod context;
mod failures;
mod loading;
mod page;
mod preload;
mod prepared;
mod reader;
mod scan;
mod scan_throttle;
mod subscription;
mod table_reader;

pub use batch::{ReadBatch, StartedRead};
pub(crate) use context::ReadContext;
pub use loading::{LoadedRead, LoadingRead};
pub use page::{Page, PageRef};
pub(crate) use preload::FrameChoice;
pub use prepared::PreparedRead;
pub use reader::{Changes, Reader};
pub use scan::{Scan, ScanOptions};
pub use subscription::Subscription;
