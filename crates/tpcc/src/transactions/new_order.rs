//! New-order: enters an order of 5 to 15 lines, and takes its items from stock.

use super::{Abort, Home};
use crate::{database::Database, pager::Pager, random::Random, rows::*};

/// Rates are in hundredths of a percent.
const WHOLE: i128 = 10_000;

pub(crate) struct Input {
    pub customer: InDistrict,
    pub lines: Vec<Line>,
}

pub(crate) struct Line {
    pub stock: StockKey,
    pub quantity: u16,
}

impl Input {
    pub fn draw(home: Home, random: &mut Random) -> Self {
        let warehouse = home.warehouse;
        let customer = random.district(warehouse).with(random.customer());
        let line_count = random.within(5..=15);
        let mistyped = random.percent(1);
        let lines = (1..=line_count).map(|line| {
            let item = if mistyped && line == line_count { ITEMS + 1 } else { random.item() };
            let supplier = if random.percent(1) {
                random.remote_warehouse(warehouse, home.warehouses)
            } else {
                warehouse
            };
            let stock = StockKey { warehouse: supplier.into(), item: item.into() };
            Line { stock, quantity: random.within(1..=10) }
        });
        Self { customer, lines: lines.collect() }
    }

    pub async fn execute(&self, db: &mut Database<'_, impl Pager>) -> Result<i64, Abort> {
        self.prefetch(db).await?;
        let home = self.customer.district;
        let warehouse: Warehouse = db.get(home.warehouse).await?;
        let customer: Customer = db.get(self.customer).await?;
        let mut district: District = db.get(home).await?;
        let order = Order {
            key: home.with(district.next_order.get()),
            customer: self.customer.number,
            entered: now(),
            carrier: 0.into(),
            line_count: self.lines.len() as u8,
            all_local: self.lines.iter().all(|line| line.stock.warehouse == home.warehouse).into(),
        };
        district.next_order = district.next_order.get().wrapping_add(1).into();
        db.update(&district).await?;
        db.insert(&order).await?;
        db.insert(&order.index_entry()).await?;
        db.insert(&NewOrder { key: order.key }).await?;
        let mut cents = 0;
        for (number, line) in (1..).zip(&self.lines) {
            let key = LineKey { order: order.key, line: number.into() };
            cents += i128::from(line.enter(key, db).await?);
        }
        let taxed = WHOLE + i128::from(warehouse.tax.get()) + i128::from(district.tax.get());
        let discounted = WHOLE - i128::from(customer.discount.get());
        Ok((cents * taxed * discounted / (WHOLE * WHOLE)) as i64)
    }

    async fn prefetch(&self, db: &mut Database<'_, impl Pager>) -> crate::Result<()> {
        let home = self.customer.district;
        let mut probes = vec![
            db.probe::<Warehouse>(home.warehouse),
            db.probe::<District>(home),
            db.probe::<Customer>(self.customer),
            db.probe::<OrderByCustomer>(self.customer).end(),
            db.probe::<Order>(home).end(),
            db.probe::<NewOrder>(home).end(),
            db.probe::<OrderLine>(home).end(),
        ];
        for line in &self.lines {
            probes.extend([db.probe::<Item>(line.stock.item), db.probe::<Stock>(line.stock)]);
        }
        db.prefetch(&probes).await
    }
}

impl Line {
    /// Returns the line's amount.
    async fn enter(&self, key: LineKey, db: &mut Database<'_, impl Pager>) -> Result<u32, Abort> {
        let home = key.order.district;
        let item: Item = db.first(self.stock.item).await?.ok_or(Abort::Rollback)?;
        let mut stock: Stock = db.get(self.stock).await?;
        let restocked = if stock.quantity.get() < self.quantity + 10 { 91 } else { 0 };
        stock.quantity = (stock.quantity.get() + restocked - self.quantity).into();
        stock.ytd = stock.ytd.get().wrapping_add(self.quantity.into()).into();
        stock.order_count = stock.order_count.get().wrapping_add(1).into();
        let remote = u16::from(self.stock.warehouse != home.warehouse);
        stock.remote_count = stock.remote_count.get().wrapping_add(remote).into();
        db.update(&stock).await?;
        let amount = item.price.get().saturating_mul(self.quantity.into());
        let line = OrderLine {
            key,
            item: item.key,
            supplier: self.stock.warehouse,
            delivered: 0.into(),
            quantity: self.quantity.into(),
            amount: amount.into(),
            district_info: stock.district_info[usize::from(home.district.get()) - 1],
        };
        db.insert(&line).await?;
        Ok(amount)
    }
}
