//! Loading pages into the pool before any client asks for them.

use super::{ReadContext, table_reader::TableReader};
use crate::{Access, Error, Op, PageId, Result, storage::Fetched};

/// Which frames a preload may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FrameChoice {
    EmptyOnly,
    MayEvict,
}

impl ReadContext {
    /// Loads the `pages` that still exist and can be read, and counts them. The pages must be of one
    /// table, and few enough to pin together.
    pub(crate) async fn preload(&self, pages: &[PageId], choice: FrameChoice) -> Result<usize> {
        let view = self.shared.views.open_latest();
        let Some(first) = pages.first() else { return Ok(0) };
        let Ok(reader) = TableReader::new(self, &view.tables, first.table, Access::Get) else {
            return Ok(0);
        };
        let numbers = pages.iter().map(|page| page.number);
        let numbers = Vec::from_iter(numbers.filter(|number| number.0 < reader.table.page_count));
        let entries = reader.look_up(&numbers)?;
        let missing = reader.keys_to_fetch(&entries);
        let fetched = self.page_store.fetch(&missing, Op::Get).await?;
        for page in missing {
            if let Some(Fetched::Unavailable(cause)) = fetched.get(page.slot()) {
                return Err(Error::Unavailable(cause.clone()));
            }
        }

        let mut pins = Vec::new();
        let mut loads = Vec::new();
        for &(number, entry) in &entries {
            let Some(image) = entry.image() else { continue };
            if self.shared.pool.pin(image).is_some() {
                continue;
            }
            let Some(source) = reader.source(entry, &fetched) else { continue };
            let page = PageId { table: first.table, number };
            let frame = match choice {
                FrameChoice::EmptyOnly => self.shared.pool.empty_frame(page),
                FrameChoice::MayEvict => self.shared.pool.try_frame_for_read(page),
            };
            let Some(frame) = frame else { break };
            let pin = reader.load(number, image, source, frame, &mut loads);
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

    /// Has the policy count a use of a page, if the page is in the pool.
    pub(crate) fn touch(&self, page: PageId) {
        let state = self.shared.views.latest();
        let Ok(table) = state.tables.get(page.table) else { return };
        let entry = (page.number.0 < table.page_count).then(|| table.pages.get(page.number));
        if let Some(pin) = entry.and_then(|entry| self.shared.pool.pin(entry.image()?)) {
            pin.renew(table.request(page, Op::Get, self.shared.pool_config.partitions));
        }
    }
}
