//! Stock-level: counts the items of a district's last 20 orders that are running out.

use super::Home;
use crate::{
    Result,
    database::{Database, missing},
    pager::Pager,
    random::Random,
    rows::*,
};

const RECENT_ORDERS: u32 = 20;

pub(crate) struct Input {
    pub district: DistrictKey,
    pub threshold: u16,
}

impl Input {
    /// The specification has ten terminals at a warehouse, each watching one district. A terminal
    /// here never pauses and stands for all ten, so it picks a random district.
    pub fn draw(home: Home, random: &mut Random) -> Self {
        Self { district: random.district(home.warehouse), threshold: random.within(10..=20) }
    }

    pub async fn execute(&self, db: &mut Database<'_, impl Pager>) -> Result<i64> {
        let next = db.get::<District>(self.district).await?.next_order.get();
        let [first, last] =
            [RECENT_ORDERS, 1].map(|back| self.district.with(next.saturating_sub(back)));
        let lines: Vec<OrderLine> = db.rows(&[db.range::<OrderLine, _>(first, last)]).await?;
        let mut items: Vec<_> = lines.iter().map(|line| line.item).collect();
        items.sort_unstable();
        items.dedup();
        let warehouse = self.district.warehouse;
        let probes: Vec<_> =
            items.iter().map(|&item| db.probe::<Stock>(StockKey { warehouse, item })).collect();
        let stock: Vec<Stock> = db.rows(&probes).await?;
        if stock.len() != items.len() {
            return Err(missing::<Stock>());
        }
        Ok(stock.iter().filter(|stock| stock.quantity.get() < self.threshold).count() as i64)
    }
}
