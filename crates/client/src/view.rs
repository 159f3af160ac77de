//! Reads, of the latest state or of a snapshot.

use eeva_proto::{self as proto, pipeline_request::Call, pipeline_response::Result as Reply};
use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    Access, Client, Error, Page, Pages, Result, Table, TableId, Version,
    client::{call, wrong_reply},
    patience::Patience,
    search::Want,
};

/// How many requests of one long read are in flight together.
const SPLIT_READ_DEPTH: usize = 4;
const LATEST: u64 = 0;

#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub client: &'a Client,
    pub snapshot: u64,
}

impl<'a> View<'a> {
    pub fn latest(client: &'a Client) -> Self {
        Self { client, snapshot: LATEST }
    }

    /// A snapshot shows what it does, however far the server has come.
    pub fn least_version(self) -> u64 {
        if self.snapshot == LATEST { self.client.least_version() } else { 0 }
    }

    /// So that no other replica shows less afterwards.
    pub fn note_seen(self, versions: impl IntoIterator<Item = Version>) {
        if self.client.link.want() == Want::Replica {
            self.client.link.seen.raise(versions.into_iter().max().unwrap_or_default());
        }
    }

    pub async fn table(self, name: &str) -> Result<Table> {
        // An oversized message would end the pipeline for every call on it.
        if name.len() > self.client.link.current().info.max_message_bytes / 2 {
            return Err(Error::InvalidArgument("the table name is too long".into()));
        }
        let request = proto::GetTableRequest {
            name: name.into(),
            snapshot: self.snapshot,
            least_version: self.least_version(),
        };
        match call(&mut Patience::new(self.client), Call::GetTable(request)).await? {
            Reply::GetTable(reply) => {
                Table::from_wire(reply.table).inspect(|table| self.note_seen([table.version]))
            }
            _ => Err(wrong_reply()),
        }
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
        let reply =
            self.client.unary(|mut stub| async move { stub.list_tables(request).await }).await?;
        self.note_seen(reply.tables.iter().map(|table| Version(table.version)));
        reply.tables.into_iter().map(Some).map(Table::from_wire).collect()
    }

    pub async fn read_page(self, table: TableId, page: u64) -> Result<Page> {
        self.read_once(table, &[page], Access::Get).await?.pages.pop().ok_or_else(wrong_reply)
    }

    pub async fn read(self, table: TableId, pages: &[u64], access: Access) -> Result<Pages> {
        let limit = self.client.link.current().info.max_pages_per_read;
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
        let request = proto::ReadRequest {
            table: table.0,
            pages: pages.to_vec(),
            access: access.to_wire(),
            snapshot: self.snapshot,
            least_version: self.least_version(),
        };
        let Reply::Read(reply) = call(&mut Patience::new(self.client), Call::Read(request)).await?
        else {
            return Err(wrong_reply());
        };
        if !reply.pages.iter().map(|page| &page.number).eq(pages) {
            return Err(Error::bad_reply("it holds other pages than those asked for"));
        }
        self.note_seen(reply.pages.iter().map(|page| Version(page.version)));
        Pages::from_wire(reply.pages, reply.hits, self.client.page_size())
    }
}
