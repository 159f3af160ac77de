//! Order-status: reads a customer's last order.

use super::CustomerChoice;
use crate::{
    Result,
    database::{Database, missing},
    pager::Pager,
    rows::*,
};

pub(super) async fn execute(
    choice: CustomerChoice,
    db: &mut Database<'_, impl Pager>,
) -> Result<i64> {
    let customer = choice.resolve(db).await?;
    let orders_probe = db.probe::<OrderByCustomer>(customer);
    db.prefetch(&[db.probe::<Customer>(customer), orders_probe]).await?;
    db.get::<Customer>(customer).await?;
    let last = db.rows::<OrderByCustomer>(&[orders_probe]).await?.pop();
    let order = customer.district.with(last.ok_or_else(missing::<OrderByCustomer>)?.order.get());

    let lines_probe = db.probe::<OrderLine>(order);
    db.prefetch(&[db.probe::<Order>(order), lines_probe]).await?;
    let lines: Vec<OrderLine> = db.rows(&[lines_probe]).await?;
    if lines.len() != usize::from(db.get::<Order>(order).await?.line_count) {
        return Err(missing::<OrderLine>());
    }
    Ok(lines.iter().map(|line| i64::from(line.amount.get())).sum())
}
