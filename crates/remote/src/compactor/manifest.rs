//! Drafting the next manifest, and writing manifests and maps.

use std::sync::Arc;

use eeva_engine::remote::{StateSnapshot, referenced_pages};
use parking_lot::Mutex;
use prost::Message;
use roaring::RoaringTreemap;

use crate::{
    Result,
    format::{Id, Manifest, Map, Pack},
    object_client::{IdAllocator, ObjectClient},
};

/// The next manifest, while a pass builds it.
#[derive(Default)]
pub(super) struct Draft {
    pub(super) manifest: Manifest,
    /// Packs that the pass has removed from the manifest.
    pub(super) replaced: Vec<Pack>,
    /// Objects outside the last manifest, which are deleted unless the new one needs them.
    pub(super) deletable: Vec<String>,
}

impl Draft {
    pub(super) fn add(&mut self, pack: Pack) {
        self.deletable.push(pack.name());
        self.manifest.packs.push(pack);
    }
}

pub(crate) async fn write_manifest(
    client: &ObjectClient,
    allocator: &IdAllocator,
    manifest: &Manifest,
) -> Result<Id> {
    let manifest = manifest.clone();
    let encoded = std::iter::once_with(move || manifest.encode_to_vec());
    Ok(client.write_parts(allocator, encoded).await?.ids[0])
}

/// `manifest` must have the changes up to `snapshot`, and none after it.
pub(crate) async fn write_map(
    client: &ObjectClient,
    allocator: &IdAllocator,
    manifest: &mut Manifest,
    snapshot: StateSnapshot,
) -> Result<()> {
    let version = snapshot.version().0;
    let mut unix_millis = client.tuning().unix_millis();
    // A set, since forks name a page once for each leaf of the map that has it.
    let slots = Arc::new(Mutex::new(RoaringTreemap::new()));
    let counted = slots.clone();
    let count = move |part: &Vec<u8>| {
        let pages = referenced_pages(part).unwrap_or_default();
        counted.lock().extend(pages.iter().map(|page| page.slot().0));
    };
    let parts = client.write_parts(allocator, snapshot.map_parts().inspect(count)).await?;
    manifest.keys = client.write_parts(allocator, snapshot.key_parts()).await?;
    manifest.keys_forgotten_through = snapshot.keys_forgotten_through().0;
    if let Some(same) = manifest.maps.pop_if(|last| last.version == version) {
        unix_millis = same.unix_millis;
    }
    let remote_millis = client.remote_unix_millis().unwrap_or(0);
    let pages = slots.lock().len();
    manifest.maps.push(Map { version, unix_millis, pages, parts, remote_millis });
    Ok(())
}
