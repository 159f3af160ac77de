//! What all reads share.

use std::sync::{Arc, atomic::AtomicU64};

use eeva_policy::Request;
use eeva_pool::Pin;

use super::{PageRef, failures::ReadFailures};
use crate::{Version, map::Entry, shared::Shared, storage::PageStore};

pub(crate) struct ReadContext {
    pub(crate) shared: Shared,
    pub(crate) page_store: Arc<dyn PageStore>,
    /// The bytes of a page that was never written.
    zeros: Box<[u8]>,
    pub(crate) failed_reads: ReadFailures,
    pub(crate) warmed_pages: AtomicU64,
}

impl ReadContext {
    pub(crate) fn new(shared: Shared, page_store: Arc<dyn PageStore>) -> Self {
        let zeros = vec![0; shared.pool_config.page_size].into();
        Self { shared, page_store, zeros, failed_reads: Default::default(), warmed_pages: 0.into() }
    }

    /// Lends `sink` a page that is loaded, or that was never written and so has no pin. Returns 1 for a
    /// hit.
    pub(super) fn deliver(
        &self,
        request: Request,
        entry: Entry,
        replaced_at: Version,
        pin: Option<&Pin<'_>>,
        sink: &mut impl FnMut(PageRef<'_>),
    ) -> usize {
        let data = pin.map_or(Some(&*self.zeros), Pin::bytes).expect("the page has loaded");
        sink(PageRef::new(request.page.number, entry, replaced_at, data));
        let Some(pin) = pin else { return 0 };
        self.shared.notify(|observer| observer.page_accessed(request.op, request.page));
        if let Some(sampler) = &self.shared.sampler {
            sampler.offer(request);
        }
        pin.record_read(request).into()
    }
}
