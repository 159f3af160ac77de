//! Pages in memory, which stand in for the server in tests.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use eeva_client::{Access, PageReader, PageWriter, TableId};

use crate::{
    Result,
    pager::{PageId, Source},
};

#[derive(Clone, Default)]
pub(crate) struct Memory {
    pub pages: BTreeMap<PageId, Bytes>,
    /// The pages that `read_cached` returns.
    pub cached: BTreeSet<PageId>,
    /// Each call of `read`.
    pub reads: Vec<(Vec<PageId>, Access)>,
}

impl Source for Memory {
    async fn read(&mut self, pages: &[PageId], access: Access) -> Result<Vec<Bytes>> {
        self.reads.push((pages.to_vec(), access));
        Ok(pages.iter().map(|id| self.pages.get(id).cloned().unwrap_or_default()).collect())
    }

    fn read_cached(&mut self, id: PageId) -> Option<Bytes> {
        self.pages.get(self.cached.get(&id)?).cloned()
    }
}

impl PageReader for Memory {
    async fn read_or_zeros(&mut self, table: TableId, page: u64) -> eeva_client::Result<Bytes> {
        Ok(self.pages.get(&(table, page)).cloned().unwrap_or_default())
    }
}

impl PageWriter for Memory {
    fn write_page(&mut self, table: TableId, page: u64, data: Bytes) {
        self.pages.insert((table, page), data);
    }
}
