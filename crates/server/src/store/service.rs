//! The state that all calls on one store share.

use std::{sync::Arc, time::Duration};

use bytesize::ByteSize;
use eeva_engine::{Forecast, Store};
use eeva_proto::{AdviseResponse, Prediction, ReplicaInfo};
use eeva_remote::{Remote, Role};
use tokio_util::sync::CancellationToken;

use super::{Latencies, compaction::Compactions, leases::Leases};
use crate::Config;

/// Signals a change when the store is fenced, and again when a replica has replaced it.
pub(crate) type CurrentService = tokio::sync::watch::Receiver<Arc<Service>>;

/// A store, with its remote if it has one.
pub(crate) type Opened = (Store, Option<Remote>);

pub(crate) struct Service {
    pub(crate) store: Store,
    pub(crate) remote: Option<Remote>,
    pub(super) max_lag: Option<Duration>,
    is_standby: bool,
    /// Cancelled when the writer is fenced, and the server steps down.
    pub(crate) stepping_down: CancellationToken,
    pub(crate) run_id: u64,
    pub(crate) latencies: Arc<Latencies>,
    pub(crate) leases: Leases,
    pub(crate) compactions: Compactions,
}

impl Service {
    pub(super) fn new(
        config: &Config,
        (store, remote): Opened,
        latencies: Arc<Latencies>,
        shutdown: &CancellationToken,
    ) -> Arc<Self> {
        let options = config.remote.as_ref();
        Arc::new(Self {
            store,
            remote,
            max_lag: options.and_then(|options| options.max_lag),
            is_standby: options.is_some_and(|options| options.take_over_after.is_some()),
            stepping_down: CancellationToken::new(),
            run_id: rand::random(),
            latencies,
            leases: Leases::default(),
            compactions: Compactions::new(shutdown.clone()),
        })
    }

    pub(crate) fn is_fenced(&self) -> bool {
        self.remote.as_ref().is_some_and(Remote::is_fenced)
    }

    /// `None` without a remote.
    pub(crate) fn role(&self) -> Option<Role> {
        self.remote.as_ref().map(Remote::role)
    }

    /// `None` on the writer.
    pub(crate) fn as_replica(&self) -> Option<ReplicaInfo> {
        let Role { writer_address, hears_writer, lag, .. } =
            self.role().filter(|role| !role.is_writer)?;
        Some(ReplicaInfo {
            writer_address: writer_address.unwrap_or_default(),
            hears_writer,
            lag_ms: lag.as_millis() as u64,
            is_too_far_behind: self.max_lag.is_some_and(|most| lag > most),
            is_standby: self.is_standby,
        })
    }

    pub(crate) fn advice_from(&self, forecast: Option<Forecast>) -> AdviseResponse {
        let Some(forecast) = forecast else {
            let advice = "The server cannot tell, since it was started with --forecast off.".into();
            return AdviseResponse { predictions: Vec::new(), advice };
        };
        let bytes = |frames| frames * self.store.page_size() as u64;
        let predictions = forecast.predictions.iter().map(|prediction| Prediction {
            policy: prediction.policy.into(),
            pool_bytes: bytes(prediction.frames),
            miss_ratio: prediction.miss_ratio,
            io_ratio: prediction.io_ratio,
            is_current: prediction.is_current,
            is_advised: prediction.is_advised,
        });
        let size = |frames| ByteSize(bytes(frames)).display().iec().to_string();
        AdviseResponse { predictions: predictions.collect(), advice: forecast.advice(size) }
    }
}
