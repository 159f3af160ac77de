//! Which log objects there are, and which there should be.
//!
//! The writer keeps the log's [`Bounds`] in one object, which it replaces now and then. An older copy
//! is still true, so a late write does no harm, and without the object a reader only knows less.

use crate::{
    Result,
    format::{Bounds, names, section},
    object_client::ObjectClient,
};

pub(crate) struct Listing {
    /// The log numbers after `bounds.pruned_through`, in order.
    pub(crate) numbers: Vec<u64>,
    /// Read before the numbers.
    pub(crate) bounds: Bounds,
}

impl Listing {
    pub(crate) async fn read(client: &ObjectClient) -> Result<Self> {
        Self::within(client, Bounds::read(client).await?).await
    }

    pub(crate) async fn within(client: &ObjectClient, bounds: Bounds) -> Result<Self> {
        Ok(Self { numbers: client.list_log(bounds.pruned_through).await?, bounds })
    }

    /// The number that the last writer would use next, even if its last object has been deleted.
    pub(crate) fn next_number(&self) -> u64 {
        self.numbers.last().copied().unwrap_or(0).max(self.bounds.last_number) + 1
    }
}

impl Bounds {
    /// Returns the bounds of an empty log if the object is missing or damaged.
    pub(crate) async fn read(client: &ObjectClient) -> Result<Self> {
        let base = client.base();
        let bytes = client.get(&names::bounds(base)).await?.unwrap_or_default();
        let is_sane = |bounds: &Self| {
            client.owns(bounds.pruned_through)
                && client.owns(bounds.last_number)
                && bounds.pruned_through <= bounds.last_number
        };
        let empty = Self { pruned_through: base, last_number: base, last_version: 0 };
        Ok(section::decode(&bytes).filter(is_sane).unwrap_or(empty))
    }

    pub(crate) async fn write(&self, client: &ObjectClient) -> Result<()> {
        client.put(&names::bounds(client.base()), section::encode(self).into()).await
    }
}
