use std::collections::BTreeMap;

use eeva_client::{Access, TableId};
use futures::executor::block_on;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IteratorRandom};

use super::*;
use crate::{Result, memory::Memory};

const SCATTERED: Layout = Layout { name: "test", key_bytes: 2, row_bytes: 6, ascending: false };
const ASCENDING: Layout = Layout { ascending: true, ..SCATTERED };

type Model = BTreeMap<u16, Vec<u8>>;

fn row(key: u16, value: u32) -> Vec<u8> {
    [&key.to_be_bytes()[..], &value.to_be_bytes()].concat()
}

/// Four entries fill a node, so that small trees are deep.
fn build(layout: &'static Layout, rows: u16) -> (Tree, Memory, Model) {
    let tree = Tree { layout, table: TableId(1), page_size: 28, partition: 1, partitions: 3 };
    let model: Model = (0..rows).map(|key| (key * 3, row(key * 3, 0))).collect();
    let mut builder = Builder::new(tree);
    for row in model.values() {
        builder.push(row);
    }
    (tree, Memory { pages: builder.finish().into_iter().collect(), ..Memory::default() }, model)
}

fn verified_rows(tree: Tree, memory: &mut Memory) -> Result<Vec<Vec<u8>>> {
    let mut rows = Vec::new();
    block_on(tree.verify(memory, |row| rows.push(row.to_vec())))?;
    Ok(rows)
}

#[test]
fn random_changes_match_a_model() {
    for seed in 0..24 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let layout = if seed % 2 == 0 { &SCATTERED } else { &ASCENDING };
        let (tree, mut memory, mut model) = build(layout, seed as u16 * 4);
        for step in 0..1200 {
            let growing = step / 400 != 1;
            let key = rng.random_range(0..400);
            let changed = row(key, rng.random());
            if !rng.random_bool(if growing { 0.8 } else { 0.05 }) {
                if let Some(key) = model.keys().copied().choose(&mut rng) {
                    model.remove(&key);
                    block_on(tree.delete(&mut memory, &key.to_be_bytes())).unwrap();
                }
            } else if model.insert(key, changed.clone()).is_some() {
                block_on(tree.update(&mut memory, &changed)).unwrap();
            } else {
                block_on(tree.insert(&mut memory, &changed)).unwrap();
            }
            let high = key + rng.random_range(0..30);
            let probe = Probe::new(tree, &key.to_be_bytes(), &high.to_be_bytes());
            let mut found = Vec::new();
            block_on(find(&mut memory, &[probe], |row| found.push(row.to_vec()))).unwrap();
            assert!(found.iter().eq(model.range(key..=high).map(|(_, row)| row)), "seed {seed}");
            let first = block_on(probe.first(&mut memory)).unwrap();
            assert_eq!(first.as_deref(), found.first().map(Vec::as_slice), "seed {seed}");
            if step % 50 == 0 {
                assert!(verified_rows(tree, &mut memory).unwrap().iter().eq(model.values()));
            }
        }
        assert!(memory.pages.keys().all(|(_, page)| page % 3 == 1), "it left its partition");
    }
}

#[test]
fn look_ups_descend_together_and_only_the_leaves_of_ranges_are_scans() {
    let (tree, mut memory, _) = build(&SCATTERED, 64);
    let probes =
        [(3, 3), (150, 150), (12, 35)].map(|(low, high)| Probe::new(tree, &[0, low], &[0, high]));
    block_on(find(&mut memory, &probes, |_| {})).unwrap();
    let rounds: Vec<_> =
        memory.reads.iter().map(|(pages, access)| (pages.len(), *access)).collect();
    assert_eq!(rounds, [(3, Access::Get), (3, Access::Get), (2, Access::Get), (2, Access::Scan)]);
}

#[test]
fn look_ups_start_below_the_cached_nodes() {
    let (tree, mut memory, model) = build(&SCATTERED, 64);
    let path = block_on(tree.path(&mut memory, &[0, 3])).unwrap();
    memory.cached = path.ancestors.iter().map(|(node, _)| tree.page(node.id)).collect();
    memory.reads.clear();
    let probes = [3, 150].map(|key| Probe::new(tree, &[0, key], &[0, key]));
    let mut found = Vec::new();
    block_on(find(&mut memory, &probes, |row| found.push(row.to_vec()))).unwrap();
    assert_eq!(found, [model[&3].clone(), model[&150].clone()]);
    assert_eq!(Vec::from_iter(memory.reads.iter().map(|(pages, _)| pages.len())), [2, 1]);
}

#[test]
fn a_queue_reuses_its_pages() {
    let (tree, mut memory, _) = build(&ASCENDING, 0);
    for key in 0..2000 {
        block_on(tree.insert(&mut memory, &row(key, 0))).unwrap();
        if let Some(oldest) = key.checked_sub(40) {
            block_on(tree.delete(&mut memory, &oldest.to_be_bytes())).unwrap();
        }
    }
    assert!(memory.pages.len() < 30, "{} pages", memory.pages.len());
}

#[test]
fn damage_never_panics_and_a_misplaced_page_is_caught() {
    let (tree, intact, _) = build(&SCATTERED, 64);
    let mut rng = SmallRng::seed_from_u64(1);
    for _ in 0..3000 {
        let mut memory = intact.clone();
        let page = memory.pages.values_mut().choose(&mut rng).unwrap();
        let mut bytes = page.to_vec();
        bytes[rng.random_range(0..28)] = rng.random();
        *page = bytes.into();
        let _ = verified_rows(tree, &mut memory);
        let _ = block_on(tree.insert(&mut memory, &row(rng.random_range(0..200), 0)));
        let _ = block_on(find(&mut memory, &[Probe::new(tree, &[], &[])], |_| {}));

        let mut memory = intact.clone();
        let pair = intact.pages.iter().choose_multiple(&mut rng, 2);
        memory.pages.insert(*pair[0].0, pair[1].1.clone());
        assert!(matches!(verified_rows(tree, &mut memory), Err(Error::Damaged(_))));
    }
}
