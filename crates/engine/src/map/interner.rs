//! Making a state that was read from a remote share its nodes with the states already in memory.

use std::hash::{Hash, Hasher};

use foldhash::{HashMap, HashSet};

use super::{
    PageMap, TableState, Tables,
    node::{Branch, CHILDREN, Leaf, Node},
};

/// Finds nodes by their contents.
#[derive(Default)]
pub(crate) struct NodeInterner(HashSet<ByContents>);

/// Compares leaves by their entries, and branches by the identity of their children.
struct ByContents(Node);

fn addresses(branch: &Branch) -> [Option<usize>; CHILDREN] {
    branch.children.each_ref().map(|child| child.as_ref().map(Node::address))
}

impl PartialEq for ByContents {
    fn eq(&self, other: &Self) -> bool {
        self.0.span() == other.0.span()
            && match (&self.0, &other.0) {
                (Node::Leaf(a), Node::Leaf(b)) => a.entries == b.entries,
                (Node::Branch(a), Node::Branch(b)) => addresses(a) == addresses(b),
                _ => false,
            }
    }
}

impl Eq for ByContents {}

impl Hash for ByContents {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        match &self.0 {
            Node::Leaf(leaf) => leaf.entries.map(|entry| entry.slot()).hash(hasher),
            Node::Branch(branch) => addresses(branch).hash(hasher),
        }
    }
}

impl NodeInterner {
    pub(crate) fn add(&mut self, tables: &Tables) {
        let mut nodes = Vec::from_iter(tables.iter().filter_map(|table| table.pages.root.as_ref()));
        while let Some(node) = nodes.pop() {
            if self.0.insert(ByContents(node.clone()))
                && let Node::Branch(branch) = node
            {
                nodes.extend(branch.children.iter().flatten());
            }
        }
    }

    /// The known node with these contents, or else `node` itself.
    pub(super) fn intern(&self, node: Node) -> Node {
        let node = ByContents(node);
        self.0.get(&node).map_or(node.0, |known| known.0.clone())
    }

    /// A copy of `tables` with every node interned.
    pub(crate) fn intern_all(&self, tables: &Tables) -> Tables {
        let mut interned = Tables::default();
        let mut done = HashMap::default();
        for table in tables.iter() {
            let root = table.pages.root.as_ref().map(|root| self.intern_below(root, &mut done));
            interned.insert(TableState { pages: PageMap { root }, ..TableState::clone(table) });
        }
        interned
    }

    /// `done` has the result for each node by its address, so that shared nodes stay shared.
    fn intern_below(&self, node: &Node, done: &mut HashMap<usize, Node>) -> Node {
        if let Some(known) = done.get(&node.address()) {
            return known.clone();
        }
        let copy = match node {
            // A copy, or the few leaves that stay would keep the allocator's blocks of all the others.
            Node::Leaf(leaf) => Leaf::clone(leaf).into(),
            Node::Branch(branch) => {
                let intern = |child: &Option<Node>| Some(self.intern_below(child.as_ref()?, done));
                Branch { summary: branch.summary, children: branch.children.each_ref().map(intern) }
                    .into()
            }
        };
        let interned = self.intern(copy);
        if node.ref_count() > 1 {
            done.insert(node.address(), interned.clone());
        }
        interned
    }
}
