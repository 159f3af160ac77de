//! Delivery: delivers the oldest new order of each of a warehouse's districts.

use super::{Home, payment::add};
use crate::{Result, database::Database, pager::Pager, random::Random, rows::*};

pub(crate) struct Input {
    pub warehouse: u16,
    pub carrier: u16,
}

impl Input {
    pub fn draw(home: Home, random: &mut Random) -> Self {
        Self { warehouse: home.warehouse, carrier: random.within(1..=10) }
    }

    pub async fn execute(&self, db: &mut Database<'_, impl Pager>) -> Result<i64> {
        let districts = || DistrictKey::all(self.warehouse);
        let heads: Vec<_> = districts().map(|key| db.probe::<NewOrder>(key).start()).collect();
        db.prefetch(&heads).await?;
        let mut oldest = Vec::new();
        for district in districts() {
            oldest.extend(db.first::<NewOrder>(district).await?.map(|row| row.key));
        }

        let with_lines = |&key| [db.probe::<Order>(key), db.probe::<OrderLine>(key)];
        db.prefetch(&oldest.iter().flat_map(with_lines).collect::<Vec<_>>()).await?;
        let mut bills = Vec::new();
        for order in oldest {
            bills.push(self.deliver(order, db).await?);
        }

        let customers: Vec<_> = bills.iter().map(|bill| db.probe::<Customer>(bill.0)).collect();
        db.prefetch(&customers).await?;
        for &(customer, cents) in &bills {
            let mut customer: Customer = db.get(customer).await?;
            add(&mut customer.balance, cents);
            customer.delivery_count = customer.delivery_count.get().wrapping_add(1).into();
            db.update(&customer).await?;
        }
        Ok(bills.len() as i64)
    }

    /// Returns who owes how much for the order.
    async fn deliver(
        &self,
        key: InDistrict,
        db: &mut Database<'_, impl Pager>,
    ) -> Result<(InDistrict, i64)> {
        db.delete::<NewOrder>(key).await?;
        let order = Order { carrier: self.carrier.into(), ..db.get(key).await? };
        db.update(&order).await?;
        let delivered = now();
        let mut cents = 0;
        for line in db.rows::<OrderLine>(&[db.probe::<OrderLine>(key)]).await? {
            cents += i64::from(line.amount.get());
            db.update(&OrderLine { delivered, ..line }).await?;
        }
        Ok((key.district.with(order.customer.get()), cents))
    }
}
