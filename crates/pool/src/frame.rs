//! What a frame's lock protects.

use std::sync::Arc;

use eeva_policy::{FrameId, Request};

use crate::{image::Image, sync::Mutex};

/// Names a frame within the whole pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) partition: u32,
    pub(crate) frame: FrameId,
}

/// Counts a frame's changes of tenant, so that news about an earlier one can be told apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tenancy(u64);

/// Tells one listing of a frame from another, since a hit leaves the list's entry behind. It may
/// wrap, because a frame is checked again when it is taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ticket(pub(crate) u32);

#[derive(Default)]
pub(crate) struct Frame {
    pub(crate) tenancy: Tenancy,
    /// `None` while the frame is on the empty list or held as a `FreeFrame`.
    pub(crate) tenant: Option<Tenant>,
}

/// A frame with its lock, which a hit reaches with one miss in the processor's cache.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct FrameCell(pub(crate) Mutex<Frame>);

#[cfg(not(test))]
const _: () = assert!(size_of::<FrameCell>() == 64);

/// A page in a frame. A write swaps the image and leaves the tenant, so the policy sees a hit.
pub(crate) struct Tenant {
    pub(crate) image: Arc<Image>,
    /// The access that brought the page in or last took it off the free list, or its last write.
    pub(crate) request: Request,
    pub(crate) role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The policy knows the page, or will once it reads the queue.
    Tracked,
    /// Chosen for eviction, and still readable.
    Listed(Ticket),
    /// An old version that the policy does not know.
    Superseded,
}

impl Frame {
    pub(crate) fn replace_tenant(&mut self, tenant: Option<Tenant>) -> Option<Tenant> {
        self.tenancy.0 += 1;
        std::mem::replace(&mut self.tenant, tenant)
    }

    /// The tenant, if it is still the one of `tenancy`.
    pub(crate) fn tenant_of(&mut self, tenancy: Tenancy) -> Option<&mut Tenant> {
        self.tenant.as_mut().filter(|_| self.tenancy == tenancy)
    }
}

impl Tenant {
    /// A `false` holds for as long as the frame is locked, because pins are made under that lock.
    pub(crate) fn is_pinned(&self) -> bool {
        Arc::strong_count(&self.image) > 1
    }

    pub(crate) fn is_reusable(&self) -> bool {
        !self.is_pinned() && !self.image.is_dirty()
    }
}
