//! Finding the database on a server.
//!
//! The table `tpcc.catalog` is created first and gets its one page last. That tells an interrupted
//! load from a finished load, and from tables that somebody else made.

use eeva_client::{Client, Commit, Table, TableId};

use crate::{
    Error, Result,
    rows::{Item, LAYOUTS, Row},
    tree::Tree,
};

const NAME: &str = "tpcc.catalog";
/// Followed by the number of warehouses, as a big-endian `u16`.
const MAGIC: &[u8] = b"eeva-tpcc 1\n";

#[derive(Clone, Debug)]
pub(crate) struct Catalog {
    pub warehouses: u16,
    pub page_size: usize,
    /// In the order of [`LAYOUTS`].
    pub tables: Vec<TableId>,
}

impl Catalog {
    pub async fn open(client: &Client) -> Result<Self> {
        let snapshot = client.snapshot().await?;
        let existing = snapshot.tables().await?;
        let named = |name| existing.iter().find(|table| table.name == name);
        let catalog = named(NAME).filter(|table| table.page_count > 0).ok_or(Error::NotLoaded)?;
        let page = snapshot.read_page(catalog.id, 0).await?.data;
        let count = page.strip_prefix(MAGIC).and_then(|rest| rest.first_chunk());
        let warehouses = count.map(|count| u16::from_be_bytes(*count)).filter(|count| *count > 0);
        let warehouses = warehouses
            .ok_or_else(|| Error::Damaged(format!("{NAME} is damaged or from a later release")))?;
        let tables = LAYOUTS.iter().map(|layout| match named(layout.name) {
            Some(table) => Ok(table.id),
            None => Err(Error::Damaged(format!("table {} is missing", layout.name))),
        });
        Ok(Self { warehouses, page_size: page.len(), tables: tables.collect::<Result<_>>()? })
    }

    /// Creates the empty tables. Also returns the commit that marks the load as complete.
    pub async fn create(client: &Client, warehouses: u16, replace: bool) -> Result<(Self, Commit)> {
        let mut old = client.tables().await?;
        old.retain(|table| {
            table.name == NAME || LAYOUTS.iter().any(|layout| layout.name == table.name)
        });
        let interrupted = |table: &Table| table.name == NAME && table.page_count == 0;
        if let Some(table) = old.first()
            && !replace
            && !old.iter().any(interrupted)
        {
            return Err(Error::AlreadyLoaded(table.name.clone()));
        }
        // The catalog is the oldest table, so it is dropped first.
        for table in old {
            client.drop_table(table.id).await?;
        }
        let mut page = [MAGIC, &warehouses.to_be_bytes()].concat();
        page.resize(client.page_size(), 0);
        let mut completion = Commit::new();
        completion.write(client.create_table(NAME).await?.id, 0, page);
        let mut tables = Vec::new();
        for layout in &LAYOUTS {
            tables.push(client.create_table(layout.name).await?.id);
        }
        Ok((Self { warehouses, page_size: client.page_size(), tables }, completion))
    }

    /// Drops what [`create`](Self::create) made. The catalog goes last, so that it marks any tables
    /// that a failure leaves behind.
    pub async fn remove(&self, client: &Client) -> Result<()> {
        for table in &self.tables {
            client.drop_table(*table).await?;
        }
        Ok(client.drop_table(client.table(NAME).await?.id).await?)
    }

    /// The tree that holds a warehouse's rows. Items belong to no warehouse, and have one tree.
    pub fn tree<R: Row>(&self, warehouse: u16) -> Tree {
        let (partition, partitions) =
            if R::INDEX == Item::INDEX { (0, 1) } else { (warehouse - 1, self.warehouses) };
        let layout = &LAYOUTS[R::INDEX];
        let table = self.tables[R::INDEX];
        Tree { layout, table, page_size: self.page_size, partition, partitions }
    }
}
