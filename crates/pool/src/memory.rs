//! Frame memory: one mapping, handed out as separately owned buffers.

#![allow(unsafe_code)]

use std::{
    io,
    ops::{Deref, DerefMut},
    sync::Arc,
};

use memmap2::{Advice, MmapMut, MmapRaw};

/// The memory of one page, aligned for O_DIRECT. The owner has exclusive access to the bytes.
pub(crate) struct Buffer {
    mapping: Arc<MmapRaw>,
    offset: usize,
    len: usize,
}

/// Maps `count` buffers of `len` bytes. The kernel provides the memory on first use.
pub(crate) fn allocate(count: usize, len: usize) -> io::Result<impl Iterator<Item = Buffer>> {
    let total = count.checked_mul(len).ok_or(io::ErrorKind::OutOfMemory)?;
    let mapping = Arc::new(MmapRaw::from(MmapMut::map_anon(total)?));
    // Only a hint: huge pages make both copies and O_DIRECT's page pinning cheaper.
    let _ = mapping.advise(Advice::HugePage);
    Ok((0..count).map(move |index| Buffer { mapping: mapping.clone(), offset: index * len, len }))
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: `allocate` gives each buffer a range of its own inside the mapping, which is
        // initialised and lives as long as `self`.
        unsafe { std::slice::from_raw_parts(self.mapping.as_ptr().add(self.offset), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`; and `Buffer` is not `Clone`, so `&mut self` is exclusive.
        unsafe {
            std::slice::from_raw_parts_mut(self.mapping.as_mut_ptr().add(self.offset), self.len)
        }
    }
}
