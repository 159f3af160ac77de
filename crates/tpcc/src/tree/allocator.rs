//! A tree's unused pages: the pages past its end, and a free list.
//!
//! The allocator's page and every free page have one layout: a tag, then two big-endian `u32`, the
//! next free page (0 for none) and, in the allocator, the end. The allocator is separate from the
//! root so that only transactions that split or empty a node depend on it.

use bytes::Bytes;
use eeva_client::Access;

use super::{NodeId, Tree};
use crate::{
    Result,
    pager::{Pager, Source},
};

const TAG: u8 = b'F';

#[derive(Clone, Copy)]
pub(super) struct Link {
    pub next_free: Option<NodeId>,
    pub end: NodeId,
}

impl Tree {
    pub(super) async fn allocate(&self, pager: &mut impl Pager) -> Result<NodeId> {
        let mut allocator = self.read_link(pager, NodeId::ALLOCATOR).await?;
        let node = allocator.next_free.unwrap_or(allocator.end);
        if allocator.next_free.is_some() {
            allocator.next_free = self.read_link(pager, node).await?.next_free;
        } else {
            if !(NodeId::FIRST_ALLOCATED.0..u32::MAX).contains(&node.0) {
                return Err(self.damaged(node, "it can't be allocated"));
            }
            allocator.end = NodeId(node.0 + 1);
        }
        pager.write(self.page(NodeId::ALLOCATOR), self.encode_link(allocator));
        Ok(node)
    }

    pub(super) async fn free(&self, pager: &mut impl Pager, node: NodeId) -> Result<()> {
        let allocator = self.read_link(pager, NodeId::ALLOCATOR).await?;
        pager.write(self.page(node), self.encode_link(allocator));
        let allocator = Link { next_free: Some(node), ..allocator };
        pager.write(self.page(NodeId::ALLOCATOR), self.encode_link(allocator));
        Ok(())
    }

    pub(super) async fn read_link(&self, source: &mut impl Source, node: NodeId) -> Result<Link> {
        let page = source.read(&[self.page(node)], Access::Get).await?.pop().unwrap_or_default();
        let Some(&[TAG, a, b, c, d, end @ ..]) = page.first_chunk::<9>() else {
            return Err(self.damaged(node, "it is not part of the free list"));
        };
        let next_free = NodeId(u32::from_be_bytes([a, b, c, d]));
        let next_free = (next_free != NodeId::ROOT).then_some(next_free);
        Ok(Link { next_free, end: NodeId(u32::from_be_bytes(end)) })
    }

    pub(super) fn encode_link(&self, link: Link) -> Bytes {
        let mut page = vec![TAG];
        page.extend(link.next_free.unwrap_or(NodeId::ROOT).0.to_be_bytes());
        page.extend(link.end.0.to_be_bytes());
        page.resize(self.page_size, 0);
        page.into()
    }
}
