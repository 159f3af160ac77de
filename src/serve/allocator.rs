//! The allocator's settings under a small memory limit, and returning freed memory while idle.
//!
//! By default mimalloc keeps freed memory for a second and uses huge pages. That is faster, and can
//! triple what a busy server holds beside its pool.

#![allow(unsafe_code)]

use std::time::Duration;

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_t};

/// With less than this beside the pool and the messages, memory matters more than speed.
const LOW_MEMORY_BYTES: u64 = 512 << 20;
/// `mi_option_purge_delay`, for which the bindings have no name.
const PURGE_DELAY_MS: mi_option_t = 15;

/// Call before any thread is started.
pub fn configure(config: &eeva_server::Config) {
    if eeva_server::spare_memory(config).is_none_or(|bytes| bytes >= LOW_MEMORY_BYTES) {
        return;
    }
    // SAFETY: no other thread can be reading the allocator's options.
    unsafe { mi_option_set(PURGE_DELAY_MS, 0) };
    // A kernel that refuses this only takes more memory.
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}

/// mimalloc returns freed memory only in a later call that needs new memory, which an idle server never
/// makes.
pub async fn purge_regularly() {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        // SAFETY: any thread may call this at any time.
        unsafe { mi_collect(false) };
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_option_is_the_one_that_defaults_to_a_second() {
        // SAFETY: nothing sets an option meanwhile.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(super::PURGE_DELAY_MS) }, 1000);
    }
}
