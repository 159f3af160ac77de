//! Turns the engine's forecast into advice on the pool's size and policy.

use bytesize::ByteSize;
use eeva_engine::Forecast;
use eeva_proto::{AdviseResponse, Prediction};

use super::Service;

impl Service {
    pub(super) async fn advise(&self) -> AdviseResponse {
        self.advice_from(self.store.fresh_forecast().await)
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
