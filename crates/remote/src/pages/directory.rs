//! Which pack has each slot.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use eeva_engine::remote::Slot;

use crate::format::Pack;

#[derive(Default)]
pub(crate) struct PackDirectory {
    /// Each slot range by its start, with its end and its pack.
    spans: BTreeMap<u64, (u64, Arc<Pack>)>,
    /// The names of the packs that were found damaged or missing.
    damaged: HashSet<String>,
}

impl PackDirectory {
    pub(crate) fn add<'a>(&mut self, packs: impl IntoIterator<Item = &'a Pack>) {
        for pack in packs {
            let pack = Arc::new(pack.clone());
            self.spans.extend(pack.slots.iter().map(|span| (span.start, (span.end, pack.clone()))));
        }
    }

    pub(crate) fn remove(&mut self, pack: &Pack) {
        if self.has(pack) {
            for span in &pack.slots {
                self.spans.remove(&span.start);
            }
            self.clear_damage(pack);
        }
    }

    pub(crate) fn clear_damage(&mut self, pack: &Pack) {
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
