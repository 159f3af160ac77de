//! Choosing the packs to compact. No I/O.

use crate::{
    format::{Manifest, Pack},
    options::Tuning,
};

/// A pass reads about this many full packs, so that the tail's next compaction does not wait long.
pub(super) const PACKS_PER_PASS: u64 = 8;
/// This many small packs are worth merging.
const MIN_SMALL_PACKS: usize = 8;

pub(super) fn live_bytes(pack: &Pack) -> u64 {
    (u128::from(pack.bytes) * u128::from(pack.live_pages.min(pack.pages))
        / u128::from(pack.pages.max(1))) as u64
}

/// Splits packs, in order, into groups whose live pages fill about one pack.
pub(super) fn in_groups(packs: impl Iterator<Item = Pack>, tuning: &Tuning) -> Vec<Vec<Pack>> {
    let mut groups = Vec::<Vec<Pack>>::new();
    let mut live = 0;
    let mut read = 0;
    for pack in packs {
        live += live_bytes(&pack);
        read += pack.bytes;
        let fits = live <= tuning.pack_bytes && read <= PACKS_PER_PASS * tuning.pack_bytes;
        if fits && let Some(group) = groups.last_mut() {
            group.push(pack);
        } else {
            live = live_bytes(&pack);
            read = pack.bytes;
            groups.push(vec![pack]);
        }
    }
    groups
}

/// The groups to merge in one pass. Once there are none, at least two thirds of each pack is live.
pub(super) fn merges(
    manifest: &Manifest,
    tuning: &Tuning,
    is_thorough: bool,
    is_usable: impl Fn(&Pack) -> bool,
) -> Vec<Vec<Pack>> {
    let is_sparse = |pack: &Pack| {
        let is_mostly_live = pack.live_pages.saturating_mul(3) >= pack.pages.saturating_mul(2);
        if is_thorough { pack.live_pages < pack.pages } else { !is_mostly_live }
    };
    let is_wanted = |pack: &&Pack| {
        (is_sparse(pack) || pack.bytes < tuning.small_pack_bytes()) && is_usable(pack)
    };
    let mut wanted: Vec<_> = manifest.packs.iter().filter(is_wanted).cloned().collect();
    wanted.sort_unstable_by_key(|pack| pack.slots.first().map(|span| span.start));
    // Old pages that were merged with newer ones could not be pruned until the horizon passed those.
    let (old, new): (Vec<_>, Vec<_>) =
        wanted.into_iter().partition(|pack| pack.version <= manifest.maps[0].version);
    let mut groups: Vec<_> =
        [old, new].into_iter().flat_map(|packs| in_groups(packs.into_iter(), tuning)).collect();
    groups.retain(|group| group.len() >= MIN_SMALL_PACKS || group.iter().any(is_sparse));
    let mut read = 0;
    groups.retain(|group| {
        let has_room = read < PACKS_PER_PASS * tuning.pack_bytes;
        read += group.iter().map(|pack| pack.bytes).sum::<u64>();
        has_room
    });
    groups
}
