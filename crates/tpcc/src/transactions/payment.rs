//! Payment: a customer, sometimes of another warehouse, pays at a district.

use zerocopy::big_endian::I64;

use super::{CustomerChoice, Home};
use crate::{Result, database::Database, pager::Pager, random::Random, rows::*};

pub(crate) struct Input {
    pub district: DistrictKey,
    pub customer: CustomerChoice,
    pub cents: u32,
}

impl Input {
    pub fn draw(home: Home, random: &mut Random) -> Self {
        let district = random.district(home.warehouse);
        let customer_district = if random.percent(15) {
            let remote = random.remote_warehouse(home.warehouse, home.warehouses);
            random.district(remote)
        } else {
            district
        };
        let customer = CustomerChoice::draw(customer_district, random);
        Self { district, customer, cents: random.within(100..=500_000) }
    }

    pub async fn execute(&self, db: &mut Database<'_, impl Pager>) -> Result<i64> {
        let probes = [
            db.probe::<Warehouse>(self.district.warehouse),
            db.probe::<District>(self.district),
            db.probe::<History>(self.district).end(),
            self.customer.probe(db),
        ];
        db.prefetch(&probes).await?;
        let cents = i64::from(self.cents);
        let mut warehouse: Warehouse = db.get(self.district.warehouse).await?;
        add(&mut warehouse.ytd, cents);
        db.update(&warehouse).await?;

        let mut district: District = db.get(self.district).await?;
        let key = self.district.with(district.next_history.get());
        add(&mut district.ytd, cents);
        district.next_history = district.next_history.get().wrapping_add(1).into();
        db.update(&district).await?;

        let customer = self.customer.resolve(db).await?;
        let data = column(&[&warehouse.name, b"    ", &district.name]);
        db.insert(&History { key, customer, date: now(), amount: self.cents.into(), data }).await?;

        let mut customer: Customer = db.get(customer).await?;
        add(&mut customer.balance, -cents);
        add(&mut customer.ytd_payment, cents);
        customer.payment_count = customer.payment_count.get().wrapping_add(1).into();
        if customer.credit == *b"BC" {
            customer.data = column(&[self.note(customer.key).as_bytes(), &customer.data]);
        }
        db.update(&customer).await?;
        Ok(customer.balance.get())
    }

    /// What is remembered of a payment by a customer with bad credit.
    fn note(&self, InDistrict { district: theirs, number }: InDistrict) -> String {
        let Self { district: DistrictKey { warehouse, district }, cents, .. } = self;
        format!("{number} {} {} {district} {warehouse} {cents}|", theirs.district, theirs.warehouse)
    }
}

pub(super) fn add(sum: &mut I64, cents: i64) {
    sum.set(sum.get().saturating_add(cents));
}
