//! Random histories of fork families, checked against a model made of plain maps.

use std::collections::{BTreeMap, BTreeSet};

use eeva_pool::Slot;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IteratorRandom};

use super::*;
use crate::{PageId, PageNo, TableId, Version};

type Pages = BTreeMap<u64, Entry>;
/// A named snapshot, and a table.
type Location = (Option<Version>, TableId);
type Plain = BTreeMap<Location, Pages>;

fn plain(state: &State) -> Plain {
    let named = state.named.values().map(|named| (Some(named.version), &named.tables));
    let catalogs = named.chain([(None, &state.tables)]);
    let tables = catalogs.flat_map(|(at, tables)| tables.iter().map(move |table| (at, table)));
    let pages = |table: &TableState| {
        let pages: Pages = table
            .pages
            .newer_than(Version(0), 0..u64::MAX)
            .map(|(page, entry)| (page.0, entry))
            .collect();
        assert_eq!(pages.len() as u64, table.pages.written());
        assert!(pages.iter().all(|(page, entry)| table.pages.get(PageNo(*page)) == *entry));
        pages
    };
    tables.map(|(at, table)| ((at, table.id), pages(table))).collect()
}

fn slots(model: &Plain) -> BTreeSet<Slot> {
    model.values().flat_map(|pages| pages.values().map(|entry| entry.slot())).collect()
}

fn weight(state: &State) -> u64 {
    MapSerializer::new(state.clone()).map(|item| item.weight()).sum()
}

/// The addresses of the leaves of the latest tables.
fn leaves(state: &State) -> BTreeSet<usize> {
    let latest = State { tables: state.tables.clone(), ..State::default() };
    let address = |item| match item {
        MapItem::Leaf(leaf) => Some(std::sync::Arc::as_ptr(&leaf).addr()),
        _ => None,
    };
    MapSerializer::new(latest).filter_map(address).collect()
}

struct History {
    rng: SmallRng,
    state: State,
    model: Plain,
    slots_used: u64,
    /// Makes families large.
    has_large_families: bool,
}

impl History {
    fn page(&mut self) -> u64 {
        let around = [0, 0, 60, 1020, 1 << 20, (1 << 48) - 9][self.rng.random_range(0..6)];
        around + self.rng.random_range(0..8)
    }

    fn slot(&mut self) -> Slot {
        self.slots_used += 1;
        Slot(self.slots_used << 30)
    }

    /// Chooses a change, and makes it in the model.
    fn next_change(&mut self) -> Change {
        let version = self.state.version;
        let new = TableId(self.state.last_table + 1);
        let name = std::sync::Arc::<str>::from(version.to_string());
        let Some(table) = self.state.tables.iter().map(|table| table.id).choose(&mut self.rng)
        else {
            self.model.insert((None, new), Pages::new());
            return Change::Name { table: new, version, name };
        };
        let &(snapshot, any) = self.model.keys().choose(&mut self.rng).unwrap();
        let origin = Origin { snapshot, table: any };
        let page = self.page();
        let family = self.state.table_at(origin).unwrap().family;
        let fork = |table| Change::Fork {
            table,
            version,
            name: name.clone(),
            family,
            origin: Some(origin),
            parent: Some(any),
            replaced_at: version,
        };
        match (self.rng.random_range(0..100), snapshot) {
            (choice, _) if choice < 8 || (self.has_large_families && choice >= 80) => {
                self.model.insert((None, new), self.model[&(snapshot, any)].clone());
                fork(new)
            }
            (40..46, _) => {
                self.model.insert((None, table), self.model[&(snapshot, any)].clone());
                fork(table)
            }
            (46..51, _) => {
                let pages = page..self.page();
                self.model.get_mut(&(None, table)).unwrap().retain(|page, _| !pages.contains(page));
                Change::Discard { table, version, pages }
            }
            (8..15, _) => {
                self.model.remove(&(None, table));
                Change::Drop { table }
            }
            (15..18, _) => {
                let latest = self.model.iter().filter(|((at, _), _)| at.is_none());
                let copies: Plain =
                    latest.map(|((_, id), pages)| ((Some(version), *id), pages.clone())).collect();
                self.model.extend(copies);
                Change::Snapshot { version, name, unix_seconds: 0 }
            }
            (18..23, Some(version)) => {
                self.model.retain(|(at, _), _| *at != snapshot);
                Change::DropSnapshot { version }
            }
            (23..28, _) => {
                self.model.get_mut(&(None, table)).unwrap().split_off(&page);
                Change::Resize {
                    table,
                    version,
                    page_count: page,
                    length: Some(page).filter(|page| page % 2 == 1),
                }
            }
            (28..40, _) if self.model[&(snapshot, any)].contains_key(&page) => {
                let from = self.model[&(snapshot, any)][&page];
                let to = self.slot();
                let entries = self.model.values_mut().filter_map(|pages| pages.get_mut(&page));
                for entry in entries.filter(|entry| **entry == from) {
                    *entry = Entry::new(to, from.version(), 7);
                }
                Change::Move { family, moves: vec![Move { page: PageNo(page), from, to }] }
            }
            _ => {
                let entry = Entry::new(self.slot(), version, 7);
                self.model.get_mut(&(None, table)).unwrap().insert(page, entry);
                Change::Put { page: PageId { table, number: PageNo(page) }, entry }
            }
        }
    }

    fn step(&mut self) {
        let before = self.state.clone();
        let slots_before = slots(&self.model);
        self.state.version.0 += 1;
        let change = self.next_change();
        let replaced = self.state.apply(&change).unwrap();
        assert_eq!(plain(&self.state), self.model, "{change:?}");

        let mut retired = Vec::new();
        match &change {
            Change::Put { page, .. }
                if replaced.is_written() && !self.state.still_references(*page, replaced) =>
            {
                retired.push(replaced.slot())
            }
            Change::Move { moves, .. } => retired.push(moves[0].from.slot()),
            _ => {}
        }
        if let Some(before) = before.before_removal(std::slice::from_ref(&change)) {
            Removal { before, after: self.state.clone() }
                .for_each_image(|image| retired.push(image.slot));
        }
        retired.sort_unstable();
        assert!(retired.iter().eq(slots_before.difference(&slots(&self.model))), "{change:?}");
    }

    fn check_walks(&self) {
        for table in self.state.tables.iter() {
            for first in [0, 55, 1015, (1 << 20) - 3] {
                let written = &self.model[&(None, table.id)];
                let expected = (first..first + 80).filter(|page| !written.contains_key(page));
                assert!(table.pages.unwritten(first..first + 80).eq(expected.map(PageNo)));
            }
        }

        let mut visited =
            Vec::from_iter(self.state.all_images(3).flatten().map(|image| image.entry.slot()));
        visited.sort_unstable();
        assert!(visited.iter().eq(&slots(&self.model)));
        assert_eq!(self.state.count_images(), visited.len() as u64);

        let owned = |is_owner: &dyn Fn(&Location) -> bool| {
            let (own, others): (Plain, Plain) =
                self.model.clone().into_iter().partition(|(at, _)| is_owner(at));
            slots(&own).difference(&slots(&others)).count() as u64
        };
        let usage = self.state.usage();
        assert!(usage.tables.iter().all(|(id, pages)| *pages == owned(&|at| *at == (None, *id))));
        assert!(
            usage
                .snapshots
                .iter()
                .all(|(version, pages)| *pages == owned(&|at| at.0 == Some(*version)))
        );
    }

    /// Continues with the state as recovery would load it.
    fn reload(&mut self) {
        let State { version, last_table, .. } = self.state;
        let mut deserializer = MapDeserializer::default();
        let mut copy = State { version, last_table, ..State::default() };
        let mut bytes = Vec::new();
        for item in MapSerializer::new(self.state.clone()) {
            item.encode(&mut bytes);
        }
        for item in MapItem::decode_all(&bytes) {
            deserializer.add(item.unwrap(), &mut copy).unwrap();
        }
        assert_eq!(plain(&copy), self.model);
        assert_eq!(weight(&copy), weight(&self.state), "it shares less than it did");
        let details = |state: &State| {
            let tables = state.tables.iter();
            Vec::from_iter(tables.map(|table| (table.describe(), table.cleared.clone())))
        };
        assert_eq!(details(&copy), details(&self.state));

        let mut interner = NodeInterner::default();
        interner.add(&self.state.tables);
        let interned = State { tables: interner.intern_all(&copy.tables), ..copy.clone() };
        assert_eq!(plain(&interned), self.model);
        assert!(leaves(&interned).is_subset(&leaves(&self.state)), "a leaf is in memory twice");

        self.state = copy;
    }
}

#[test]
fn an_image_is_retired_exactly_when_its_last_reference_goes() {
    for seed in 0..60 {
        let rng = SmallRng::seed_from_u64(seed);
        let mut history = History {
            rng,
            state: State::default(),
            model: Plain::new(),
            slots_used: 0,
            has_large_families: seed % 8 == 0,
        };
        for _ in 0..12 {
            let weight_before = weight(&history.state);
            let growth_before = history.state.growth;
            for _ in 0..25 {
                history.step();
            }
            assert!(weight(&history.state) <= weight_before + history.state.growth - growth_before);
            history.check_walks();
            history.reload();
        }
    }
}
