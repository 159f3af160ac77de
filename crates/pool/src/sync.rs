//! The concurrency primitives, swapped for shuttle's in this crate's unit tests so that those
//! explore interleavings of the real code.

#[cfg(not(test))]
pub(crate) use {
    futures::executor::block_on,
    parking_lot::{Mutex, MutexGuard},
    std::{sync::atomic, thread},
};
#[cfg(test)]
pub(crate) use {
    shuttle::sync::{MutexGuard, atomic},
    shuttle::{future::block_on, thread},
};

#[cfg(test)]
#[derive(Default)]
pub(crate) struct Mutex<T>(shuttle::sync::Mutex<T>);

#[cfg(test)]
impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(shuttle::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.try_lock().is_none()
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }
}
