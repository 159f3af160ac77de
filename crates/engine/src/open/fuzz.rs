//! Feeds mutated structures, with corrected checksums, to the whole of recovery.
//!
//! `EEVA_FUZZ_ROUNDS` sets how many stores are tried.

use std::sync::Arc;

use eeva_disk::{ALIGNMENT, SimDisk};
use futures::executor::block_on;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use crate::{
    Commit, Options, PageNo, ScanOptions, Store, TableId, Version, check_disk,
    file::FIRST_SLOT_OFFSET,
    format::{
        BlockPointer, DATA_FILE, Decoded, Superblock, WAL_FILE, batch, checksum, map_block,
        superblock,
    },
};

const PAGE_SIZE: usize = 4096;

fn open(disk: &SimDisk) -> crate::Result<Store> {
    let options = Options {
        page_size: Some(PAGE_SIZE),
        pool_bytes: 1 << 20,
        log_bytes: 256 << 10,
        idempotency_keys: 8,
        ..Options::default()
    };
    Store::open_disk(Arc::new(disk.clone()), options)
}

/// A crashed store with every kind of change in both its map and its WAL.
fn original() -> SimDisk {
    let disk = SimDisk::new(0);
    let store = open(&disk).unwrap();
    block_on(async {
        for name in ["in the map", "in the log"] {
            store.compact(|_| {}).await?;
            let table = store.create_table(name).await?.id;
            let write = |data: Vec<u8>| Commit::default().write(table, PageNo(3), data).clone();
            let mut commit = write(vec![1; PAGE_SIZE]);
            commit.resize(table, 9).idempotency_key(name);
            store.commit(commit).await?;
            let open = store.open_snapshot()?.id;
            store.create_snapshot(name).await?;
            store.commit(write(vec![2; PAGE_SIZE])).await?;
            let mut changed = vec![2; PAGE_SIZE];
            changed[100] = 3;
            store.commit(write(changed)).await?;
            store.fork(&[(table, &format!("fork {name}"))], Some(open)).await?;
            store.close_snapshot(open);
            store.drop_table(store.create_table("dropped").await?.id).await?;
        }
        crate::Result::<()>::Ok(())
    })
    .unwrap();
    disk.after_kill()
}

/// Favours the values at which lengths and sums go wrong.
fn mutate(bytes: &mut [u8], rng: &mut SmallRng) {
    for _ in 0..rng.random_range(1..3) {
        let value = *[0, 1, 5, 1 << 48, u64::MAX >> 1, u64::MAX, rng.random()].choose(rng).unwrap();
        let at = rng.random_range(0..bytes.len());
        let width = *[1, 4, 8].choose(rng).unwrap();
        for (byte, new) in bytes[at..].iter_mut().zip(value.to_le_bytes()).take(width) {
            *byte = new;
        }
    }
}

fn corrupt(disk: &SimDisk, rng: &mut SmallRng) {
    let decoded = disk.with_bytes(DATA_FILE, |file| Superblock::decode(&file[..ALIGNMENT]));
    let Ok(Decoded::Valid(mut root)) = decoded else { panic!("the original is damaged") };
    let corrupt_data =
        |file: &mut [u8], in_map: bool, rng: &mut SmallRng, root: &mut Superblock| {
            if in_map {
                corrupt_map(file, &mut root.map.last_index, rng);
            }
            let mut encoded = root.encode();
            if !in_map {
                mutate(&mut encoded[8..148], rng);
                superblock::write_checksum(&mut encoded);
            }
            for copy in [0, 64 << 10] {
                file[copy..][..ALIGNMENT].copy_from_slice(&encoded);
            }
        };
    match rng.random_range(0..3) {
        0 => disk.with_bytes(WAL_FILE, |file| corrupt_wal(file, root.log_salt, rng)),
        target => {
            disk.with_bytes(DATA_FILE, |file| corrupt_data(file, target == 1, rng, &mut root))
        }
    }
    .unwrap();
}

/// Changes the map's first block or its index, in the first copy.
fn corrupt_map(file: &mut [u8], index_pointer: &mut BlockPointer, rng: &mut SmallRng) {
    let range_of = |pointer: BlockPointer| {
        let start = FIRST_SLOT_OFFSET as usize + pointer.slots[0].0 as usize * PAGE_SIZE;
        start..start + PAGE_SIZE
    };
    let index = range_of(*index_pointer);
    let first = map_block::decode_index(&file[index.clone()], 1).unwrap().1[0];
    let block = &mut file[range_of(first)];
    let used = 4 + map_block::payload(block).unwrap().len();
    mutate(&mut block[..used], rng);
    let sum = checksum(block);
    file[index.clone()][40..48].copy_from_slice(&sum.to_le_bytes());
    if rng.random_bool(0.1) {
        mutate(&mut file[index.clone()][..48], rng);
    }
    index_pointer.checksum = checksum(&file[index]);
}

fn corrupt_wal(file: &mut [u8], salt: u64, rng: &mut SmallRng) {
    let offsets = (0..file.len()).step_by(ALIGNMENT);
    let batches: Vec<_> =
        offsets.filter_map(|at| Some((at, batch::Header::decode(&file[at..], salt)?))).collect();
    let &(at, header) = batches.choose(rng).unwrap();
    let mut position = header.position.to_le_bytes();
    if rng.random_bool(0.1) {
        mutate(&mut position, rng);
    } else {
        mutate(&mut file[at + batch::HEADER_BYTES..][..header.payload_bytes.min(90)], rng);
    }
    batch::finish(&mut file[at..], salt, u64::from_le_bytes(position), header.payload_bytes);
}

fn exercise(store: &Store) -> crate::Result<()> {
    for table in store.latest().tables(TableId(0), 10)? {
        let options = ScanOptions { newer_than: Some(Version(0)), ..ScanOptions::default() };
        block_on(store.scan(table.id, options)?.next(10, |_| {}))?;
        block_on(store.commit(Commit::default().resize(table.id, 1).clone()))?;
    }
    for named in store.named_snapshots(None)? {
        block_on(store.drop_snapshot(&named.name))?;
    }
    block_on(store.create_table("new"))?;
    store.close()
}

#[test]
fn recovery_refuses_or_accepts_but_never_panics() {
    let rounds = std::env::var("EEVA_FUZZ_ROUNDS").map_or(1500, |rounds| rounds.parse().unwrap());
    let original = original();
    let mut refused = 0;
    for seed in 0..rounds {
        let disk = original.after_kill();
        corrupt(&disk, &mut SmallRng::seed_from_u64(seed));
        let is_harmless = |problem: &String| problem.contains("its other copy is whole");
        let sound = check_disk(&disk, |_, _| {})
            .is_ok_and(|report| report.problems.iter().all(is_harmless));
        match open(&disk).and_then(|store| exercise(&store)) {
            Err(error) if error.to_string().contains("panicked") => panic!("seed {seed}: {error}"),
            Err(_) => refused += 1,
            Ok(()) => assert!(sound, "seed {seed}: a store opened that the check finds damaged"),
        }
    }
    assert!((1..rounds).contains(&refused), "{refused} of {rounds} were refused");
}
