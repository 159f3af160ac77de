//! Writes a store as `docs/internals.md` describes it, in a sparse file. Every page is zeros, so only the
//! map takes space.

use std::{fs::File, os::unix::fs::FileExt, path::Path};

use bytes::BufMut;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use twox_hash::XxHash3_64;

pub const PAGE_SIZE: usize = 8192;
const FIRST_SLOT: u64 = 128 << 10;
const VERSION: u64 = 10;

/// Two slots and a checksum.
type Link = [u64; 3];

struct Writer {
    file: File,
    /// Where the copies of the next block go.
    slots: [u64; 2],
    blocks: Vec<Link>,
    payload: Vec<u8>,
    pages: u64,
    page_checksum: u32,
}

/// One table, `large`, of `pages` pages in scattered slots. `pages` is a power of two. The stored map
/// has as many random overwrites after its base as it can have before it is rewritten.
pub fn create(directory: &Path, pages: u64) {
    let overwrites = pages * 2 / 13;
    // Gaps, as the store's headroom.
    let first_block = pages + overwrites + pages / 50 + 4096;
    let mut writer = Writer {
        file: File::create(directory.join("eeva.data")).unwrap(),
        slots: [first_block, first_block + pages / 100 + 64],
        blocks: Vec::new(),
        payload: Vec::new(),
        pages,
        page_checksum: XxHash3_64::oneshot(&[0; PAGE_SIZE]) as u32,
    };
    writer.node(0, (pages.ilog2() as u8 - 6).next_multiple_of(4) + 6);
    let mut table = vec![36];
    for id in [1, 1] {
        table.put_u32_le(id);
    }
    for field in [1, 0, pages] {
        table.put_u64_le(field);
    }
    table.put_slice(b"\x05large");
    writer.add(&table);
    let base_blocks = writer.end_block();

    let mut rng = SmallRng::seed_from_u64(1);
    for slot in pages..pages + overwrites {
        let mut put = vec![4, 1, 0, 0, 0];
        for field in [2, rng.random_range(0..pages), slot] {
            put.put_u64_le(field);
        }
        put.put_u32_le(writer.page_checksum);
        writer.add(&put);
    }
    writer.finish(base_blocks);
}

impl Writer {
    fn node(&mut self, first: u64, bits: u8) {
        let mut piece = vec![if bits == 6 { 32 } else { 33 }];
        piece.put_u64_le(first);
        if bits == 6 {
            piece.put_u64_le(u64::MAX);
            for page in first..first + 64 {
                piece.put_uint_le(page.wrapping_mul(0x9e37_79b9) % self.pages, 6);
                piece.put_u64_le(1);
                piece.put_u32_le(self.page_checksum);
            }
        } else {
            let children = (self.pages >> (bits - 4)).min(16);
            for child in 0..children {
                self.node(first + (child << (bits - 4)), bits - 4);
            }
            piece.put_u8(bits);
            piece.put_u16_le(((1 << children) - 1) as u16);
        }
        self.add(&piece);
    }

    fn add(&mut self, piece: &[u8]) {
        if 4 + self.payload.len() + piece.len() > PAGE_SIZE {
            self.end_block();
        }
        self.payload.extend(piece);
    }

    /// Returns how many blocks there are.
    fn end_block(&mut self) -> u64 {
        let payload = std::mem::take(&mut self.payload);
        let link = self.write([&(payload.len() as u32).to_le_bytes()[..], &payload].concat());
        self.blocks.push(link);
        self.blocks.len() as u64
    }

    fn write(&mut self, mut block: Vec<u8>) -> Link {
        block.resize(PAGE_SIZE, 0);
        let [first, second] = self.slots;
        for slot in &mut self.slots {
            self.file.write_all_at(&block, FIRST_SLOT + *slot * PAGE_SIZE as u64).unwrap();
            *slot += 1;
        }
        [first, second, XxHash3_64::oneshot(&block)]
    }

    fn finish(mut self, base_blocks: u64) {
        let (blocks, mut index) = (self.end_block(), [0; 3]);
        for links in std::mem::take(&mut self.blocks).chunks(PAGE_SIZE / 24 - 1) {
            index = self.write(
                [index]
                    .iter()
                    .chain(links)
                    .flatten()
                    .flat_map(|field| field.to_le_bytes())
                    .collect(),
            );
        }
        let mut block = b"eevadata".to_vec();
        for field in [2, PAGE_SIZE as u32] {
            block.put_u32_le(field);
        }
        block.put_slice(b"a sparse example");
        for field in [1, VERSION, VERSION, 0, 0, 1 << 63, 0, 0, 0] {
            block.put_u64_le(field);
        }
        block.put_u32_le(1);
        for field in [base_blocks, blocks].into_iter().chain(index) {
            block.put_u64_le(field);
        }
        block.resize(4088, 0);
        block.put_u64_le(XxHash3_64::oneshot(&block));
        for offset in [0, 64 << 10] {
            self.file.write_all_at(&block, offset).unwrap();
        }
        self.file.sync_all().unwrap();
    }
}
