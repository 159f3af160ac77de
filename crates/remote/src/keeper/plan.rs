//! Choosing the packs to merge. No I/O.

use crate::{
    format::{Pack, Root},
    options::Tuning,
};

/// A round reads about so many full packs, so that the next fold does not wait long.
pub(super) const PACKS_PER_ROUND: u64 = 8;
/// So many small packs are worth a merge.
const MIN_SMALL_PACKS: usize = 8;

pub(super) fn live_bytes(pack: &Pack) -> u64 {
    (u128::from(pack.bytes) * u128::from(pack.live_pages.min(pack.pages))
        / u128::from(pack.pages.max(1))) as u64
}

/// Splits packs, in order, into groups whose live pages fill about one.
pub(super) fn in_groups(packs: impl Iterator<Item = Pack>, tuning: &Tuning) -> Vec<Vec<Pack>> {
    let (mut groups, mut live, mut read) = (Vec::<Vec<Pack>>::new(), 0, 0);
    for pack in packs {
        (live, read) = (live + live_bytes(&pack), read + pack.bytes);
        match groups.last_mut() {
            Some(group)
                if live <= tuning.pack_bytes && read <= PACKS_PER_ROUND * tuning.pack_bytes =>
            {
                group.push(pack)
            }
            _ => {
                (live, read) = (live_bytes(&pack), pack.bytes);
                groups.push(vec![pack]);
            }
        }
    }
    groups
}

/// The groups for one round. Once there are none, two thirds of each pack's pages are needed.
pub(super) fn merges(
    root: &Root,
    tuning: &Tuning,
    is_thorough: bool,
    is_usable: impl Fn(&Pack) -> bool,
) -> Vec<Vec<Pack>> {
    let is_sparse = |pack: &Pack| match is_thorough {
        true => pack.live_pages < pack.pages,
        false => pack.live_pages.saturating_mul(3) < pack.pages.saturating_mul(2),
    };
    let is_wanted = |pack: &&Pack| {
        (is_sparse(pack) || pack.bytes < tuning.small_pack_bytes()) && is_usable(pack)
    };
    let mut wanted: Vec<_> = root.packs.iter().filter(is_wanted).cloned().collect();
    wanted.sort_unstable_by_key(|pack| pack.slots.first().map(|span| span.start));
    // Merged with newer pages, old ones could not be pruned until the horizon had passed those.
    let (old, new): (Vec<_>, Vec<_>) =
        wanted.into_iter().partition(|it| it.version <= root.maps[0].version);
    let mut groups: Vec<_> =
        [old, new].into_iter().flat_map(|it| in_groups(it.into_iter(), tuning)).collect();
    groups.retain(|group| group.len() >= MIN_SMALL_PACKS || group.iter().any(is_sparse));
    let mut read = 0;
    groups.retain(|group| {
        let has_room = read < PACKS_PER_ROUND * tuning.pack_bytes;
        read += group.iter().map(|pack| pack.bytes).sum::<u64>();
        has_room
    });
    groups
}
