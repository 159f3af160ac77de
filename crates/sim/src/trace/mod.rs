//! A sequence of page accesses, held in four bytes each.
//!
//! Reading a trace detects its compression and encoding (`input`), then the layout of a text file from
//! its first lines (`detect`, `header`), and then parses each row (`text`, `layout`, `fields`).
//! A malformed or ambiguous row fails the whole read, with its line number. Skipped titles and
//! comments, and ignored columns, are listed in the [`ReadReport`].

mod columns;
mod detect;
mod fields;
mod header;
mod input;
mod layout;
mod lines;
mod names;
mod options;
mod oracle;
mod text;

use std::io;

pub use columns::Columns;
use eeva_policy::{Op, PageId, Request};
use foldhash::HashMap;
pub use options::{Format, ReadOptions, ReadReport};

const OP_BITS: u32 = 2;
const MAX_PAGES: usize = 1 << (u32::BITS - OP_BITS);
const MAX_REQUESTS: usize = u32::MAX as usize;

/// Why a trace could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    /// Reading or decompressing failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// A line of text is malformed or ambiguous.
    #[error("line {0}: {1}")]
    Line(u64, String),
    /// A binary record is malformed.
    #[error("record {0}: {1}")]
    Record(u64, String),
    /// The input is neither text nor oracleGeneral records.
    #[error("this is not text, oracleGeneral, gzip or zstd; save or unpack it as CSV")]
    UnknownBinary,
    /// There is nothing to simulate.
    #[error("it holds no requests")]
    Empty,
}

/// One request: an index into the trace's pages, and the kind of access.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Access(u32);

impl Access {
    fn new(page_index: u32, op: Op) -> Self {
        let code = match op {
            Op::Get => 0,
            Op::Scan => 1,
            Op::Write => 2,
        };
        Self(page_index << OP_BITS | code)
    }

    pub(crate) fn page_index(self) -> usize {
        (self.0 >> OP_BITS) as usize
    }

    pub(crate) fn op(self) -> Op {
        match self.0 % (1 << OP_BITS) {
            0 => Op::Get,
            1 => Op::Scan,
            _ => Op::Write,
        }
    }
}

/// A workload to replay. It has at least one request.
#[derive(Debug, PartialEq)]
pub struct Trace {
    pub(crate) accesses: Vec<Access>,
    /// Each distinct page, in the order of first use.
    pub(crate) pages: Vec<PageId>,
    /// The distinct pages of each table, by table id.
    pub(crate) table_pages: Vec<u64>,
}

impl Trace {
    pub(crate) fn request(&self, access: Access) -> Request {
        let page = self.pages[access.page_index()];
        Request::new(page, access.op(), self.table_pages[page.table.0 as usize])
    }

    /// How many requests there are.
    pub fn requests(&self) -> usize {
        self.accesses.len()
    }

    /// How many different pages are requested.
    pub fn distinct_pages(&self) -> usize {
        self.pages.len()
    }

    /// The frames that hold `percent` of the distinct pages: rounded down, but at least one.
    pub fn frames_for(&self, percent: f64) -> usize {
        ((self.distinct_pages() as f64 * percent / 100.0) as usize).max(1)
    }
}

/// Collects requests. Table ids must be small, since they index an array.
#[derive(Default)]
pub(crate) struct TraceBuilder {
    accesses: Vec<Access>,
    pages: Vec<PageId>,
    indexes: HashMap<PageId, u32>,
}

impl TraceBuilder {
    pub(crate) fn push(&mut self, op: Op, page: PageId) -> Result<(), String> {
        if self.accesses.len() == MAX_REQUESTS || self.pages.len() == MAX_PAGES {
            return Err(format!("a trace may have {MAX_REQUESTS} requests to {MAX_PAGES} pages"));
        }
        let index = *self.indexes.entry(page).or_insert_with(|| {
            self.pages.push(page);
            self.pages.len() as u32 - 1
        });
        self.accesses.push(Access::new(index, op));
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<Trace, TraceError> {
        let last_table = self.pages.iter().map(|page| page.table).max().ok_or(TraceError::Empty)?;
        let mut table_pages = vec![0; last_table.0 as usize + 1];
        for page in &self.pages {
            table_pages[page.table.0 as usize] += 1;
        }
        Ok(Trace { accesses: self.accesses, pages: self.pages, table_pages })
    }
}
