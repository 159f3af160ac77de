//! Taking a state apart into small pieces, and putting it together with the same nodes shared.
//!
//! The pieces drive a stack. A branch follows its children, and a table its root. The named
//! snapshots come first, oldest first, and each set of tables is told as it differs from the last.

use std::{collections::VecDeque, sync::Arc};

use foldhash::HashMap;

use super::{
    Change, PageMap, State, TABLE_WEIGHT, TableState, Tables,
    node::{Branch, Children, Leaf, Node, Span},
    state::Named,
};
use crate::{Result, error::damaged};

pub(crate) enum Piece {
    Leaf(Arc<Leaf>),
    /// `children` has a bit for each that it takes from the stack.
    Branch {
        span: Span,
        children: u16,
    },
    /// Gives the node on top of the stack the next number, from 0.
    Number,
    /// The node with this number, again.
    Again(u64),
    /// Its pages are the node on the stack, if there is one.
    Table(Arc<TableState>),
    Change(Change),
}

impl Piece {
    /// In the unit of [`State::growth`].
    pub(crate) fn weight(&self) -> u64 {
        match self {
            Self::Leaf(leaf) => 1 + leaf.summary.written,
            Self::Branch { .. }
            | Self::Again(_)
            | Self::Change(Change::Drop { .. } | Change::Skip { .. }) => 1,
            Self::Number | Self::Change(Change::Key { .. }) => 0,
            Self::Table(_) | Self::Change(_) => TABLE_WEIGHT,
        }
    }
}

enum Step {
    Visit(Node),
    Number(usize),
    Give(Piece),
}

/// The pieces of a state.
pub(crate) struct Disassembly {
    /// Keeps every node alive, since they are told apart by their addresses.
    state: State,
    snapshots: VecDeque<Arc<Named>>,
    /// The tables as the steps so far leave them. `None` once those are the latest.
    told: Option<Tables>,
    /// The last is next.
    steps: Vec<Step>,
    numbers: HashMap<usize, u64>,
}

impl Disassembly {
    pub(crate) fn new(state: State) -> Self {
        let snapshots = state.named.values().cloned().collect();
        let told = Some(Tables::default());
        let skips = state.skips.iter().map(|(from, to)| Piece::Change(Change::Skip { from, to }));
        let mut steps = Vec::from_iter(skips.map(Step::Give));
        steps.reverse();
        Self { state, snapshots, told, steps, numbers: HashMap::default() }
    }

    fn plan_next_tables(&mut self) -> Option<()> {
        let (told, named) = (self.told.take()?, self.snapshots.pop_front());
        let tables = named.as_ref().map_or(&self.state.tables, |named| &named.tables);
        let dropped = told.unlike(tables).filter(|table| tables.get(table.id).is_err());
        let drops = dropped.map(|table| Piece::Change(Change::Drop { table: table.id }));
        self.steps.extend(drops.map(Step::Give));
        for table in tables.unlike(&told) {
            self.steps.extend(table.pages.root.clone().map(Step::Visit));
            self.steps.push(Step::Give(Piece::Table(table.clone())));
        }
        if let Some(Named { name, version, unix_seconds, tables }) = named.as_deref() {
            let (name, version, unix_seconds) = (name.clone(), *version, *unix_seconds);
            self.steps.push(Step::Give(Piece::Change(Change::Snapshot {
                version,
                name,
                unix_seconds,
            })));
            self.told = Some(tables.clone());
        }
        self.steps.reverse();
        Some(())
    }

    fn plan_node(&mut self, node: Node) {
        if let Some(&number) = self.numbers.get(&node.address()) {
            return self.steps.push(Step::Give(Piece::Again(number)));
        }
        // One holder is its parent, and one is `node`.
        if node.holders() > 2 {
            self.steps.push(Step::Number(node.address()));
        }
        match node {
            Node::Leaf(leaf) => self.steps.push(Step::Give(Piece::Leaf(leaf))),
            Node::Branch(branch) => {
                let present = branch.children.iter().enumerate().filter(|(_, it)| it.is_some());
                let children = present.map(|(index, _)| 1 << index).sum();
                self.steps.push(Step::Give(Piece::Branch { span: branch.summary.span, children }));
                self.steps.extend(branch.children.iter().rev().flatten().cloned().map(Step::Visit));
            }
        }
    }
}

impl Iterator for Disassembly {
    type Item = Piece;

    fn next(&mut self) -> Option<Piece> {
        loop {
            match self.steps.pop() {
                None => self.plan_next_tables()?,
                Some(Step::Visit(node)) => self.plan_node(node),
                Some(Step::Give(piece)) => return Some(piece),
                Some(Step::Number(address)) => {
                    self.numbers.insert(address, self.numbers.len() as u64);
                    return Some(Piece::Number);
                }
            }
        }
    }
}

/// Builds a state from pieces that it does not trust.
#[derive(Default)]
pub(crate) struct Assembly {
    stack: Vec<Node>,
    numbered: Vec<Node>,
}

impl Assembly {
    pub(crate) fn add(&mut self, piece: Piece, state: &mut State) -> Result<()> {
        let node = match piece {
            Piece::Change(change) => return state.apply(&change).map(drop),
            Piece::Table(table) if self.stack.len() <= 1 => {
                let pages = PageMap { root: self.stack.pop() };
                return state.add(TableState { pages, ..Arc::unwrap_or_clone(table) });
            }
            Piece::Table(_) => None,
            Piece::Leaf(leaf) => Some(Node::Leaf(leaf)).filter(|leaf| leaf.span().is_valid()),
            Piece::Branch { span, children } => self.branch(span, children),
            Piece::Number => self.stack.pop().inspect(|node| self.numbered.push(node.clone())),
            Piece::Again(number) => self.numbered.get(number as usize).cloned(),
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
