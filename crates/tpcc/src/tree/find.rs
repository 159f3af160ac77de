//! Look-ups, many at a time: all descend together, with one round trip per level.

use bytes::Bytes;
use eeva_client::Access;

use super::{MAX_KEY_BYTES, NodeId, Tree, node::Node};
use crate::{Result, pager::Source};

/// The rows of one tree with keys from `low` to `high`, both included.
#[derive(Clone, Copy)]
pub(crate) struct Probe {
    tree: Tree,
    low: [u8; MAX_KEY_BYTES],
    high: [u8; MAX_KEY_BYTES],
}

impl Probe {
    /// The bounds may be prefixes, and then include every key with that prefix.
    pub fn new(tree: Tree, low: &[u8], high: &[u8]) -> Self {
        let padded = |prefix: &[u8], filler| {
            let mut key = [filler; MAX_KEY_BYTES];
            key[..prefix.len()].copy_from_slice(prefix);
            key
        };
        Self { tree, low: padded(low, 0), high: padded(high, u8::MAX) }
    }

    /// Narrows the probe to the start of its range.
    pub fn start(self) -> Self {
        Self { high: self.low, ..self }
    }

    /// Narrows the probe to the end of its range.
    pub fn end(self) -> Self {
        Self { low: self.high, ..self }
    }

    fn bounds(&self) -> (&[u8], &[u8]) {
        let key_bytes = self.tree.layout.key_bytes;
        (&self.low[..key_bytes], &self.high[..key_bytes])
    }

    /// The row with the lowest key in the range.
    pub async fn first(&self, source: &mut impl Source) -> Result<Option<Bytes>> {
        let (low, high) = self.bounds();
        let mut path = self.tree.path(source, low).await?;
        if path.leaf.slots(low, high).is_empty() {
            // No leaf is empty, so if this leaf lacks the row, only the next can have it.
            match path.next_leaf_key().filter(|key| &key[..] <= high) {
                Some(key) => path = self.tree.path(source, &key).await?,
                None => return Ok(None),
            }
        }
        let slot = path.leaf.slots(low, high).next();
        Ok(slot.map(|slot| path.leaf.entries.slice_ref(path.leaf.entry(slot))))
    }
}

/// A node that a probe has yet to read.
struct Step {
    probe: usize,
    node: NodeId,
    level: Option<u8>,
}

/// Advances a single-key probe past the cached interior nodes. Trees differ in depth, and their
/// leaves would otherwise be fetched in different round trips.
fn first_step(source: &mut impl Source, probes: &[Probe], probe: usize) -> Result<Step> {
    let tree = probes[probe].tree;
    let (low, high) = probes[probe].bounds();
    let mut step = Step { probe, node: NodeId::ROOT, level: None };
    while low == high
        && let Some(page) = source.read_cached(tree.page(step.node))
    {
        let node = tree.decode(step.node, step.level, page)?;
        let Some(level) = node.level.checked_sub(1) else { break };
        step.node = node.child(node.route(low));
        step.level = Some(level);
    }
    Ok(step)
}

/// Calls `visit` with the rows, each probe's in key order. Descents are tagged as gets, and
/// the leaves of ranges as scans.
pub(crate) async fn find(
    source: &mut impl Source,
    probes: &[Probe],
    mut visit: impl FnMut(&[u8]),
) -> Result<()> {
    let starts = (0..probes.len()).map(|probe| first_step(source, probes, probe));
    let mut gets = starts.collect::<Result<Vec<_>>>()?;
    let mut scans = Vec::new();
    while !gets.is_empty() || !scans.is_empty() {
        let (steps, access) = if gets.is_empty() {
            (std::mem::take(&mut scans), Access::Scan)
        } else {
            (std::mem::take(&mut gets), Access::Get)
        };
        let ids: Vec<_> =
            steps.iter().map(|step| probes[step.probe].tree.page(step.node)).collect();
        for (step, page) in steps.into_iter().zip(source.read(&ids, access).await?) {
            let probe = &probes[step.probe];
            let (low, high) = probe.bounds();
            let node = probe.tree.decode(step.node, step.level, page)?;
            let Some(level) = node.level.checked_sub(1) else {
                for slot in node.slots(low, high) {
                    visit(node.entry(slot));
                }
                continue;
            };
            let first = node.route(low);
            let last = if low == high { first } else { node.route(high) };
            let queue = if level == 0 && low != high { &mut scans } else { &mut gets };
            queue.extend((first..=last).map(|slot| Step {
                node: node.child(slot),
                level: Some(level),
                ..step
            }));
        }
    }
    Ok(())
}

/// The way from the root to one leaf.
pub(super) struct Path {
    /// From the root down, each with the slot taken.
    pub ancestors: Vec<(Node, usize)>,
    pub leaf: Node,
}

impl Path {
    fn next_leaf_key(&self) -> Option<Vec<u8>> {
        let (node, slot) = self.ancestors.iter().rfind(|(node, slot)| slot + 1 < node.len())?;
        Some(node.key(slot + 1).to_vec())
    }
}

impl Tree {
    pub(super) async fn path(&self, source: &mut impl Source, key: &[u8]) -> Result<Path> {
        let mut ancestors = Vec::new();
        let mut id = NodeId::ROOT;
        let mut level = None;
        loop {
            let page = source.read(&[self.page(id)], Access::Get).await?.pop().unwrap_or_default();
            let node = self.decode(id, level, page)?;
            if node.level == 0 {
                return Ok(Path { ancestors, leaf: node });
            }
            let slot = node.route(key);
            id = node.child(slot);
            level = Some(node.level - 1);
            ancestors.push((node, slot));
        }
    }
}
