//! Gets, started reads, and scans with their pacing.

mod batch;
mod changes;
mod failures;
mod own_snapshot;
mod pace;
mod page;
mod preload;
mod reader;
mod scan;
mod source;
mod started_read;
mod subscription;

pub use batch::ReadBatch;
pub use changes::Changes;
pub(crate) use failures::ReadFailures;
pub use page::{Access, Page, PageRef};
pub(crate) use preload::Room;
pub use reader::Reader;
pub use scan::{Scan, ScanOptions};
pub(crate) use source::Shelf;
pub use started_read::{ArrivedRead, StartedRead};
pub use subscription::Subscription;
