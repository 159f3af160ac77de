//! Which pack has each slot.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use eeva_engine::remote::Slot;

use crate::format::Pack;

#[derive(Default)]
pub(crate) struct Book {
    /// By the first slot of each span, with its end.
    spans: BTreeMap<u64, (u64, Arc<Pack>)>,
    /// The names of the packs here that have been found damaged or missing.
    damaged: HashSet<String>,
}

impl<'a> FromIterator<&'a Pack> for Book {
    fn from_iter<I: IntoIterator<Item = &'a Pack>>(packs: I) -> Self {
        let mut book = Self::default();
        packs.into_iter().for_each(|pack| book.add(pack));
        book
    }
}

impl Book {
    pub(crate) fn add(&mut self, pack: &Pack) {
        let shared = Arc::new(pack.clone());
        self.spans.extend(pack.slots.iter().map(|span| (span.start, (span.end, shared.clone()))));
    }

    pub(crate) fn remove(&mut self, pack: &Pack) {
        if self.has(pack) {
            pack.slots.iter().for_each(|span| drop(self.spans.remove(&span.start)));
            self.forgive(pack);
        }
    }

    pub(crate) fn forgive(&mut self, pack: &Pack) {
        self.damaged.remove(&pack.name());
    }

    pub(crate) fn find(&self, Slot(slot): Slot) -> Option<&Arc<Pack>> {
        let (_, (end, pack)) = self.spans.range(..=slot).next_back()?;
        (slot < *end).then_some(pack)
    }

    pub(crate) fn has(&self, pack: &Pack) -> bool {
        let found = pack.slots.first().and_then(|span| self.find(Slot(span.start)));
        found.is_some_and(|found| found.key() == pack.key())
    }

    pub(crate) fn note_damage(&mut self, pack: &Pack) {
        if self.has(pack) && self.damaged.insert(pack.name()) {
            tracing::error!(
                "the remote's object {} is damaged or missing; `eeva check --remote` names its pages",
                pack.name()
            );
        }
    }

    pub(crate) fn is_damaged(&self, pack: &Pack) -> bool {
        !self.damaged.is_empty() && self.damaged.contains(&pack.name())
    }

    pub(crate) fn damaged_packs(&self) -> usize {
        self.damaged.len()
    }
}
