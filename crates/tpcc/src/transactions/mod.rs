//! The five transactions (the specification's clauses 2.4 to 2.8).
//!
//! An input is drawn once, and executed again after each conflict. A transaction that fails or
//! rolls back commits nothing. Counters wrap and sums saturate, so that a damaged row can't cause a
//! panic.

mod delivery;
mod new_order;
mod order_status;
mod payment;
mod stock_level;
#[cfg(test)]
mod tests;

use crate::{
    Error, Result,
    database::{Database, missing},
    mix::Kind,
    pager::Pager,
    random::Random,
    rows::{Customer, CustomerByName, DistrictKey, InDistrict, LastName},
    tree::Probe,
};

/// A terminal's home warehouse, as the specification calls it.
#[derive(Clone, Copy)]
pub(crate) struct Home {
    pub warehouse: u16,
    /// The number of warehouses in the database.
    pub warehouses: u16,
}

pub(crate) enum Input {
    NewOrder(new_order::Input),
    Payment(payment::Input),
    OrderStatus(CustomerChoice),
    Delivery(delivery::Input),
    StockLevel(stock_level::Input),
}

/// Why a transaction must not commit.
#[derive(Debug)]
pub(crate) enum Abort {
    /// The order names an item that doesn't exist, as 1% of them do.
    Rollback,
    Failed(Error),
}

impl<E: Into<Error>> From<E> for Abort {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

impl Input {
    pub fn draw(kind: Kind, home: Home, random: &mut Random) -> Self {
        match kind {
            Kind::NewOrder => Self::NewOrder(new_order::Input::draw(home, random)),
            Kind::Payment => Self::Payment(payment::Input::draw(home, random)),
            Kind::OrderStatus => {
                Self::OrderStatus(CustomerChoice::draw(random.district(home.warehouse), random))
            }
            Kind::Delivery => Self::Delivery(delivery::Input::draw(home, random)),
            Kind::StockLevel => Self::StockLevel(stock_level::Input::draw(home, random)),
        }
    }

    /// Returns the main figure that the terminal would show: the order's total, the new balance,
    /// the last order's total, the number of orders delivered, or the number of items low in stock.
    pub async fn execute(&self, db: &mut Database<'_, impl Pager>) -> Result<i64, Abort> {
        Ok(match self {
            Self::NewOrder(input) => input.execute(db).await?,
            Self::Payment(input) => input.execute(db).await?,
            Self::OrderStatus(customer) => order_status::execute(*customer, db).await?,
            Self::Delivery(input) => input.execute(db).await?,
            Self::StockLevel(input) => input.execute(db).await?,
        })
    }
}

#[derive(Clone, Copy)]
pub(crate) enum CustomerChoice {
    Number(InDistrict),
    Name(LastName),
}

impl CustomerChoice {
    fn draw(district: DistrictKey, random: &mut Random) -> Self {
        if random.percent(60) {
            Self::Name(LastName { district, last: random.last_name_to_find() })
        } else {
            Self::Number(district.with(random.customer()))
        }
    }

    /// The first step towards the customer's row.
    fn probe(self, db: &Database<'_, impl Pager>) -> Probe {
        match self {
            Self::Number(key) => db.probe::<Customer>(key),
            Self::Name(name) => db.probe::<CustomerByName>(name),
        }
    }

    /// Of several customers with one last name, this takes the middle one by first name.
    async fn resolve(self, db: &mut Database<'_, impl Pager>) -> Result<InDistrict> {
        match self {
            Self::Number(key) => Ok(key),
            Self::Name(name) => {
                let namesakes: Vec<CustomerByName> = db.rows(&[self.probe(db)]).await?;
                let middle = namesakes.get(namesakes.len().saturating_sub(1) / 2);
                Ok(name.district.with(middle.ok_or_else(missing::<CustomerByName>)?.customer.get()))
            }
        }
    }
}
