//! What all the databases of a process share: its cache, and its connection to each server.

use std::{
    sync::{Arc, Mutex, Weak},
    time::Instant,
};

use bytes::Bytes;
use eeva_client::{Cache, Error as ServerError, Options, blocking::Client};
use foldhash::HashMap;

use crate::{
    error::Result,
    hub::Hub,
    keeper::{Keeper, lock},
    recent::OwnWrites,
    settings::Settings,
};

#[derive(Default)]
pub(crate) struct Commons {
    /// By size. They outlast the databases, so that one which is opened again starts warm.
    caches: Mutex<HashMap<u64, Cache>>,
    berths: Mutex<Vec<Arc<Berth>>>,
    /// By store.
    writes: Mutex<HashMap<Bytes, Arc<OwnWrites>>>,
}

/// The place of one hub, which lasts as long as some database uses it.
struct Berth {
    options: Options,
    cache_bytes: u64,
    /// Locked while connecting, so that threads which open databases together share the attempt.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    hub: Weak<Hub>,
    failure: Option<(Instant, ServerError)>,
}

impl Commons {
    /// The hub for these settings. It is a new one if the present one is `unusable`.
    pub fn hub(&self, settings: &Settings, unusable: Option<&Arc<Hub>>) -> Result<Arc<Hub>> {
        let (asked, berth) = (Instant::now(), self.berth(settings));
        let mut state = lock(&berth.state);
        let is_usable = |hub: &Arc<Hub>| unusable.is_none_or(|it| !Arc::ptr_eq(it, hub));
        if let Some(hub) = state.hub.upgrade().filter(is_usable) {
            return Ok(hub);
        }
        if let Some((_, error)) = state.failure.as_ref().filter(|(when, _)| *when > asked) {
            return Err(error.clone().into());
        }
        let options = settings.options.clone().cache(self.cache(settings.cache_bytes));
        let client = Client::connect(options.clone())
            .inspect_err(|error| state.failure = Some((Instant::now(), error.clone())))?;
        let writes = lock(&self.writes).entry(client.info().store_id).or_default().clone();
        let keeper = Keeper::start(settings.prefers_replicas)?;
        let hub = Arc::new(Hub::new(client, keeper, options, writes));
        state.hub = Arc::downgrade(&hub);
        Ok(hub)
    }

    fn cache(&self, bytes: u64) -> Cache {
        lock(&self.caches).entry(bytes).or_insert_with(|| Cache::new(bytes)).clone()
    }

    fn berth(&self, Settings { options, cache_bytes, .. }: &Settings) -> Arc<Berth> {
        let mut berths = lock(&self.berths);
        // Nobody can have locked one that only this list holds.
        berths.retain(|it| Arc::strong_count(it) > 1 || lock(&it.state).hub.strong_count() > 0);
        let fits =
            |it: &&Arc<Berth>| it.cache_bytes == *cache_bytes && it.options.connects_like(options);
        berths.iter().find(fits).cloned().unwrap_or_else(|| {
            let (options, cache_bytes) = (options.clone(), *cache_bytes);
            let berth = Arc::new(Berth { options, cache_bytes, state: Mutex::default() });
            berths.push(berth.clone());
            berth
        })
    }
}
