//! The superblock, which is the root of a checkpoint. The data file holds two copies.

use bytes::{Buf, BufMut};
use eeva_disk::{ALIGNMENT, AlignedBuf};
use eeva_pool::Slot;

use super::{
    checksum,
    map_block::{BlockPointer, ChainLink, MapRoot},
};
use crate::{
    Result, Version,
    error::{damaged, refused},
    options::check_page_size,
};

const MAGIC: [u8; 8] = *b"eevadata";
pub(crate) const FORMAT_VERSION: u32 = 3;
/// In every format version the checksum is here, so that damage is not mistaken for a new format.
const CHECKSUM_OFFSET: usize = ALIGNMENT - 8;
/// Far above what a store can reach, and low enough that no sum overflows.
pub(crate) const MAX_COUNTER: u64 = 1 << 62;

/// Set in the WAL position. A release that knows only the chain then refuses the store, whatever its
/// format version says, and does not take it for an empty one.
const HAS_INDEX: u64 = 1 << 63;

pub(crate) type StoreId = [u8; 16];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Superblock {
    pub(crate) format: u32,
    pub(crate) page_size: usize,
    pub(crate) store_id: StoreId,
    /// Counts checkpoints.
    pub(crate) generation: u64,
    /// The last commit that the map includes.
    pub(crate) version: Version,
    /// No version above this has been handed out. Equal to `version` after a clean close.
    pub(crate) version_limit: Version,
    pub(crate) last_table: u32,
    pub(crate) keys_forgotten_through: Version,
    /// Changes at each start, which voids all that is in the WAL.
    pub(crate) log_salt: u64,
    /// Where the record after `version` begins in the WAL's stream.
    pub(crate) log_position: u64,
    /// Whether `map` is in use, and not the chain.
    pub(crate) has_index: bool,
    /// The blocks of a map in format 1's form. The first checkpoint replaces them.
    pub(crate) chain_blocks: u64,
    pub(crate) last_of_chain: ChainLink,
    pub(crate) map: MapRoot,
}

/// The result of decoding one copy.
pub(crate) enum Decoded {
    Valid(Superblock),
    /// `intact` if its checksum holds.
    Newer {
        format: u32,
        intact: bool,
    },
    Damaged,
    Foreign,
}

impl Superblock {
    /// Whether no commit can have followed this checkpoint.
    pub(crate) fn was_closed(&self) -> bool {
        self.version == self.version_limit
    }

    pub(crate) fn encode(&self) -> AlignedBuf {
        let mut block = AlignedBuf::zeroed(ALIGNMENT);
        let mut out = &mut block[..];
        out.put_slice(&MAGIC);
        out.put_u32_le(self.format);
        out.put_u32_le(self.page_size as u32);
        out.put_slice(&self.store_id);
        for field in [
            self.generation,
            self.version.0,
            self.version_limit.0,
            self.keys_forgotten_through.0,
            self.log_salt,
            self.log_position | if self.has_index { HAS_INDEX } else { 0 },
            self.chain_blocks,
            self.last_of_chain.slot.0,
            self.last_of_chain.checksum,
        ] {
            out.put_u64_le(field);
        }
        out.put_u32_le(self.last_table);
        out.put_u64_le(self.map.base_blocks);
        out.put_u64_le(self.map.blocks);
        self.map.last_index.encode(&mut out);
        write_checksum(&mut block);
        block
    }

    pub(crate) fn decode(block: &[u8]) -> Decoded {
        let Some((body, sum)) = block.split_at_checked(CHECKSUM_OFFSET) else {
            return Decoded::Foreign;
        };
        let Some(mut input) = body.strip_prefix(&MAGIC) else { return Decoded::Foreign };
        let intact = sum == checksum(body).to_le_bytes();
        match input.get_u32_le() {
            format @ 1..=FORMAT_VERSION if intact => {
                Self::decode_fields(format, input).map_or(Decoded::Damaged, Decoded::Valid)
            }
            format if format > FORMAT_VERSION => Decoded::Newer { format, intact },
            _ => Decoded::Damaged,
        }
    }

    fn decode_fields(format: u32, mut input: &[u8]) -> Option<Self> {
        let mut decoded = Self {
            format,
            page_size: input.get_u32_le() as usize,
            store_id: input.get_u128_le().to_le_bytes(),
            generation: input.get_u64_le(),
            version: Version(input.get_u64_le()),
            version_limit: Version(input.get_u64_le()),
            keys_forgotten_through: Version(input.get_u64_le()),
            log_salt: input.get_u64_le(),
            log_position: input.get_u64_le(),
            has_index: false,
            chain_blocks: input.get_u64_le(),
            last_of_chain: ChainLink {
                slot: Slot(input.get_u64_le()),
                checksum: input.get_u64_le(),
            },
            last_table: input.get_u32_le(),
            map: MapRoot {
                base_blocks: input.get_u64_le(),
                blocks: input.get_u64_le(),
                last_index: BlockPointer::decode(&mut input).ok()?,
            },
        };
        decoded.has_index = decoded.log_position & HAS_INDEX != 0;
        decoded.log_position &= !HAS_INDEX;
        let counters = [decoded.generation, decoded.version_limit.0, decoded.log_position];
        let sane = check_page_size(decoded.page_size).is_ok()
            && decoded.version <= decoded.version_limit
            && decoded.map.base_blocks <= decoded.map.blocks
            && counters.iter().all(|counter| *counter < MAX_COUNTER);
        sane.then_some(decoded)
    }

    /// The copy to recover from.
    pub(crate) fn newest(copies: &[Decoded; 2]) -> Result<Self> {
        let valid = copies.iter().filter_map(|copy| match copy {
            Decoded::Valid(superblock) => Some(superblock),
            _ => None,
        });
        let newest = valid.max_by_key(|superblock| superblock.generation);
        for copy in copies {
            if let Decoded::Newer { format, intact } = copy
                && (*intact || newest.is_none())
            {
                return refused(format!(
                    "the store has format version {format}, and this release reads up to \
                     {FORMAT_VERSION}; use a newer eeva"
                ));
            }
        }
        match (newest, copies) {
            (Some(superblock), _) => Ok(superblock.clone()),
            (None, [Decoded::Foreign, Decoded::Foreign]) => {
                damaged("the data file has no superblock, or is not an eeva data file")
            }
            (None, _) => damaged("both superblocks fail their checksums"),
        }
    }
}

pub(crate) fn write_checksum(block: &mut [u8]) {
    let (body, sum) = block.split_at_mut(CHECKSUM_OFFSET);
    sum.copy_from_slice(&checksum(body).to_le_bytes());
}
