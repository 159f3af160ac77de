//! The rows of a new database (the specification's clause 4.3.3).

use bytes::Bytes;
use zerocopy::FromZeros;

use crate::{
    Result,
    catalog::Catalog,
    pager::PageId,
    random::{Random, last_name},
    rows::*,
    tree::Builder,
};

const BATCH_BYTES: usize = 2 << 20;
/// Orders from this number on have yet to be delivered.
const FIRST_NEW_ORDER: u32 = 2101;
const FIRST_PAYMENT_CENTS: u32 = 1000;
const DISTRICT_YTD_CENTS: i64 = (CUSTOMERS * FIRST_PAYMENT_CENTS) as i64;

/// Makes one part of the database, and hands its pages to `store` in batches.
/// Part 0 is the items, and the others are the warehouses.
pub(crate) async fn populate(
    catalog: &Catalog,
    part: u16,
    seed: u64,
    store: impl AsyncFnMut(Vec<(PageId, Bytes)>) -> Result<()>,
) -> Result<()> {
    let random = &mut Random::new(seed, part.into());
    let mut trees = Trees { catalog, part, store };
    if part == 0 {
        return trees.fill((1..=ITEMS).map(|number| item(random, number))).await;
    }
    let each_customer = || {
        DistrictKey::all(part).flat_map(|key| (1..=CUSTOMERS).map(move |number| key.with(number)))
    };
    trees.fill([warehouse(random, part)]).await?;
    trees.fill(DistrictKey::all(part).map(|key| district(random, key))).await?;
    trees.fill((1..=ITEMS).map(|item| stock(random, part, item))).await?;
    trees.fill(each_customer().map(|key| history(random, key))).await?;

    let mut names = Vec::new();
    let customers = each_customer().map(|key| customer(random, key));
    trees.fill(customers.inspect(|customer| names.push(customer.index_entry()))).await?;
    names.sort_unstable();
    trees.fill(names).await?;

    let orders: Vec<_> = DistrictKey::all(part).flat_map(|key| orders(random, key)).collect();
    let mut by_customer: Vec<_> = orders.iter().map(Order::index_entry).collect();
    by_customer.sort_unstable();
    trees.fill(by_customer).await?;
    let undelivered = orders.iter().filter(|order| order.carrier == 0);
    trees.fill(undelivered.map(|order| NewOrder { key: order.key })).await?;
    trees.fill(orders.iter().flat_map(|order| order_lines(random, order))).await?;
    trees.fill(orders).await
}

struct Trees<'a, F> {
    catalog: &'a Catalog,
    part: u16,
    store: F,
}

impl<F: AsyncFnMut(Vec<(PageId, Bytes)>) -> Result<()>> Trees<'_, F> {
    async fn fill<R: Row>(&mut self, sorted_rows: impl IntoIterator<Item = R>) -> Result<()> {
        let mut builder = Builder::new(self.catalog.tree::<R>(self.part));
        for row in sorted_rows {
            builder.push(row.as_bytes());
            if builder.pages.len() * self.catalog.page_size >= BATCH_BYTES {
                (self.store)(std::mem::take(&mut builder.pages)).await?;
            }
        }
        (self.store)(builder.finish()).await
    }
}

fn item(random: &mut Random, number: u32) -> Item {
    Item {
        key: number.into(),
        image: random.within(1..=10_000).into(),
        name: random.text(14),
        price: random.within(100..=10_000).into(),
        data: random.description(),
    }
}

fn warehouse(random: &mut Random, number: u16) -> Warehouse {
    Warehouse {
        key: number.into(),
        name: random.text(6),
        address: random.address(),
        tax: random.within(0..=2000).into(),
        ytd: (DISTRICT_YTD_CENTS * i64::from(DISTRICTS)).into(),
    }
}

fn district(random: &mut Random, key: DistrictKey) -> District {
    District {
        key,
        name: random.text(6),
        address: random.address(),
        tax: random.within(0..=2000).into(),
        ytd: DISTRICT_YTD_CENTS.into(),
        next_order: (CUSTOMERS + 1).into(),
        next_history: (CUSTOMERS + 1).into(),
    }
}

fn stock(random: &mut Random, warehouse: u16, item: u32) -> Stock {
    Stock {
        key: StockKey { warehouse: warehouse.into(), item: item.into() },
        quantity: random.within(10..=100).into(),
        district_info: std::array::from_fn(|_| random.text(24)),
        data: random.description(),
        ..Stock::new_zeroed()
    }
}

fn customer(random: &mut Random, key: InDistrict) -> Customer {
    let number = key.number.get();
    Customer {
        key,
        first: random.text(8),
        middle: *b"OE",
        // Every last name occurs, so a look-up by name always finds a customer.
        last: if number <= 1000 { last_name(number - 1) } else { random.last_name_to_load() },
        address: random.address(),
        phone: random.digits(),
        since: now(),
        credit: if random.percent(10) { *b"BC" } else { *b"GC" },
        credit_limit: 5_000_000.into(),
        discount: random.within(0..=5000).into(),
        balance: (-i64::from(FIRST_PAYMENT_CENTS)).into(),
        ytd_payment: i64::from(FIRST_PAYMENT_CENTS).into(),
        payment_count: 1.into(),
        delivery_count: 0.into(),
        data: random.text(300),
    }
}

fn history(random: &mut Random, customer: InDistrict) -> History {
    let amount = FIRST_PAYMENT_CENTS.into();
    History { key: customer, customer, date: now(), amount, data: random.text(12) }
}

/// One order for each customer, in random order.
fn orders(random: &mut Random, district: DistrictKey) -> Vec<Order> {
    let mut customers: Vec<_> = (1..=CUSTOMERS).collect();
    random.shuffle(&mut customers);
    let orders = (1..).zip(customers).map(|(number, customer)| Order {
        key: district.with(number),
        customer: customer.into(),
        entered: now(),
        carrier: if number < FIRST_NEW_ORDER { random.within(1..=10) } else { 0 }.into(),
        line_count: random.within(5..=15),
        all_local: 1,
    });
    orders.collect()
}

fn order_lines(random: &mut Random, order: &Order) -> Vec<OrderLine> {
    let delivered = order.carrier != 0;
    let lines = (1..=u16::from(order.line_count)).map(|line| OrderLine {
        key: LineKey { order: order.key, line: line.into() },
        item: random.within(1..=ITEMS).into(),
        supplier: order.key.district.warehouse,
        delivered: if delivered { order.entered } else { 0.into() },
        quantity: 5.into(),
        amount: if delivered { 0 } else { random.within(1..=999_999) }.into(),
        district_info: random.text(24),
    });
    lines.collect()
}
