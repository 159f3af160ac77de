//! The cache against a model of one table, with replies that come late and out of order.

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;
use crate::Table;

const TABLE: TableId = TableId(1);
const TIMELINE: Timeline = Timeline { run_id: 7, fixed: None };
const PAGES: u64 = 12;
const PAGE_BYTES: usize = 16;

/// A reply in flight, which updates the cache when it arrives.
type Reply = Box<dyn FnOnce(&Cache)>;

/// The table at one version.
#[derive(Clone, Default)]
struct State {
    version: u64,
    table_version: u64,
    cut_to: Option<u64>,
    pages: BTreeMap<u64, u64>,
}

impl State {
    fn at(&self) -> TableAt {
        TableAt { timeline: TIMELINE, table: TABLE, version: Version(self.version) }
    }

    fn page(&self, number: u64) -> Page {
        let version = self.pages.get(&number).copied().unwrap_or(0);
        let data = [number.to_le_bytes(), version.to_le_bytes()].concat().into();
        Page {
            number,
            version: Version(version),
            checksum: None,
            image: None,
            image_version: None,
            data,
        }
    }

    fn next(&self, random: &mut StdRng) -> Self {
        let mut next = Self { version: self.version + 1, cut_to: None, ..self.clone() };
        if random.random_bool(0.2) {
            return next;
        }
        next.table_version = next.version;
        next.cut_to =
            if random.random_bool(0.1) { Some(random.random_range(0..PAGES)) } else { None };
        next.pages.split_off(&next.cut_to.unwrap_or(PAGES));
        for _ in 0..random.random_range(0..3) {
            next.pages.insert(random.random_range(0..PAGES), next.version);
        }
        next
    }
}

/// The changes that a server at the last of `states` reports.
fn changes(states: &[State], since: Option<Version>, everything: bool) -> TableChanges {
    let now = states.last().unwrap();
    let after = if everything { None } else { since.map(|since| since.0) };
    let later = states.iter().filter(|state| after.is_some_and(|after| state.version > after));
    let written =
        now.pages.iter().filter(|(_, version)| after.is_some_and(|after| **version > after));
    let version = Version(now.table_version);
    TableChanges {
        id: TABLE,
        table: Some(Table::new(TABLE, "t".into(), PAGES, version, TABLE)),
        everything: after.is_none(),
        cut_to: later.filter_map(|state| state.cut_to).min(),
        written: written.map(|(page, version)| (*page, Version(*version))).collect(),
    }
}

/// Returns how many pages were served.
fn simulate(seed: u64, cache_pages: usize) -> u64 {
    let mut random = StdRng::seed_from_u64(seed);
    let cache = Cache::new((cache_pages * PAGE_BYTES) as u64);
    let mut states = vec![State { version: 1, table_version: 1, ..State::default() }];
    let mut in_flight = Vec::<Reply>::new();
    for _ in 0..2000 {
        let latest = states.last().unwrap().clone();
        let recent = states[states.len().saturating_sub(random.random_range(1..6))].clone();
        let number = random.random_range(0..PAGES);
        match random.random_range(0..100) {
            0..8 => {
                let state = latest.next(&mut random);
                let own = state.pages.iter().filter(|(_, version)| **version == state.version);
                let write = |page| Write { table: TABLE.0, page, data: state.page(page).data };
                let writes = Vec::from_iter(own.map(|(page, _)| write(*page)));
                let version = state.at().version;
                if random.random_bool(0.5) {
                    in_flight
                        .push(Box::new(move |cache| cache.add_commit(TIMELINE, version, &writes)));
                }
                states.push(state);
            }
            8..18 => {
                let since = match cache.validated(TIMELINE, TABLE) {
                    Some((version, _)) if random.random_bool(0.9) => Some(version),
                    _ => None,
                };
                let changes = changes(&states, since, random.random_bool(0.05));
                in_flight.push(Box::new(move |cache| cache.catch_up(latest.at(), since, &changes)));
            }
            18..38 => in_flight.push(Box::new(move |cache| {
                cache.add(recent.at(), &[recent.page(number)], Access::Get)
            })),
            38..72 if !in_flight.is_empty() => {
                in_flight.swap_remove(random.random_range(0..in_flight.len()))(&cache);
            }
            72 => cache.0.lock().forget((TIMELINE, TABLE)),
            73 => {
                for table in cache.0.lock().tables.values_mut() {
                    table.forget_changes();
                }
            }
            _ => {
                for page in (0..PAGES).filter_map(|page| cache.get(recent.at(), page, Access::Get))
                {
                    assert_eq!(page, recent.page(page.number), "seed {seed}");
                }
            }
        }
        assert!(cache.stats().bytes as usize <= cache_pages * PAGE_BYTES);
    }
    cache.stats().hits
}

#[test]
fn only_what_a_snapshot_shows_is_ever_served() {
    for seed in 0..40 {
        let served = [100, 3].map(|cache_pages| simulate(seed, cache_pages));
        assert!(served.iter().all(|&pages| pages > 200), "seed {seed} proves little: {served:?}");
    }
    assert_eq!(simulate(0, 0), 0);
}

#[test]
fn a_new_run_at_an_address_frees_the_last_ones_pages() {
    let cache = Cache::new(1 << 20);
    let state = State { version: 1, ..State::default() };
    cache.note_run("here", TIMELINE.run_id);
    cache.add(state.at(), &[state.page(0)], Access::Get);
    cache.note_run("there", 8);
    assert_eq!(cache.stats().bytes, PAGE_BYTES as u64);
    cache.note_run("here", 9);
    assert_eq!(cache.stats().bytes, 0);
}

#[test]
fn the_tables_are_bounded_too() {
    let cache = Cache::new(1 << 20);
    let state = State { version: 1, ..State::default() };
    for table in (0..MAX_TABLES as u32 + 10).map(TableId) {
        cache.add(TableAt { table, ..state.at() }, &[state.page(0)], Access::Get);
    }
    assert_eq!(cache.stats().bytes as usize, MAX_TABLES * PAGE_BYTES);
    assert_eq!(cache.recent_tables(TIMELINE, 1), [TableId(MAX_TABLES as u32 + 9)]);
}

#[test]
fn a_buffer_is_reused_unless_a_reader_still_has_it() {
    let cache = Cache::new(PAGE_BYTES as u64);
    let state = State { version: 1, ..State::default() };
    let load = |number| {
        cache.add(state.at(), &[state.page(number)], Access::Get);
        cache.get(state.at(), number, Access::Get).unwrap()
    };
    let address = load(0).data.as_ptr();
    let held = load(1);
    assert_eq!(held.data.as_ptr(), address);
    assert_eq!((load(2), held), (state.page(2), state.page(1)));
}
