//! Walking several page maps side by side. Shared nodes are visited once, or not at all.

use std::ops::{ControlFlow, Range};

use super::{
    PageMap,
    node::{CHILDREN, Entry, LEAF_PAGES, Leaf, Node, Span},
};
use crate::PageNo;

/// The owner of a node or an image. `None` if it has several, or one that is of no interest.
type Owner<O> = Option<O>;

fn merge<O: PartialEq>(owner: &mut Owner<O>, other: Owner<O>) {
    owner.take_if(|owner| other.as_ref() != Some(owner));
}

/// Visits each image that only one owner's maps have, in page order from `first_page`.
///
/// With all maps under one owner, that is every image once.
pub(super) fn exclusive_images<'a, O: Copy + PartialEq>(
    maps: impl IntoIterator<Item = (&'a PageMap, Owner<O>)>,
    first_page: u64,
    mut visit: impl FnMut(PageNo, Entry, O) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let roots = maps.into_iter().filter_map(|(map, owner)| Some((map.root.as_ref()?, owner)));
    walk(roots.collect(), first_page, &mut visit)
}

fn walk<O: Copy + PartialEq>(
    mut nodes: Vec<(&Node, Owner<O>)>,
    first_page: u64,
    visit: &mut impl FnMut(PageNo, Entry, O) -> ControlFlow<()>,
) -> ControlFlow<()> {
    nodes.sort_unstable_by_key(|(node, _)| node.address());
    join_equals(&mut nodes, |a, b| a.address() == b.address());
    let is_wanted = nodes.iter().any(|(_, owner)| owner.is_some());
    let span = nodes.iter().map(|(node, _)| node.span()).reduce(Span::join);
    let Some(span) = span.filter(|span| is_wanted && span.end() > first_page) else {
        return ControlFlow::Continue(());
    };

    let mut leaves = Vec::new();
    let mut parts = [const { Vec::new() }; CHILDREN];
    for (node, owner) in nodes {
        match node {
            Node::Leaf(leaf) if span.is_leaf() => leaves.push((&**leaf, owner)),
            Node::Branch(branch) if node.span() == span => {
                for (part, child) in parts.iter_mut().zip(&branch.children) {
                    part.extend(child.as_ref().map(|child| (child, owner)));
                }
            }
            _ => parts[span.child_for(node.span().first)].push((node, owner)),
        }
    }
    if span.is_leaf() {
        return walk_leaves(&leaves, span.first.max(first_page)..span.end(), visit);
    }
    parts.into_iter().try_for_each(|part| walk(part, first_page, visit))
}

fn walk_leaves<O: Copy + PartialEq>(
    leaves: &[(&Leaf, Owner<O>)],
    mut pages: Range<u64>,
    visit: &mut impl FnMut(PageNo, Entry, O) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let mut entries = Vec::with_capacity(leaves.len());
    pages.try_for_each(|page| {
        let index = page as usize % LEAF_PAGES;
        entries.clear();
        entries.extend(leaves.iter().map(|(leaf, owner)| (leaf.entries[index], *owner)));
        if entries.len() > 1 {
            entries.sort_unstable_by_key(|(entry, _)| entry.image());
            join_equals(&mut entries, Entry::eq);
        }
        for &(entry, owner) in &entries {
            if entry.is_written()
                && let Some(owner) = owner
            {
                visit(PageNo(page), entry, owner)?;
            }
        }
        ControlFlow::Continue(())
    })
}

fn join_equals<T, O: Copy + PartialEq>(
    sorted: &mut Vec<(T, Owner<O>)>,
    are_equal: impl Fn(&T, &T) -> bool,
) {
    sorted.dedup_by(|later, kept| {
        let is_repeat = are_equal(&later.0, &kept.0);
        if is_repeat {
            merge(&mut kept.1, later.1);
        }
        is_repeat
    });
}

impl PageMap {
    /// This map's first `limit` entries in `pages` that differ from `other`'s, including unwritten ones.
    pub(crate) fn diff(
        &self,
        other: &Self,
        pages: Range<u64>,
        limit: usize,
    ) -> Vec<(PageNo, Entry)> {
        let mut found = Vec::<(PageNo, Entry)>::new();
        let _ = exclusive_images([(self, Some(0)), (other, Some(1))], pages.start, |page, _, _| {
            if page.0 >= pages.end || found.len() == limit {
                return ControlFlow::Break(());
            }
            if found.last().is_none_or(|(last, _)| *last != page) {
                found.push((page, self.get(page)));
            }
            ControlFlow::Continue(())
        });
        found
    }
}
