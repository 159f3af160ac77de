use std::{collections::BTreeSet, sync::LazyLock};

use eeva_client::TableId;
use futures::executor::block_on;

use super::*;
use crate::{
    Mix, catalog::Catalog, check::check_source, memory::Memory, population::populate, rows::*,
};

static CATALOG: LazyLock<Catalog> = LazyLock::new(|| Catalog {
    warehouses: 2,
    page_size: 8192,
    tables: (1..=11).map(TableId).collect(),
});

static LOADED: LazyLock<Memory> = LazyLock::new(|| {
    let mut memory = Memory::default();
    for part in 0..=CATALOG.warehouses {
        let store = async |pages| {
            memory.pages.extend(pages);
            Ok(())
        };
        block_on(populate(&CATALOG, part, 1, store)).unwrap();
    }
    memory
});

fn open(pager: &mut Memory) -> Database<'_, Memory> {
    Database { catalog: &CATALOG, pager }
}

fn problems(memory: &mut Memory) -> Vec<String> {
    block_on(check_source(&CATALOG, memory, &|_, _| {})).unwrap().problems
}

fn home(warehouse: u16) -> Home {
    Home { warehouse, warehouses: CATALOG.warehouses }
}

#[tokio::test]
async fn an_order_is_entered_shown_and_paid_for() {
    let mut memory = std::thread::spawn(|| LOADED.clone()).join().unwrap();
    let db = &mut open(&mut memory);
    let district = DistrictKey::new(1, 3);
    let stock = StockKey { warehouse: 2.into(), item: 7.into() };
    let customer = district.with(42);
    let price = i64::from(db.get::<Item>(stock.item).await.unwrap().price.get());
    let scarce = Stock { quantity: 12.into(), ..db.get(stock).await.unwrap() };
    db.update(&scarce).await.unwrap();

    let order = new_order::Input { customer, lines: vec![new_order::Line { stock, quantity: 4 }] };
    let total = order.execute(db).await.unwrap();
    assert!((2 * price..6 * price).contains(&total), "taxes and the discount are bounded");
    let after: Stock = db.get(stock).await.unwrap();
    assert_eq!((after.quantity.get(), after.ytd.get(), after.remote_count.get()), (99, 4, 1));
    let customer = CustomerChoice::Number(customer);
    assert_eq!(order_status::execute(customer, db).await.unwrap(), 4 * price);
    assert_eq!(payment::Input { district, customer, cents: 500 }.execute(db).await.unwrap(), -1500);

    let delivery = delivery::Input { warehouse: 1, carrier: 5 };
    for _ in 0..900 {
        assert_eq!(delivery.execute(db).await.unwrap(), 10);
    }
    assert_eq!(delivery.execute(db).await.unwrap(), 1, "only the new order was left");
    assert_eq!(db.get::<Order>(district.with(3001)).await.unwrap().carrier, 5);
    assert_eq!(stock_level::Input { district, threshold: 10 }.execute(db).await.unwrap(), 0);
    assert!(stock_level::Input { district, threshold: 101 }.execute(db).await.unwrap() > 95);
}

#[test]
fn the_base_mix_keeps_the_database_consistent() {
    let mut memory = LOADED.clone();
    let mut random = Random::new(7, 0);
    let mut rollbacks = 0;
    for step in 0..3000 {
        let input = Input::draw(Mix::BASE.choose(&mut random), home(1 + step % 2), &mut random);
        let must_roll_back = matches!(&input, Input::NewOrder(order)
            if order.lines.iter().any(|line| line.stock.item.get() > ITEMS));
        if must_roll_back {
            let outcome = block_on(input.execute(&mut open(&mut memory.clone())));
            assert!(matches!(outcome, Err(Abort::Rollback)));
            rollbacks += 1;
        } else {
            block_on(input.execute(&mut open(&mut memory))).unwrap();
        }
        memory.reads.clear();
    }
    assert!((5..25).contains(&rollbacks), "{rollbacks} rollbacks");
    assert_eq!(problems(&mut memory), [""; 0]);
}

#[test]
fn an_order_takes_few_round_trips() {
    let mut memory = LOADED.clone();
    let mut fetched = BTreeSet::new();
    let order = Input::draw(Kind::NewOrder, home(1), &mut Random::new(1, 0));
    block_on(order.execute(&mut open(&mut memory))).unwrap();
    memory
        .reads
        .retain(|(pages, _)| pages.iter().filter(|page| fetched.insert(**page)).count() > 0);
    // One for each level, and one for each tree that splits.
    assert!(memory.reads.len() <= 3 + 4, "{} round trips", memory.reads.len());
}

#[test]
fn check_catches_each_kind_of_damaged_row() {
    let mut memory = LOADED.clone();
    let db = &mut open(&mut memory);
    let district = |number| DistrictKey::new(2, number);
    block_on(async {
        let row = District { ytd: 1.into(), ..db.get(district(1)).await? };
        db.update(&row).await?;
        let row = District { next_order: 9.into(), ..db.get(district(2)).await? };
        db.update(&row).await?;
        db.delete::<NewOrder>(district(3).with(2500)).await?;
        db.delete::<OrderLine>(LineKey { order: district(4).with(1), line: 1.into() }).await?;
        let row = Customer { last: [b'X'; 16], ..db.get(district(5).with(1)).await? };
        db.update(&row).await?;
        let row = Order { customer: 0.into(), ..db.get(district(6).with(1)).await? };
        db.update(&row).await?;
        db.delete::<Item>(5.into()).await
    })
    .unwrap();
    let expected = [
        "tpcc.item: a tree has 99999 rows",
        "warehouse 2: condition 1",
        "warehouse 2, district 2: condition 2",
        "warehouse 2, district 3: condition 3",
        "warehouse 2, district 4: condition 4",
        "warehouse 2, district 5: the index by name",
        "warehouse 2, district 6: the index by customer",
    ];
    let found = problems(&mut memory);
    assert_eq!(found.len(), expected.len(), "{found:?}");
    for (problem, start) in found.iter().zip(expected) {
        assert!(problem.starts_with(start), "{problem}");
    }
}
