//! Damage to the cache and to the remote, and what it may cost.

use std::collections::BTreeSet;

use bytes::Bytes;
use eeva_engine::Error;
use rand::{Rng, rngs::SmallRng, seq::IteratorRandom};

use super::{Life, World};
use crate::{
    format::{Head, Index, names, section},
    simulation::model::{self, PAGE_SIZE, stamp_of},
};

/// `None` is an object that has been deleted.
fn damaged(rng: &mut SmallRng, bytes: &Bytes) -> Option<Bytes> {
    let mut copy = bytes.to_vec();
    let at = rng.random_range(0..bytes.len());
    match rng.random_range(0..4) {
        0 => return None,
        1 => copy.truncate(at),
        _ => copy[at] ^= 1 << rng.random_range(0..8),
    }
    Some(copy.into())
}

/// The stamps of the pages in a pack or a log object.
fn stamps_in(name: &str, mut bytes: &[u8]) -> Option<BTreeSet<u64>> {
    if name.starts_with(names::LOG) {
        section::decode::<Head>(bytes)?.body?;
        bytes = &bytes[section::length(bytes)?..];
    }
    let index: Index = section::decode(bytes)?;
    bytes = &bytes[section::length(bytes)?..];
    let stamps =
        index.frame_bytes.iter().map(|len| match bytes.split_off(..*len as usize).unwrap() {
            frame if frame.len() == PAGE_SIZE => stamp_of(frame),
            frame => stamp_of(&zstd::bulk::decompress(frame, PAGE_SIZE).unwrap()),
        });
    Some(stamps.collect())
}

impl World<'_> {
    /// No client may notice any of this.
    pub(super) fn damage_harmlessly(&mut self, life: &Life) {
        for file in ["eeva.cache", "eeva.index"] {
            let _ = life.process.machine.disk.with_bytes(file, |bytes| {
                for byte in bytes.iter_mut().step_by(3001) {
                    *byte ^= u8::from(self.rng.random_bool(0.3));
                }
            });
        }
        let mut objects = self.bucket.objects();
        let is_copy =
            |name: &&String| name.starts_with(names::MAPS) && name.ends_with(self.bad_copy);
        if let Some(name) = objects.keys().filter(is_copy).choose(&mut self.rng).cloned()
            && let Some(whole) = objects.remove(&name).filter(|bytes| !bytes.is_empty())
        {
            objects.extend(damaged(&mut self.rng, &whole).map(|bytes| (name, bytes)));
        }
    }

    /// Returns the damaged object's name, its former bytes and the stamps of its pages.
    fn damage_some_pages(&mut self) -> Option<(String, Bytes, BTreeSet<u64>)> {
        let mut objects = self.bucket.objects();
        let has_pages =
            |name: &&String| name.starts_with(names::LOG) || name.starts_with(names::PACKS);
        let name = objects.keys().filter(has_pages).choose(&mut self.rng)?.clone();
        let stamps = stamps_in(&name, &objects[&name])?;
        let whole = objects.remove(&name)?;
        objects.extend(damaged(&mut self.rng, &whole).map(|bytes| (name.clone(), bytes)));
        Some((name, whole, stamps))
    }

    /// Only the object's own pages may be lost, also after a compaction, until the object is put back.
    pub(super) async fn damage_an_object(&mut self, life: &Life) {
        let Some((name, whole, stamps)) = self.damage_some_pages() else { return };
        let _ = life.store.compact(drop).await;
        for (table, pages) in &self.model().tables {
            for (number, expected) in pages.iter().enumerate() {
                match model::get(&life.store, table, number).await {
                    Err(Error::DamagedPage(_)) if stamps.contains(&expected.1) => {
                        self.coverage.note("damaged objects")
                    }
                    outcome => assert_eq!(outcome.unwrap(), *expected),
                }
            }
        }
        self.bucket.objects().insert(name, whole);
    }
}
