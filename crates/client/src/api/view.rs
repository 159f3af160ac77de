//! Reads, of the latest state or of a snapshot.

use eeva_proto as proto;
use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    Access, Client, Error, Page, Pages, Result, Table, TableId, Version,
    connection::{Role, unary_rpc},
    transport::{Call, Reply},
    types::table_from_wire,
};

/// How many requests of one long read are in flight together.
const SPLIT_READ_DEPTH: usize = 4;
/// The snapshot id that stands for the latest state.
const LATEST: u64 = 0;

/// What a read is addressed to: a snapshot, or the latest state.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub client: &'a Client,
    pub snapshot: u64,
}

impl<'a> View<'a> {
    pub fn latest(client: &'a Client) -> Self {
        Self { client, snapshot: LATEST }
    }

    /// The oldest version that a reply may show. A snapshot's version is fixed, so it needs none.
    pub fn least_version(self) -> u64 {
        if self.snapshot == LATEST { self.client.least_version() } else { 0 }
    }

    /// Raises the high-water mark, so that no other replica shows an older version afterwards.
    pub fn note_seen(self, versions: impl IntoIterator<Item = Version>) {
        if self.client.manager.role == Role::Replica {
            self.client.manager.high_water.raise(versions.into_iter().max().unwrap_or_default());
        }
    }

    pub async fn table(self, name: &str) -> Result<Table> {
        // An oversized message would end the pipeline for every call on it.
        if name.len() > self.client.manager.current().info.max_message_bytes / 2 {
            return Err(Error::InvalidArgument("the table name is too long".into()));
        }
        let request = proto::GetTableRequest {
            name: name.into(),
            snapshot: self.snapshot,
            least_version: self.least_version(),
        };
        let reply = self.client.retry_state().call(Call::GetTable(request)).await?;
        let Reply::GetTable(reply) = reply else { return Err(Error::wrong_reply()) };
        let table = table_from_wire(reply.table)?;
        self.note_seen([table.version]);
        Ok(table)
    }

    pub async fn table_by_id(self, id: TableId) -> Result<Table> {
        let first = self.tables_after(id.0.saturating_sub(1)).await?.into_iter().next();
        let missing = || Error::NotFound(format!("there is no table with id {id}"));
        first.filter(|table| table.id == id).ok_or_else(missing)
    }

    pub async fn tables(self) -> Result<Vec<Table>> {
        let mut tables = Vec::<Table>::new();
        loop {
            let after_id = tables.last().map_or(0, |table| table.id.0);
            let more = self.tables_after(after_id).await?;
            match more.last() {
                None => return Ok(tables),
                // Several replies show one state only through a snapshot.
                Some(_) if after_id > 0 && self.snapshot == LATEST => {
                    let snapshot = self.client.snapshot().await?;
                    return Box::pin(snapshot.view().tables()).await;
                }
                Some(last) if last.id.0 > after_id => tables.extend(more),
                Some(_) => return Err(Error::bad_reply("it lists the same tables again")),
            }
        }
    }

    async fn tables_after(self, after_id: u32) -> Result<Vec<Table>> {
        let request = proto::ListTablesRequest {
            snapshot: self.snapshot,
            after_id,
            least_version: self.least_version(),
        };
        let reply = self.client.send(unary_rpc!(list_tables, request)).await?;
        self.note_seen(reply.tables.iter().map(|table| Version(table.version)));
        reply.tables.into_iter().map(Some).map(table_from_wire).collect()
    }

    pub async fn read_page(self, table: TableId, page: u64) -> Result<Page> {
        let mut read = self.read_once(table, &[page], Access::Get).await?;
        read.pages.pop().ok_or_else(Error::wrong_reply)
    }

    pub async fn read(self, table: TableId, pages: &[u64], access: Access) -> Result<Pages> {
        let limit = self.client.manager.current().info.max_pages_per_read;
        if pages.len() <= limit {
            self.read_once(table, pages, access).await
        } else {
            Box::pin(self.read_split(table, pages, access, limit)).await
        }
    }

    async fn read_split(
        self,
        table: TableId,
        pages: &[u64],
        access: Access,
        limit: usize,
    ) -> Result<Pages> {
        let own_snapshot = match self.snapshot {
            LATEST => Some(self.client.snapshot().await?),
            _ => None,
        };
        let view = own_snapshot.as_ref().map_or(self, |snapshot| snapshot.view());
        let reads: Vec<_> =
            pages.chunks(limit).map(|chunk| view.read_once(table, chunk, access)).collect();
        let mut parts = stream::iter(reads).buffered(SPLIT_READ_DEPTH);
        let mut whole = Pages { pages: Vec::with_capacity(pages.len()), ..Pages::default() };
        while let Some(part) = parts.try_next().await? {
            whole.pages.extend(part.pages);
            whole.hits += part.hits;
        }
        Ok(whole)
    }

    async fn read_once(self, table: TableId, pages: &[u64], access: Access) -> Result<Pages> {
        let access = if access == Access::Scan { proto::Access::Scan } else { proto::Access::Get };
        let request = proto::ReadRequest {
            table: table.0,
            pages: pages.to_vec(),
            access: access.into(),
            snapshot: self.snapshot,
            least_version: self.least_version(),
        };
        let reply = self.client.retry_state().call(Call::Read(request)).await?;
        let Reply::Read(reply) = reply else { return Err(Error::wrong_reply()) };
        if !reply.pages.iter().map(|page| &page.number).eq(pages) {
            return Err(Error::bad_reply("it holds other pages than those asked for"));
        }
        self.note_seen(reply.pages.iter().map(|page| Version(page.version)));
        Pages::from_wire(reply.pages, reply.hits, self.client.page_size())
    }
}
