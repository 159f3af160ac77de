//! The stored format. `docs/internals.md` lists the fields.
//!
//! An *address* is a page number in the volume's table, and a *page* is a page number in a file.

mod header;
mod layout;
mod record;

pub(crate) use header::Header;
pub use header::{Totals, totals_in};
pub(crate) use layout::{DATA_ADDRESSES, MAX_FILE_PAGES, RECORD_ADDRESSES, segment_of};
pub use layout::{HEADER_PAGE, may_be_volume};
pub(crate) use record::{Entry, Extent, MAX_NAME_BYTES, MAX_RECORD_BYTES, Record, is_valid_name};
pub use record::{Inode, Kind};
