//! The remote as a [`HistoryStore`]: every commit from its horizon on can be rebuilt.
//!
//! A past state is read from the nearest stored map and the commits since. It shares every node that it
//! has in common with the latest state or with another past state, so it takes memory only for the
//! leaves in which it differs from them all.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::SystemTime,
};

use super::{Rebuilt, RemoteStorage, SharedNodes, UploadQueue};
use crate::{
    Error, History, Moment, Result, Version,
    map::{NodeInterner, PastView, State, View, ViewRef},
    storage::{AsyncResult, CommitLog, HistoryStore},
};

/// Each may take as much memory as the page map.
const MAX_OPEN_STATES: usize = 256;

pub(crate) struct RemoteHistory {
    upload_queue: Arc<UploadQueue>,
    /// The past states that are open, by the version that was asked for, each with its commit's time.
    /// Locked while one is rebuilt, which bounds the memory that rebuilding takes.
    open: async_lock::Mutex<BTreeMap<Version, (Weak<View>, SystemTime)>>,
}

impl HistoryStore for RemoteHistory {
    fn open(&self, moment: Moment) -> AsyncResult<'_, PastView> {
        Box::pin(async move {
            let past =
                self.upload_queue.shared.monitor.unless_stopped(self.open_moment(moment)).await??;
            // A state that was opened on a replica has not held its writer's pruning back.
            self.check_retained(past.tables.version()).map(|()| past)
        })
    }

    fn check_retained(&self, version: Version) -> Result<()> {
        let (oldest, _) = self.remote().retained();
        if version < oldest.version {
            return Err(Error::NotRetained(format!(
                "version {version} has just been pruned, and the history begins with version {}",
                oldest.version
            )));
        }
        Ok(())
    }

    fn describe(&self, history: &mut History) {
        let (oldest, retain) = self.remote().retained();
        history.oldest = Some(oldest);
        history.retain = retain;
        history.has_every_commit = true;
    }
}

impl RemoteHistory {
    pub(crate) fn new(upload_queue: Arc<UploadQueue>) -> Self {
        Self { upload_queue, open: Default::default() }
    }

    fn remote(&self) -> &dyn RemoteStorage {
        &*self.upload_queue.remote
    }

    async fn open_moment(&self, moment: Moment) -> Result<PastView> {
        let latest = self.upload_queue.shared.views.visible().version;
        if !matches!(moment, Moment::Version(version) if version <= self.upload_queue.confirmed().version)
        {
            self.upload_queue.drain().await?;
        }
        let version = match moment {
            Moment::Version(version) if version > latest => {
                return Err(Error::NotRetained(format!(
                    "its last commit is version {latest}, not {version}"
                )));
            }
            Moment::Version(version) => version,
            Moment::Time(time) => self.remote().version_at(time).await?.min(latest),
        };
        let mut open = self.open.lock().await;
        open.retain(|_, (view, _)| view.strong_count() > 0);
        if let Some((view, time)) = open.get(&version)
            && let Some(view) = view.upgrade()
        {
            return Ok(PastView { tables: ViewRef::new(view), time: *time });
        }
        if open.len() >= MAX_OPEN_STATES {
            return Err(Error::Exhausted(format!(
                "{MAX_OPEN_STATES} past moments are open; close some snapshots"
            )));
        }
        let others = open.values().filter_map(|(view, _)| view.upgrade()).collect();
        let (view, time) = self.rebuild(version, others).await?;
        open.insert(version, (Arc::downgrade(&view), time));
        Ok(PastView { tables: ViewRef::new(view), time })
    }

    async fn rebuild(
        &self,
        version: Version,
        others: Vec<Arc<View>>,
    ) -> Result<(Arc<View>, SystemTime)> {
        let shared = &self.upload_queue.shared;
        // A view with no tables, which holds pruning back until the real one is open.
        let _placeholder = shared.views.open_past(State { version, ..State::default() });
        let latest = shared.views.latest().tables.clone();
        let collect = move || {
            let mut interner = NodeInterner::default();
            interner.add(&latest);
            for other in others {
                interner.add(&other.tables);
            }
            Arc::new(interner)
        };
        let interner = shared.background.run(collect).await?;
        let Rebuilt { state, time } =
            self.remote().rebuild(version, SharedNodes(interner.clone())).await?;
        let intern = move || {
            // The commits after the stored map have made nodes that may be known too.
            State {
                version: state.version,
                tables: interner.intern_all(&state.tables),
                ..State::default()
            }
        };
        let state = shared.background.run(intern).await?;
        Ok((Arc::new(shared.views.open_past(state)), time))
    }
}
