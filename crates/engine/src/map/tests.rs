//! Random histories of relatives, against plain maps.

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
    let tables =
        named.chain([(None, &state.tables)]).flat_map(|(at, it)| it.iter().map(move |it| (at, it)));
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
    Disassembly::new(state.clone()).map(|piece| piece.weight()).sum()
}

struct History {
    rng: SmallRng,
    state: State,
    model: Plain,
    slots_used: u64,
    /// Makes families large.
    is_crowded: bool,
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
        let (version, new) = (self.state.version, TableId(self.state.last_table + 1));
        let name = version.to_string().into();
        let Some(table) = self.state.tables.iter().map(|it| it.id).choose(&mut self.rng) else {
            self.model.insert((None, new), Pages::new());
            return Change::Name { table: new, version, name };
        };
        let &(snapshot, any) = self.model.keys().choose(&mut self.rng).unwrap();
        let (origin, page) = (Origin { snapshot, table: any }, self.page());
        let family = self.state.table_at(origin).unwrap().family;
        match (self.rng.random_range(0..100), snapshot) {
            (choice, _) if choice < 8 || (self.is_crowded && choice >= 80) => {
                self.model.insert((None, new), self.model[&(snapshot, any)].clone());
                Change::Fork { table: new, version, name, family, origin: Some(origin) }
            }
            (8..15, _) => {
                self.model.remove(&(None, table));
                Change::Drop { table }
            }
            (15..18, _) => {
                let latest = self.model.iter().filter(|((at, _), _)| at.is_none());
                let copies: Plain =
                    latest.map(|((_, id), it)| ((Some(version), *id), it.clone())).collect();
                self.model.extend(copies);
                Change::Snapshot { version, name, unix_seconds: 0 }
            }
            (18..23, Some(version)) => {
                self.model.retain(|(at, _), _| *at != snapshot);
                Change::DropSnapshot { version }
            }
            (23..28, _) => {
                self.model.get_mut(&(None, table)).unwrap().split_off(&page);
                Change::Resize { table, version, page_count: page }
            }
            (28..40, _) if self.model[&(snapshot, any)].contains_key(&page) => {
                let (from, to) = (self.model[&(snapshot, any)][&page], self.slot());
                let users = self.model.values_mut().filter_map(|pages| pages.get_mut(&page));
                users
                    .filter(|it| **it == from)
                    .for_each(|it| *it = Entry::new(to, from.version(), 7));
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
        let (before, slots_before) = (self.state.clone(), slots(&self.model));
        self.state.version.0 += 1;
        let change = self.next_change();
        let replaced = self.state.apply(&change).unwrap();
        assert_eq!(plain(&self.state), self.model, "{change:?}");

        let mut retired = Vec::new();
        match &change {
            Change::Put { page, .. }
                if replaced.is_written() && !self.state.still_has(*page, replaced) =>
            {
                retired.push(replaced.slot())
            }
            Change::Move { moves, .. } => retired.push(moves[0].from.slot()),
            _ => {}
        }
        if let Some(before) = before.shrunk_by(std::slice::from_ref(&change)) {
            Removal { before, after: self.state.clone() }
                .for_each_image(|it| retired.push(it.slot));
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
            Vec::from_iter(self.state.all_images(3).flatten().map(|it| it.entry.slot()));
        visited.sort_unstable();
        assert!(visited.iter().eq(&slots(&self.model)));

        let alone = |is_its: &dyn Fn(&Location) -> bool| {
            let (own, others): (Plain, Plain) =
                self.model.clone().into_iter().partition(|it| is_its(&it.0));
            slots(&own).difference(&slots(&others)).count() as u64
        };
        let usage = self.state.usage();
        assert!(usage.tables.iter().all(|(id, pages)| *pages == alone(&|it| *it == (None, *id))));
        assert!(usage.snapshots.iter().all(|(at, pages)| *pages == alone(&|it| it.0 == Some(*at))));
    }

    /// Goes on with the state as a start would find it.
    fn reassemble(&mut self) {
        let State { version, last_table, .. } = self.state;
        let (mut assembly, mut copy) =
            (Assembly::default(), State { version, last_table, ..State::default() });
        let mut bytes = Vec::new();
        Disassembly::new(self.state.clone()).for_each(|piece| piece.encode(&mut bytes));
        Piece::decode_all(&bytes)
            .for_each(|piece| assembly.add(piece.unwrap(), &mut copy).unwrap());
        assert_eq!(plain(&copy), self.model);
        assert_eq!(weight(&copy), weight(&self.state), "it shares less than it did");
        let truncations =
            |state: &State| Vec::from_iter(state.tables.iter().map(|table| table.truncations));
        assert_eq!(truncations(&copy), truncations(&self.state));
        self.state = copy;
    }
}

#[test]
fn an_image_is_retired_exactly_when_its_last_user_goes() {
    for seed in 0..40 {
        let rng = SmallRng::seed_from_u64(seed);
        let mut history = History {
            rng,
            state: State::default(),
            model: Plain::new(),
            slots_used: 0,
            is_crowded: seed % 8 == 0,
        };
        for _ in 0..12 {
            let (weight_before, growth_before) = (weight(&history.state), history.state.growth);
            (0..25).for_each(|_| history.step());
            assert!(weight(&history.state) <= weight_before + history.state.growth - growth_before);
            history.check_walks();
            history.reassemble();
        }
    }
}
