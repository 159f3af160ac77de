//! Checking a whole tree's structure.

use std::collections::HashSet;

use bytes::Bytes;
use eeva_client::Access;

use super::{NodeId, Tree, node::Node};
use crate::{Result, pager::Source};

const BATCH_PAGES: usize = 256;

/// A node, with the level and key bounds that its parent implies.
struct Expected {
    node: NodeId,
    level: Option<u8>,
    low: Option<Bytes>,
    /// Not included.
    high: Option<Bytes>,
}

impl Tree {
    /// Calls `visit` with every row in key order, and returns the number of pages.
    ///
    /// Fails unless the leaves are equally deep, all keys are in order and within their parents'
    /// bounds, and each allocated page is either in the tree or free, exactly once.
    pub async fn verify(
        &self,
        source: &mut impl Source,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<u64> {
        let allocated = self.allocator().allocated(source).await;
        let allocated = allocated.map_err(|error| self.allocator_failed(error))?;
        let mut seen = HashSet::new();
        let mut claim = |node: NodeId| {
            if allocated.contains(node.0) && seen.insert(node) {
                return Ok(());
            }
            Err(self.damaged(node, "it is used twice, or is not allocated"))
        };
        let mut level_nodes =
            vec![Expected { node: NodeId::ROOT, level: None, low: None, high: None }];
        while !level_nodes.is_empty() {
            let mut below = Vec::new();
            for batch in level_nodes.chunks(BATCH_PAGES) {
                let ids: Vec<_> = batch.iter().map(|expected| self.page(expected.node)).collect();
                for (expected, page) in batch.iter().zip(source.read(&ids, Access::Scan).await?) {
                    let node = self.decode(expected.node, expected.level, page)?;
                    self.verify_order(&node, expected)?;
                    if node.level > 0 {
                        below.extend(children(&node, expected));
                        continue;
                    }
                    for slot in 0..node.len() {
                        visit(node.entry(slot));
                    }
                }
            }
            for child in &below {
                claim(child.node)?;
            }
            level_nodes = below;
        }
        match allocated.iter().map(NodeId).find(|node| !seen.contains(node)) {
            Some(lost) => Err(self.damaged(lost, "it is neither in the tree nor free")),
            None => Ok(allocated.end().into()),
        }
    }

    fn verify_order(&self, node: &Node, expected: &Expected) -> Result<()> {
        let keys = (usize::from(node.level > 0)..node.len()).map(|slot| node.key(slot));
        let within = |key: &[u8]| {
            expected.low.as_deref().is_none_or(|low| low <= key)
                && expected.high.as_deref().is_none_or(|high| key < high)
        };
        if !keys.clone().is_sorted_by(|a, b| a < b) {
            return Err(self.damaged(node.id, "its keys are out of order"));
        }
        if !keys.clone().all(within) {
            return Err(self.damaged(node.id, "a key lies outside its parent's bounds"));
        }
        Ok(())
    }
}

fn children(node: &Node, parent: &Expected) -> impl Iterator<Item = Expected> {
    let key = |slot| Some(node.entries.slice_ref(node.key(slot)));
    (0..node.len()).map(move |slot| Expected {
        node: node.child(slot),
        level: Some(node.level - 1),
        low: if slot == 0 { parent.low.clone() } else { key(slot) },
        high: if slot + 1 == node.len() { parent.high.clone() } else { key(slot + 1) },
    })
}
