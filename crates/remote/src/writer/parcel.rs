//! Storing the pages of a large commit before it has a version.

use std::sync::Arc;

use bytes::Bytes;
use eeva_engine::remote::Slot;
use prost::Message;

use crate::{
    Error, Result, blocking,
    format::{
        Pack,
        pack::{Builder, span},
    },
    keeper::Desk,
};

/// Keeps a parcel's pack from being swept. Dropped before its commit is in the log, it abandons it.
struct Receipt {
    desk: Arc<Desk>,
    pack: Pack,
    encoded: Vec<u8>,
}

impl AsRef<[u8]> for Receipt {
    fn as_ref(&self) -> &[u8] {
        &self.encoded
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        let mut parcels = self.desk.parcels.lock();
        if parcels.pending.remove(&self.pack.id) {
            parcels.abandoned.push(self.pack.id);
            drop(parcels);
            self.desk.pages.book.lock().remove(&self.pack);
        }
    }
}

pub(crate) async fn store_parcel(
    desk: Arc<Desk>,
    first_slot: Slot,
    pages: Vec<Bytes>,
) -> Result<Bytes> {
    let spans = vec![span(first_slot, pages.len())];
    let bytes = pages.iter().map(Bytes::len).sum();
    let built =
        blocking(move || Builder::of_pages((first_slot.0..).zip(&pages), bytes).finish(spans, 0))
            .await;
    let (pack, body) = built.ok_or_else(|| Error::Refused("a parcel has no page".into()))?;
    let pack = Pack { id: desk.namer.next(), ..pack };
    desk.parcels.lock().pending.insert(pack.id);
    let receipt = Receipt { desk: desk.clone(), encoded: pack.encode_to_vec(), pack };
    if let Err(error) = desk.link.create(&receipt.pack.name(), body).await {
        // Whatever has the name is left to the sweep, which knows what the root needs.
        desk.parcels.lock().pending.remove(&receipt.pack.id);
        return Err(error);
    }
    desk.pages.book.lock().add(&receipt.pack);
    Ok(Bytes::from_owner(receipt))
}
