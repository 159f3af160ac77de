//! What all reads share.

use std::sync::Arc;

use eeva_policy::Request;
use eeva_pool::{Pin, Pool};

use super::{PageRef, failures::ReadFailures};
use crate::{
    health::Monitor,
    map::{Entry, Snapshots, Views},
    options::Hooks,
    sampler::Sampler,
    storage::PageStore,
};

pub(crate) struct ReadContext {
    pub(crate) views: Arc<Views>,
    pub(crate) snapshots: Arc<Snapshots>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) pool_config: eeva_pool::Config,
    pub(crate) page_store: Arc<dyn PageStore>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) hooks: Hooks,
    pub(crate) sampler: Option<Arc<Sampler>>,
    /// The bytes of a page that was never written.
    pub(crate) zeros: Box<[u8]>,
    pub(crate) failed_reads: ReadFailures,
}

impl ReadContext {
    /// Lends `sink` a page that is loaded, or that was never written and so has no pin. Returns 1 for a
    /// hit.
    pub(super) fn deliver(
        &self,
        request: Request,
        entry: Entry,
        pin: Option<&Pin<'_>>,
        sink: &mut impl FnMut(PageRef<'_>),
    ) -> usize {
        sink(PageRef {
            number: request.page.number,
            version: entry.version(),
            checksum: entry.checksum(),
            image: 0,
            data: pin.map_or(Some(&*self.zeros), Pin::bytes).expect("the page has loaded"),
        });
        let Some(pin) = pin else { return 0 };
        self.hooks.notify(|observer| observer.page_accessed(request.op, request.page));
        if let Some(sampler) = &self.sampler {
            sampler.offer(request);
        }
        pin.record_read(request).into()
    }
}
