//! Staged uploads: storing the pages of a large commit before the commit has a version.

use std::sync::Arc;

use bytes::Bytes;
use eeva_engine::remote::Slot;
use prost::Message;

use crate::{
    Error, Result, blocking,
    format::{Pack, PackBuilder, span},
    writer_state::WriterState,
};

/// Protects a staged pack from garbage collection. Dropping the ref before its commit is in the
/// remote log abandons the pack.
struct UploadRef {
    state: Arc<WriterState>,
    pack: Pack,
    encoded: Vec<u8>,
}

impl AsRef<[u8]> for UploadRef {
    fn as_ref(&self) -> &[u8] {
        &self.encoded
    }
}

impl Drop for UploadRef {
    fn drop(&mut self) {
        let mut staged_packs = self.state.staged_packs.lock();
        if staged_packs.pending.remove(&self.pack.id) {
            staged_packs.abandoned.push(self.pack.id);
            drop(staged_packs);
            self.state.pages.directory.lock().remove(&self.pack);
        }
    }
}

pub(crate) async fn stage_pages(
    state: Arc<WriterState>,
    first_slot: Slot,
    pages: Vec<Bytes>,
) -> Result<Bytes> {
    let spans = vec![span(first_slot, pages.len())];
    let build = move || PackBuilder::of_pages((first_slot.0..).zip(&pages)).finish(spans, 0);
    let empty = || Error::Refused("a staged upload has no page".into());
    let (pack, body) = blocking(build).await.ok_or_else(empty)?;
    let pack = Pack { id: state.allocator.next(), ..pack };
    state.staged_packs.lock().pending.insert(pack.id);
    let upload_ref = UploadRef { state: state.clone(), encoded: pack.encode_to_vec(), pack };
    if let Err(error) = state.client.create(&upload_ref.pack.name(), body).await {
        // Leave the object to garbage collection, which knows whether the manifest needs it.
        state.staged_packs.lock().pending.remove(&upload_ref.pack.id);
        return Err(error);
    }
    state.pages.directory.lock().add([&upload_ref.pack]);
    Ok(Bytes::from_owner(upload_ref))
}
