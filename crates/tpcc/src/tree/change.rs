//! Inserting, replacing and deleting rows.
//!
//! Nodes are never merged. An empty node leaves the tree, which is all that a queue such as the new
//! orders needs.

use super::{NodeId, Tree, find::Path};
use crate::{Result, pager::Pager};

impl Tree {
    /// Adds a row whose key must be new.
    pub async fn insert(&self, pager: &mut impl Pager, row: &[u8]) -> Result<()> {
        let key = &row[..self.layout.key_bytes];
        let Path { mut ancestors, leaf: mut node } = self.path(pager, key).await?;
        let taken = node.slots(key, key);
        if !taken.is_empty() {
            return Err(self.damaged(node.id, "it already holds a row that should be new"));
        }
        let mut slot = taken.start;
        let mut entries = node.spliced(taken, row);
        while entries.len() > self.capacity_bytes(node.level) {
            let kept =
                if self.layout.ascending { node.len().min(slot + 1) } else { node.len() / 2 };
            let (left, right) = entries.split_at(kept * self.entry_bytes(node.level));
            let right = self.write_new_node(pager, node.level, right).await?;
            let Some((parent, parent_slot)) = ancestors.pop() else {
                let level = node.level.checked_add(1);
                let level = level.ok_or_else(|| self.damaged(node.id, "the tree is too deep"))?;
                let left = self.write_new_node(pager, node.level, left).await?;
                pager.write(self.page(NodeId::ROOT), self.encode(level, &[left, right].concat()));
                return Ok(());
            };
            pager.write(self.page(node.id), self.encode(node.level, left));
            (node, slot) = (parent, parent_slot + 1);
            entries = node.spliced(slot..slot, &right);
        }
        pager.write(self.page(node.id), self.encode(node.level, &entries));
        Ok(())
    }

    /// Replaces the row that has the same key.
    pub async fn update(&self, pager: &mut impl Pager, row: &[u8]) -> Result<()> {
        let (Path { leaf, .. }, slot) = self.locate(pager, &row[..self.layout.key_bytes]).await?;
        pager.write(self.page(leaf.id), self.encode(0, &leaf.spliced(slot..slot + 1, row)));
        Ok(())
    }

    /// Removes a row that must exist.
    pub async fn delete(&self, pager: &mut impl Pager, key: &[u8]) -> Result<()> {
        let (Path { mut ancestors, leaf: mut node }, mut slot) = self.locate(pager, key).await?;
        while node.len() == 1
            && let Some(parent) = ancestors.pop()
        {
            let freed = self.allocator().free(pager, node.id.0).await;
            freed.map_err(|error| self.allocator_failed(error))?;
            (node, slot) = parent;
        }
        let entries = node.spliced(slot..slot + 1, &[]);
        let level = if entries.is_empty() { 0 } else { node.level };
        pager.write(self.page(node.id), self.encode(level, &entries));
        Ok(())
    }

    async fn locate(&self, pager: &mut impl Pager, key: &[u8]) -> Result<(Path, usize)> {
        let path = self.path(pager, key).await?;
        match path.leaf.slots(key, key).next() {
            Some(slot) => Ok((path, slot)),
            None => Err(self.damaged(path.leaf.id, "it lacks a row that should be there")),
        }
    }

    /// Puts entries in a new node, and returns the entry that points to it.
    async fn write_new_node(
        &self,
        pager: &mut impl Pager,
        level: u8,
        entries: &[u8],
    ) -> Result<Vec<u8>> {
        let index = self.allocator().allocate(pager).await;
        let node = NodeId(index.map_err(|error| self.allocator_failed(error))?);
        pager.write(self.page(node), self.encode(level, entries));
        Ok(self.pointer(entries, node))
    }
}
