//! The nodes of a page map, which is a path-compressed trie: levels with only one child are skipped.

use std::sync::Arc;

use eeva_pool::{ImageId, Slot};

use crate::{Version, types::PageKey};

const LEAF_BITS: u8 = 6;
pub(crate) const LEAF_PAGES: usize = 1 << LEAF_BITS;
/// Small, since every commit copies a branch at each level.
const BRANCH_BITS: u8 = 4;
pub(super) const CHILDREN: usize = 1 << BRANCH_BITS;
const MAX_SPAN_BITS: u8 = 50;

/// Slots are below this.
pub(crate) const SLOT_LIMIT: u64 = (1 << 48) - 1;

/// One page in a page map. Packed into 18 bytes, so that a dense table costs about 20 a page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C, packed(2))]
pub(crate) struct Entry {
    /// 0 if the page was never written.
    version: Version,
    checksum: u32,
    slot_low: u32,
    slot_high: u16,
}

impl Entry {
    pub(crate) fn new(slot: Slot, version: Version, checksum: u32) -> Self {
        Self { version, checksum, slot_low: slot.0 as u32, slot_high: (slot.0 >> 32) as u16 }
    }

    pub(crate) fn slot(self) -> Slot {
        Slot(u64::from(self.slot_high) << 32 | u64::from(self.slot_low))
    }

    pub(crate) fn version(self) -> Version {
        self.version
    }

    /// The version that clients see. Sibling forks can have one version for different bytes, so a
    /// replacement counts as writing every page that it brings.
    pub(crate) fn page_version(self, replaced_at: Version) -> Version {
        if self.is_written() { self.version().max(replaced_at) } else { Version(0) }
    }

    pub(crate) fn checksum(self) -> u32 {
        self.checksum
    }

    pub(crate) fn key(self) -> PageKey {
        PageKey { slot: self.slot(), checksum: self.checksum }
    }

    pub(crate) fn is_written(self) -> bool {
        self.version() != Version(0)
    }

    pub(crate) fn image(self) -> Option<ImageId> {
        self.is_written().then_some(self.written_image())
    }

    /// For an entry that is known to be written.
    pub(super) fn written_image(self) -> ImageId {
        ImageId { slot: self.slot(), version: self.version }
    }
}

/// The 2^`bits` pages from `first`, which is a multiple of 2^`bits`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) first: u64,
    pub(crate) bits: u8,
}

impl Span {
    pub(crate) fn of_leaf(page: u64) -> Self {
        Self::around(page, LEAF_BITS)
    }

    fn around(page: u64, bits: u8) -> Self {
        Self { first: page >> bits << bits, bits }
    }

    pub(super) fn is_leaf(self) -> bool {
        self.bits == LEAF_BITS
    }

    pub(super) fn levels_of_branches(self) -> u64 {
        ((self.bits - LEAF_BITS) / BRANCH_BITS).into()
    }

    /// Whether a node can have this span.
    pub(super) fn is_valid(self) -> bool {
        (LEAF_BITS..=MAX_SPAN_BITS).contains(&self.bits)
            && (self.bits - LEAF_BITS).is_multiple_of(BRANCH_BITS)
            && self.first >> MAX_SPAN_BITS == 0
            && self == Self::around(self.first, self.bits)
    }

    pub(super) fn end(self) -> u64 {
        self.first + (1 << self.bits)
    }

    pub(super) fn contains(self, page: u64) -> bool {
        page >> self.bits == self.first >> self.bits
    }

    /// The least span that covers both.
    pub(super) fn join(mut self, other: Self) -> Self {
        while self.bits < other.bits || !self.contains(other.first) {
            self = Self::around(self.first, self.bits + BRANCH_BITS);
        }
        self
    }

    /// Which child of a branch with this span leads to `page`.
    pub(super) fn child_for(self, page: u64) -> usize {
        (page >> (self.bits - BRANCH_BITS)) as usize % CHILDREN
    }
}

/// A summary of all the pages below a node.
#[derive(Clone, Copy, Debug)]
pub(super) struct Summary {
    pub(super) span: Span,
    /// No entry is newer.
    pub(super) newest: Version,
    pub(super) written: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Leaf {
    pub(super) summary: Summary,
    pub(crate) entries: [Entry; LEAF_PAGES],
}

pub(super) type Children = [Option<Node>; CHILDREN];

#[derive(Clone, Debug)]
pub(super) struct Branch {
    pub(super) summary: Summary,
    pub(super) children: Children,
}

#[derive(Clone, Debug)]
pub(super) enum Node {
    Leaf(Arc<Leaf>),
    Branch(Arc<Branch>),
}

impl Leaf {
    pub(crate) fn new(first: u64, entries: [Entry; LEAF_PAGES]) -> Self {
        let newest = entries.iter().map(|entry| entry.version()).max().unwrap_or_default();
        let written = entries.iter().filter(|entry| entry.is_written()).count() as u64;
        let span = Span { first, bits: LEAF_BITS };
        Self { summary: Summary { span, newest, written }, entries }
    }

    pub(crate) fn first(&self) -> u64 {
        self.summary.span.first
    }
}

impl Branch {
    pub(super) fn new(span: Span, children: Children) -> Self {
        let summaries = || children.iter().flatten().map(Node::summary);
        let newest = summaries().map(|child| child.newest).max().unwrap_or_default();
        let written = summaries().map(|child| child.written).sum();
        Self { summary: Summary { span, newest, written }, children }
    }
}

impl From<Leaf> for Node {
    fn from(leaf: Leaf) -> Self {
        Self::Leaf(Arc::new(leaf))
    }
}

impl From<Branch> for Node {
    fn from(branch: Branch) -> Self {
        Self::Branch(Arc::new(branch))
    }
}

impl Node {
    pub(super) fn summary(&self) -> &Summary {
        match self {
            Self::Leaf(leaf) => &leaf.summary,
            Self::Branch(branch) => &branch.summary,
        }
    }

    pub(super) fn span(&self) -> Span {
        self.summary().span
    }

    /// Identifies the node for as long as it lives.
    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self.summary()).addr()
    }

    pub(super) fn ref_count(&self) -> usize {
        match self {
            Self::Leaf(leaf) => Arc::strong_count(leaf),
            Self::Branch(branch) => Arc::strong_count(branch),
        }
    }

    /// Counts the node itself, and each of its entries or children.
    pub(super) fn weight(&self) -> u64 {
        match self {
            Self::Leaf(leaf) => 1 + leaf.summary.written,
            Self::Branch(branch) => 1 + branch.children.iter().flatten().count() as u64,
        }
    }
}
