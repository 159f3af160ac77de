//! Serializing a state as a stream of small items, and rebuilding it with the same nodes shared.
//!
//! The items drive a stack machine: a branch follows its children, and a table follows its root. The
//! named snapshots come first, oldest first. Each catalog is written as its changes from the one before.

use std::{collections::VecDeque, sync::Arc};

use foldhash::HashMap;

use super::{
    Change, PageMap, State, TABLE_WEIGHT, TableState, Tables,
    node::{Branch, CHILDREN, Children, Leaf, Node, Span},
    state::NamedSnapshotState,
};
use crate::{Result, error::damaged};

pub(crate) enum MapItem {
    /// Pushes a leaf.
    Leaf(Arc<Leaf>),
    /// `children` has a bit for each child, which is taken from the stack.
    Branch { span: Span, children: u16 },
    /// Gives the node on top of the stack the next back-reference number, from 0.
    MarkShared,
    /// Pushes the node with this number again.
    BackRef(u64),
    /// A table, whose root is the node on the stack if there is one.
    Table(Arc<TableState>),
    /// Applied as it would be in a commit.
    Change(Change),
}

impl MapItem {
    /// In the unit of [`State::growth`].
    pub(crate) fn weight(&self) -> u64 {
        match self {
            Self::Leaf(leaf) => 1 + leaf.summary.written,
            Self::Branch { .. }
            | Self::BackRef(_)
            | Self::Change(Change::Drop { .. } | Change::Skip { .. }) => 1,
            Self::MarkShared | Self::Change(Change::Key { .. }) => 0,
            Self::Table(_) | Self::Change(_) => TABLE_WEIGHT,
        }
    }
}

enum Step {
    Visit(Node),
    MarkShared(usize),
    Emit(MapItem),
}

/// Yields the items of a state.
pub(crate) struct MapSerializer {
    /// Keeps every node alive, since nodes are identified by their addresses.
    state: State,
    snapshots: VecDeque<Arc<NamedSnapshotState>>,
    /// The catalog that the steps so far describe. `None` once that is the state's own.
    previous: Option<Tables>,
    /// A stack.
    steps: Vec<Step>,
    numbers: HashMap<usize, u64>,
}

impl MapSerializer {
    pub(crate) fn new(state: State) -> Self {
        let snapshots = state.named.values().cloned().collect();
        let previous = Some(Tables::default());
        let skipped =
            state.skipped.iter().map(|(from, to)| MapItem::Change(Change::Skip { from, to }));
        let mut steps = Vec::from_iter(skipped.map(Step::Emit));
        steps.reverse();
        Self { state, snapshots, previous, steps, numbers: HashMap::default() }
    }

    fn plan_next_tables(&mut self) -> Option<()> {
        let previous = self.previous.take()?;
        let named = self.snapshots.pop_front();
        let tables = named.as_ref().map_or(&self.state.tables, |named| &named.tables);
        let dropped = previous.changed_from(tables).filter(|table| tables.get(table.id).is_err());
        let drops = dropped.map(|table| MapItem::Change(Change::Drop { table: table.id }));
        self.steps.extend(drops.map(Step::Emit));
        for table in tables.changed_from(&previous) {
            self.steps.extend(table.pages.root.clone().map(Step::Visit));
            self.steps.push(Step::Emit(MapItem::Table(table.clone())));
        }
        if let Some(named) = named.as_deref() {
            let NamedSnapshotState { version, unix_seconds, .. } = *named;
            let snapshot = Change::Snapshot { version, name: named.name.clone(), unix_seconds };
            self.steps.push(Step::Emit(MapItem::Change(snapshot)));
            self.previous = Some(tables.clone());
        }
        self.steps.reverse();
        Some(())
    }

    fn plan_node(&mut self, node: Node) {
        if let Some(&number) = self.numbers.get(&node.address()) {
            return self.steps.push(Step::Emit(MapItem::BackRef(number)));
        }
        // One reference is the parent's, and one is `node`.
        if node.ref_count() > 2 {
            self.steps.push(Step::MarkShared(node.address()));
        }
        match node {
            Node::Leaf(leaf) => self.steps.push(Step::Emit(MapItem::Leaf(leaf))),
            Node::Branch(branch) => {
                let indexes = (0..CHILDREN).filter(|&index| branch.children[index].is_some());
                let children = indexes.map(|index| 1 << index).sum();
                self.steps
                    .push(Step::Emit(MapItem::Branch { span: branch.summary.span, children }));
                self.steps.extend(branch.children.iter().rev().flatten().cloned().map(Step::Visit));
            }
        }
    }
}

impl Iterator for MapSerializer {
    type Item = MapItem;

    fn next(&mut self) -> Option<MapItem> {
        loop {
            match self.steps.pop() {
                None => self.plan_next_tables()?,
                Some(Step::Visit(node)) => self.plan_node(node),
                Some(Step::Emit(item)) => return Some(item),
                Some(Step::MarkShared(address)) => {
                    self.numbers.insert(address, self.numbers.len() as u64);
                    return Some(MapItem::MarkShared);
                }
            }
        }
    }
}

/// Builds a state from items, and validates them.
#[derive(Default)]
pub(crate) struct MapDeserializer {
    stack: Vec<Node>,
    numbered: Vec<Node>,
}

impl MapDeserializer {
    pub(crate) fn add(&mut self, item: MapItem, state: &mut State) -> Result<()> {
        let node = match item {
            MapItem::Change(change) => return state.apply(&change).map(drop),
            MapItem::Table(table) if self.stack.len() <= 1 => {
                let pages = PageMap { root: self.stack.pop() };
                return state.add(TableState { pages, ..Arc::unwrap_or_clone(table) });
            }
            MapItem::Table(_) => None,
            MapItem::Leaf(leaf) => Some(Node::Leaf(leaf)).filter(|leaf| leaf.span().is_valid()),
            MapItem::Branch { span, children } => self.branch(span, children),
            MapItem::MarkShared => {
                self.numbered.extend(self.stack.last().cloned());
                self.stack.pop()
            }
            MapItem::BackRef(number) => self.numbered.get(number as usize).cloned(),
        };
        let Some(node) = node else { return damaged("the page map has a node that does not fit") };
        self.stack.push(node);
        Ok(())
    }

    fn branch(&mut self, span: Span, present: u16) -> Option<Node> {
        if !span.is_valid() || span.is_leaf() {
            return None;
        }
        let mut children = Children::default();
        for index in (0..children.len()).rev().filter(|index| present >> index & 1 == 1) {
            let fits = |Span { first, bits }| {
                bits < span.bits && span.contains(first) && span.child_for(first) == index
            };
            children[index] = Some(self.stack.pop().filter(|child| fits(child.span()))?);
        }
        Some(Branch::new(span, children).into())
    }
}
