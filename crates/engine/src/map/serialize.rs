//! Serializing a state as a stream of small items, and rebuilding it with the same nodes shared.
//!
//! The items drive a stack machine: a branch follows its children, and a table follows its root. The
//! named snapshots come first, oldest first. Each catalog is written as its changes from the one before.

use std::{collections::VecDeque, sync::Arc};

use foldhash::HashMap;

use super::{
    Change, NodeInterner, PageMap, RetainSettings, State, TABLE_WEIGHT, TableState, Tables, events,
    node::{Branch, CHILDREN, Children, Leaf, Node, Span},
    state::NamedSnapshotState,
};
use crate::{Result, Stamp, error::damaged};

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
            | Self::Change(
                Change::Drop { .. } | Change::Skip { .. } | Change::Stamp(_) | Change::Retain(_),
            ) => 1,
            Self::Change(Change::Event(event)) => events::weight(event),
            // Its stamp comes before it.
            Self::Change(Change::RestorePoint { .. }) => TABLE_WEIGHT - 1,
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

impl Step {
    fn emit(change: Change) -> Self {
        Self::Emit(MapItem::Change(change))
    }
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
        let skips = state.skipped.iter().map(|(from, to)| Change::Skip { from, to });
        let events = state.events.iter().cloned().map(Change::Event);
        let mut steps = Vec::from_iter(skips.chain(events).map(Step::emit));

        steps.reverse();
        Self { state, snapshots, previous, steps, numbers: HashMap::default() }
    }

    fn plan_next_tables(&mut self) -> Option<()> {
        let previous = self.previous.take()?;
        let named = self.snapshots.pop_front();
        let tables = named.as_ref().map_or(&self.state.tables, |named| &named.tables);
        let dropped = previous.changed_from(tables).filter(|table| tables.get(table.id).is_err());
        self.steps.extend(dropped.map(|table| Step::emit(Change::Drop { table: table.id })));

        for table in tables.changed_from(&previous) {
            self.steps.extend(table.pages.root.clone().map(Step::Visit));
            self.steps.push(Step::Emit(MapItem::Table(table.clone())));
        }
        match named.as_deref() {
            Some(named) => {
                self.steps.extend(making(named).into_iter().map(Step::emit));
                self.previous = Some(tables.clone());
            }
            None if self.state.retain == RetainSettings::default() => {}
            None => {
                self.steps.push(Step::emit(Change::Retain(self.state.retain)));
                self.steps.extend(self.state.last_change.map(Change::Stamp).map(Step::emit));
            }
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

/// The changes that turn the tables so far into `named`.
fn making(named: &NamedSnapshotState) -> Vec<Change> {
    let NamedSnapshotState { version, unix_seconds, .. } = *named;
    let Some(point) = named.point else {
        return vec![Change::Snapshot { version, name: named.name.clone(), unix_seconds }];
    };
    let next = Stamp { version, time: point.until };
    let is_before_removal = point.is_before_removal;
    vec![Change::Stamp(point.stamp), Change::RestorePoint { next, is_before_removal }]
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
    interner: Option<Arc<NodeInterner>>,
}

impl MapDeserializer {
    /// Takes the nodes that `interner` has from there, so that they are never in memory twice.
    pub(crate) fn interning(interner: Arc<NodeInterner>) -> Self {
        Self { interner: Some(interner), ..Self::default() }
    }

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
        self.stack.push(match &self.interner {
            Some(interner) => interner.intern(node),
            None => node,
        });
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
