//! Verifying a database: its trees, its indexes, and the consistency conditions 1 to 4 of the
//! specification's clause 3.3.2.

use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
};

use eeva_client::Client;
use serde::Serialize;

use crate::{Error, Progress, Result, catalog::Catalog, pager::Source, rows::*};

/// What a check found.
#[derive(Default, Serialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct CheckReport {
    pub warehouses: u16,
    /// Pages in the trees that are sound.
    pub pages: u64,
    /// Rows in all tables and indexes.
    pub rows: u64,
    /// The orders that the districts have numbered, loaded ones included.
    pub orders: u64,
    /// Empty if the database is consistent.
    pub problems: Vec<String>,
}

/// Reads the whole database from one snapshot, so it may run beside a load of transactions.
pub async fn check(client: &Client, progress: Progress<'_>) -> Result<CheckReport> {
    let catalog = Catalog::open(client).await?;
    check_source(&catalog, &mut client.snapshot().await?, progress).await
}

pub(crate) async fn check_source(
    catalog: &Catalog,
    source: &mut impl Source,
    progress: Progress<'_>,
) -> Result<CheckReport> {
    let report = CheckReport { warehouses: catalog.warehouses, ..CheckReport::default() };
    let mut checker = Checker { catalog, source, report, unreadable: false };
    checker.count::<Item>(0, ITEMS, |_| {}).await?;
    for warehouse in 1..=catalog.warehouses {
        checker.warehouse(warehouse).await?;
        progress(f64::from(warehouse) / f64::from(catalog.warehouses), "checking");
    }
    Ok(checker.report)
}

struct Checker<'a, S> {
    catalog: &'a Catalog,
    source: &'a mut S,
    report: CheckReport,
    /// One of this warehouse's trees is broken, so its sums would only add noise.
    unreadable: bool,
}

#[derive(Default)]
struct Totals(BTreeMap<DistrictKey, DistrictTotals>);

impl Totals {
    fn of(&mut self, district: DistrictKey) -> &mut DistrictTotals {
        self.0.entry(district).or_default()
    }
}

#[derive(Default)]
struct DistrictTotals {
    ytd: i128,
    next_order: u32,
    last_order: u32,
    lines_ordered: u64,
    lines: u64,
    /// The first and the last new order.
    new_order_span: Option<(u32, u32)>,
    new_orders: u64,
    /// Hashes of an index's entries, xor those of the entries that the rows imply. Must be 0.
    name_index: u64,
    order_index: u64,
}

impl<S: Source> Checker<'_, S> {
    async fn warehouse(&mut self, number: u16) -> Result<()> {
        self.unreadable = false;
        let mut ytd = 0;
        self.count(number, 1, |row: Warehouse| ytd = row.ytd.get().into()).await?;
        self.count::<Stock>(number, ITEMS, |_| {}).await?;
        self.walk::<History>(number, |_| {}).await?;
        let totals = self.district_totals(number).await?;
        if self.unreadable {
            return Ok(());
        }
        let districts_ytd: i128 = totals.0.values().map(|district| district.ytd).sum();
        if ytd != districts_ytd {
            self.report.problems.push(format!(
                "warehouse {number}: condition 1: it has taken {ytd} cents, and its districts \
                 {districts_ytd}"
            ));
        }
        for (DistrictKey { warehouse, district }, totals) in totals.0 {
            self.report.orders += u64::from(totals.last_order);
            let with_district =
                |problem| format!("warehouse {warehouse}, district {district}: {problem}");
            self.report.problems.extend(totals.problems().into_iter().map(with_district));
        }
        Ok(())
    }

    async fn district_totals(&mut self, number: u16) -> Result<Totals> {
        let mut totals = Totals::default();
        let district = |row: District| {
            let totals = totals.of(row.key);
            totals.ytd = row.ytd.get().into();
            totals.next_order = row.next_order.get();
        };
        self.count(number, DISTRICTS.into(), district).await?;
        let order = |row: Order| {
            let totals = totals.of(row.key.district);
            totals.last_order = row.key.number.get();
            totals.lines_ordered += u64::from(row.line_count);
            totals.order_index ^= hash(row.index_entry());
        };
        self.walk(number, order).await?;
        let new_order = |row: NewOrder| {
            let totals = totals.of(row.key.district);
            let order = row.key.number.get();
            totals.new_order_span.get_or_insert((order, order)).1 = order;
            totals.new_orders += 1;
        };
        self.walk(number, new_order).await?;
        self.walk(number, |row: OrderLine| totals.of(row.key.order.district).lines += 1).await?;
        let by_customer =
            |row: OrderByCustomer| totals.of(row.customer.district).order_index ^= hash(row);
        self.walk(number, by_customer).await?;
        let mut name =
            |entry: CustomerByName| totals.of(entry.name.district).name_index ^= hash(entry);
        let customers = CUSTOMERS * u32::from(DISTRICTS);
        self.count(number, customers, |row: Customer| name(row.index_entry())).await?;
        self.count(number, customers, name).await?;
        Ok(totals)
    }

    /// Walks a tree whose number of rows never changes.
    async fn count<R: Row>(
        &mut self,
        warehouse: u16,
        rows: u32,
        visit: impl FnMut(R),
    ) -> Result<()> {
        if let Some(found) =
            self.walk(warehouse, visit).await?.filter(|found| *found != rows.into())
        {
            let name = LAYOUTS[R::INDEX].name;
            self.report.problems.push(format!("{name}: a tree has {found} rows instead of {rows}"));
        }
        Ok(())
    }

    /// Returns the number of rows, unless the tree is broken.
    async fn walk<R: Row>(
        &mut self,
        warehouse: u16,
        mut visit: impl FnMut(R),
    ) -> Result<Option<u64>> {
        let mut rows = 0;
        let tree = self.catalog.tree::<R>(warehouse);
        let verified = tree.verify(self.source, |row| {
            rows += 1;
            visit(R::decode(row));
        });
        let verified = verified.await;
        self.report.rows += rows;
        self.report.problems.push(match verified {
            Ok(pages) => {
                self.report.pages += pages;
                return Ok(Some(rows));
            }
            Err(Error::Damaged(problem)) => problem,
            Err(Error::Client(
                error @ (eeva_client::Error::OutOfRange(_) | eeva_client::Error::DataLoss(_)),
            )) => format!("{}: {error}", tree.layout.name),
            Err(error) => return Err(error),
        });
        self.unreadable = true;
        Ok(None)
    }
}

impl DistrictTotals {
    fn problems(&self) -> Vec<String> {
        let Self { next_order, last_order, lines_ordered, lines, new_orders, .. } = *self;
        let mut problems = Vec::new();
        if next_order.checked_sub(1) != Some(last_order) {
            problems.push(format!(
                "condition 2: the next order is {next_order}, and the last one {last_order}"
            ));
        }
        if let Some((first, last)) = self.new_order_span {
            if last != last_order {
                problems.push(format!(
                    "condition 2: the last new order is {last}, and the last order {last_order}"
                ));
            }
            if u64::from(last - first) + 1 != new_orders {
                problems.push(format!(
                    "condition 3: there are {new_orders} new orders from {first} to {last}"
                ));
            }
        }
        if lines_ordered != lines {
            problems.push(format!(
                "condition 4: the orders count {lines_ordered} lines, and there are {lines}"
            ));
        }
        if self.name_index != 0 {
            problems.push("the index by name disagrees with the customers".into());
        }
        if self.order_index != 0 {
            problems.push("the index by customer disagrees with the orders".into());
        }
        problems
    }
}

fn hash(entry: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    entry.hash(&mut hasher);
    hasher.finish()
}
