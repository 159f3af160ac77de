//! A reader that looks at a store while a commit is on its way.

use std::{cell::Cell, future::poll_fn, pin::pin, rc::Rc};

use eeva_engine::{Access, PageNo, Result, ScanOptions, Store, TableId, Version};

use crate::support::block_on;

/// Clones share what they have seen.
#[derive(Clone, Default)]
pub struct Observer(Rc<Cell<Version>>);

impl Observer {
    /// Runs `commit`, and looks at the store each time that the commit waits.
    pub fn beside<T>(&self, store: &Store, commit: impl Future<Output = T>) -> T {
        let mut commit = pin!(commit);
        block_on(poll_fn(|context| {
            let outcome = commit.as_mut().poll(context);
            if outcome.is_pending() {
                // This fails once the store has stopped.
                let _ = self.look(store);
            }
            outcome
        }))
    }

    /// The newest commit that anything has shown.
    pub fn newest(&self) -> Version {
        self.0.get()
    }

    fn saw(&self, version: Version) {
        self.0.set(self.0.get().max(version));
    }

    /// Reads in every way that does no I/O, since I/O would move the power cut.
    fn look(&self, store: &Store) -> Result<()> {
        self.saw(store.version());
        let snapshot = store.open_snapshot()?;
        store.close_snapshot(snapshot.id);
        self.saw(snapshot.version);
        for named in store.named_snapshots(None)?.iter() {
            self.saw(named.version);
        }
        for table in store.latest().tables(TableId(0), usize::MAX)? {
            self.saw(table.version);
            self.saw(store.subscribe(vec![table.id]).take().0.version());
            let mut options = ScanOptions::default();
            (options.newer_than, options.versions_only) = (Some(Version(0)), true);
            let mut scan = store.scan(table.id, options)?;
            let step = scan.next(usize::MAX, |page| self.saw(page.version));
            futures::FutureExt::now_or_never(step).expect("it needs no I/O")?;
            for page in (0..table.page_count.min(12)).map(PageNo) {
                let reader = store.latest();
                reader
                    .read_resident(table.id, &[page], Access::Get, |page| self.saw(page.version))?;
            }
        }
        Ok(())
    }
}
