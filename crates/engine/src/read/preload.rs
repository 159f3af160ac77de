//! Bringing pages into the pool that nobody has asked for yet.

use super::{
    Access, ReadContext,
    table_reader::{Entries, TableReader},
};
use crate::{
    Error, Op, PageId, Result,
    storage::{Fetched, FetchedPages},
};

/// Which frames such pages may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FrameChoice {
    EmptyOnly,
    MayEvict,
}

impl ReadContext {
    /// Loads those of `pages` that still exist and can be read, and returns how many that were. They
    /// must be of one table, and few enough to pin together.
    pub(crate) async fn preload(&self, pages: &[PageId], choice: FrameChoice) -> Result<usize> {
        let view = self.views.open_latest();
        let source =
            |page: &PageId| TableReader::new(self, &view.tables, page.table, Access::Get).ok();
        let Some(source) = pages.first().and_then(source) else { return Ok(0) };
        let numbers = pages.iter().map(|page| page.number);
        let numbers = Vec::from_iter(numbers.filter(|it| it.0 < source.table.page_count));
        let entries = source.look_up(&numbers)?;
        let fetched = self.fetch_missing(&source, &entries).await?;

        let (mut pins, mut loads) = (Vec::new(), Vec::new());
        for &(number, entry) in &entries {
            let (Some(image), request) = (entry.image(), source.request(number)) else { continue };
            if self.pool.pin(image).is_some() {
                continue;
            }
            let Some(origin) = source.source(entry, &fetched) else { continue };
            let frame = match choice {
                FrameChoice::EmptyOnly => self.pool.empty_frame(request.page),
                FrameChoice::MayEvict => self.pool.try_frame_for_read(request.page),
            };
            let Some(frame) = frame else { break };
            let pin = source.load(number, image, origin, frame, &mut loads);
            pin.mark_preloaded();
            pins.push(pin);
        }
        self.page_store.start_loads(loads);
        let mut loaded = 0;
        for pin in pins {
            loaded += usize::from(pin.loaded().await.is_ok());
        }
        Ok(loaded)
    }

    /// Has the policy count a use of a page, if that is in the pool.
    pub(crate) fn renew(&self, page: PageId) {
        let state = self.views.latest();
        let Ok(table) = state.tables.get(page.table) else { return };
        let entry = (page.number.0 < table.page_count).then(|| table.pages.get(page.number));
        if let Some(pin) = entry.and_then(|entry| self.pool.pin(entry.image()?)) {
            pin.renew(table.request(page, Op::Get, self.pool_config.partitions));
        }
    }

    async fn fetch_missing(
        &self,
        source: &TableReader<'_, '_>,
        entries: &Entries,
    ) -> Result<FetchedPages> {
        let missing = source.keys_to_fetch(entries);
        let fetched = self.page_store.fetch(&missing, Op::Get).await?;
        for page in missing {
            if let Some(Fetched::Unavailable(cause)) = fetched.get(page.slot()) {
                return Err(Error::Unavailable(cause.clone()));
            }
        }
        Ok(fetched)
    }
}
