//! One table's map from page numbers to images. Clones share their unchanged nodes.

use std::{ops::Range, sync::Arc};

use foldhash::HashMap;

use super::{
    change::Move,
    node::{Branch, CHILDREN, Children, Entry, LEAF_PAGES, Leaf, Node, Span},
};
use crate::{PageNo, Version};

#[derive(Clone, Debug, Default)]
pub(crate) struct PageMap {
    pub(super) root: Option<Node>,
}

/// Maps are compared by the identity of their roots, in constant time.
impl PartialEq for PageMap {
    fn eq(&self, other: &Self) -> bool {
        self.root.as_ref().map(Node::address) == other.root.as_ref().map(Node::address)
    }
}

impl Eq for PageMap {}

/// Adds up the weight that an edit may add to the stored map.
pub(super) struct GrowthMeter<'a> {
    /// A family member may share any node that is no newer than this, so a copy of the node adds weight.
    pub(super) shared_through: Version,
    pub(super) weight: &'a mut u64,
}

impl GrowthMeter<'_> {
    fn before_editing(&mut self, node: &Node) {
        if node.summary().newest <= self.shared_through && node.ref_count() > 1 {
            *self.weight += node.weight();
        }
    }
}

/// The replacement of each node that moves have reached, by address, so that shared nodes stay shared.
pub(super) type MovedNodes = HashMap<usize, Node>;

impl PageMap {
    /// How many pages have a slot.
    pub(crate) fn written(&self) -> u64 {
        self.root.as_ref().map_or(0, |root| root.summary().written)
    }

    /// The most weight that copying the path to one page adds.
    pub(super) fn path_weight(&self) -> u64 {
        let levels = self.root.as_ref().map_or(0, |root| root.span().levels_of_branches());
        (1 + LEAF_PAGES as u64) + levels * (1 + CHILDREN as u64)
    }

    pub(crate) fn get(&self, PageNo(page): PageNo) -> Entry {
        let mut node = &self.root;
        while let Some(Node::Branch(branch)) = node {
            node = &branch.children[branch.summary.span.child_for(page)];
        }
        match node {
            Some(Node::Leaf(leaf)) if leaf.summary.span.contains(page) => {
                leaf.entries[page as usize % LEAF_PAGES]
            }
            _ => Entry::default(),
        }
    }

    /// Returns the replaced entry.
    pub(super) fn set(&mut self, page: PageNo, entry: Entry, meter: &mut GrowthMeter<'_>) -> Entry {
        set(&mut self.root, page.0, entry, meter)
    }

    /// For a map that is in no state yet, and so adds to no growth.
    pub(crate) fn set_unmetered(&mut self, page: PageNo, entry: Entry) {
        self.set(page, entry, &mut GrowthMeter { shared_through: Version(0), weight: &mut 0 });
    }

    /// Makes `pages` unwritten. Visits only the paths to the two ends of the range.
    pub(super) fn clear(&mut self, pages: &Range<u64>, meter: &mut GrowthMeter<'_>) {
        clear(&mut self.root, pages, meter);
    }

    /// For a map that is in no state yet, and so adds to no growth.
    pub(crate) fn clear_unmetered(&mut self, pages: &Range<u64>) {
        self.clear(pages, &mut GrowthMeter { shared_through: Version(0), weight: &mut 0 });
    }

    /// The weight of the nodes that `other` does not share.
    pub(super) fn weight_beside(&self, other: &Self) -> u64 {
        self.root.as_ref().map_or(0, |root| weight_beside(root, other.root.as_ref()))
    }

    /// A copy with `moves`, in page order, applied. The maps that `done` has seen must be alive.
    pub(super) fn moved(&self, moves: &[Move], done: &mut MovedNodes) -> Self {
        Self { root: self.root.as_ref().map(|root| moved(root, moves, done)) }
    }

    /// The unwritten pages among `pages`, in order. Fully written subtrees are skipped.
    pub(crate) fn unwritten(&self, pages: Range<u64>) -> impl Iterator<Item = PageNo> {
        let from = |page| self.root.as_ref().map_or(page, |root| first_unwritten(root, page));
        let all = std::iter::successors(Some(from(pages.start)), move |page| Some(from(page + 1)));
        all.take_while(move |page| *page < pages.end).map(PageNo)
    }

    /// The entries in `pages` with a version above `version`, in page order. Older subtrees are skipped.
    pub(crate) fn newer_than(
        &self,
        version: Version,
        pages: Range<u64>,
    ) -> impl Iterator<Item = (PageNo, Entry)> {
        let Range { start, end } = pages;
        let mut stack = Vec::from_iter(&self.root);
        let leaves = std::iter::from_fn(move || {
            loop {
                let node = stack.pop()?;
                let span = node.span();
                if node.summary().newest <= version || span.end() <= start || span.first >= end {
                    continue;
                }
                match node {
                    Node::Leaf(leaf) => return Some(leaf),
                    Node::Branch(branch) => stack.extend(branch.children.iter().rev().flatten()),
                }
            }
        });
        leaves
            .flat_map(|leaf| (leaf.first()..).zip(leaf.entries.iter().copied()))
            .filter(move |(page, entry)| (start..end).contains(page) && entry.version() > version)
            .map(|(page, entry)| (PageNo(page), entry))
    }
}

/// The first page from `page` on that `node` does not have.
fn first_unwritten(node: &Node, page: u64) -> u64 {
    let span = node.span();
    match node {
        _ if !span.contains(page) => page,
        _ if node.summary().written == span.end() - span.first => span.end(),
        Node::Leaf(leaf) => {
            let rest = &leaf.entries[page as usize % LEAF_PAGES..];
            page + rest.iter().take_while(|entry| entry.is_written()).count() as u64
        }
        Node::Branch(branch) => {
            branch.children.iter().flatten().fold(page, |page, child| first_unwritten(child, page))
        }
    }
}

fn set(link: &mut Option<Node>, page: u64, entry: Entry, meter: &mut GrowthMeter<'_>) -> Entry {
    let wanted = Span::of_leaf(page);
    if let Some(sibling) = link.take_if(|node| !node.span().contains(page)) {
        let span = sibling.span().join(wanted);
        let mut children = Children::default();
        let index = span.child_for(sibling.span().first);
        children[index] = Some(sibling);
        *link = Some(Branch::new(span, children).into());
        *meter.weight += 1;
    }
    let node = link.get_or_insert_with(|| {
        *meter.weight += 1;
        Leaf::new(wanted.first, [Entry::default(); LEAF_PAGES]).into()
    });
    meter.before_editing(node);
    let (summary, previous) = match node {
        Node::Leaf(leaf) => {
            let Leaf { summary, entries } = Arc::make_mut(leaf);
            let previous = std::mem::replace(&mut entries[page as usize % LEAF_PAGES], entry);
            *meter.weight += u64::from(!previous.is_written());
            (summary, previous)
        }
        Node::Branch(branch) => {
            let Branch { summary, children } = Arc::make_mut(branch);
            let previous = set(&mut children[summary.span.child_for(page)], page, entry, meter);
            (summary, previous)
        }
    };
    summary.newest = summary.newest.max(entry.version());
    summary.written += u64::from(entry.is_written());
    summary.written -= u64::from(previous.is_written());
    previous
}

fn clear(link: &mut Option<Node>, pages: &Range<u64>, meter: &mut GrowthMeter<'_>) {
    let Some(node) = link else { return };
    let span = node.span();
    let within = pages.start.max(span.first)..pages.end.min(span.end());
    if within.is_empty() {
        return;
    }
    if within == (span.first..span.end()) {
        *link = None;
        return;
    }
    meter.before_editing(node);
    match node {
        Node::Leaf(leaf) => {
            let leaf = Arc::make_mut(leaf);
            let [start, end] = [within.start, within.end].map(|page| (page - span.first) as usize);
            leaf.entries[start..end].fill(Entry::default());
            *leaf = Leaf::new(span.first, leaf.entries);
        }
        Node::Branch(branch) => {
            let branch = Arc::make_mut(branch);
            for child in branch.children.iter_mut() {
                clear(child, pages, meter);
            }
            *branch = Branch::new(span, std::mem::take(&mut branch.children));
        }
    }
    link.take_if(|node| node.summary().written == 0);
}

fn weight_beside(node: &Node, mut other: Option<&Node>) -> u64 {
    let span = node.span();
    while let Some(Node::Branch(branch)) = other
        && branch.summary.span.bits > span.bits
    {
        other = branch.children[branch.summary.span.child_for(span.first)].as_ref();
    }
    match node {
        _ if other.is_some_and(|other| other.address() == node.address()) => 0,
        Node::Leaf(_) => node.weight(),
        Node::Branch(branch) => {
            let children = branch.children.iter().flatten();
            node.weight() + children.map(|child| weight_beside(child, other)).sum::<u64>()
        }
    }
}

fn moved(node: &Node, moves: &[Move], done: &mut MovedNodes) -> Node {
    let before = |page| moves.partition_point(|next| next.page.0 < page);
    let moves = &moves[before(node.span().first)..before(node.span().end())];
    if moves.is_empty() {
        return node.clone();
    }
    if let Some(known) = done.get(&node.address()) {
        return known.clone();
    }
    let new = match node {
        Node::Leaf(leaf) => {
            let mut leaf = Leaf::clone(leaf);
            for Move { page, from, to } in moves {
                let entry = &mut leaf.entries[page.0 as usize % LEAF_PAGES];
                if entry == from {
                    *entry = Entry::new(*to, from.version(), from.checksum());
                }
            }
            Node::from(leaf)
        }
        Node::Branch(branch) => {
            let move_child = |child: &Option<Node>| Some(moved(child.as_ref()?, moves, done));
            let children = branch.children.each_ref().map(move_child);
            Node::from(Branch { summary: branch.summary, children })
        }
    };
    done.insert(node.address(), new.clone());
    new
}
