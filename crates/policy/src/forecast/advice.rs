//! From predictions to what is worth changing.

use super::{Forecast, Prediction};

/// A smaller difference in the miss ratio may be the sample's error, and is no reason to act.
const NOTICEABLE: f64 = 0.005;
/// The share of the misses that another policy has to save, and that each doubling of the pool has to.
const SAVING_FOR_A_POLICY: f64 = 0.1;
const SAVING_PER_DOUBLING: f64 = 0.2;

/// Marks at most one other policy and one other size. Each policy's sizes must be in rising order.
pub(super) fn mark(predictions: &mut [Prediction]) {
    let Some(&current) = predictions.iter().find(|prediction| prediction.is_current) else {
        return;
    };
    let saves = |other: &Prediction, share: f64| {
        current.miss_ratio - other.miss_ratio >= NOTICEABLE.max(share * current.miss_ratio)
    };
    let mut sizes = predictions.iter().filter(|prediction| prediction.policy == current.policy);
    let larger = sizes.clone().find(|size| {
        size.scale > 1.0 && saves(size, 1.0 - (1.0 - SAVING_PER_DOUBLING).powf(size.scale.log2()))
    });
    let smaller = sizes.find(|size| {
        size.frames < current.frames && size.miss_ratio < current.miss_ratio + NOTICEABLE
    });
    let policies =
        predictions.iter().filter(|other| other.scale == 1.0 && saves(other, SAVING_FOR_A_POLICY));
    let policy = policies.min_by(|a, b| a.miss_ratio.total_cmp(&b.miss_ratio));

    let size = if policy.is_none() { larger.or(smaller) } else { larger };
    let advised = [size.copied(), policy.copied()];
    for prediction in predictions {
        prediction.is_advised = advised.contains(&Some(*prediction));
    }
}

impl Forecast {
    /// One sentence on what is worth changing. `size` names the size of a pool of so many frames.
    pub fn advice(&self, size: impl Fn(u64) -> String) -> String {
        let Some(current) = self.predictions.iter().find(|prediction| prediction.is_current) else {
            return self.lack_of_traffic();
        };
        let saving =
            |other: &Prediction| (100.0 * (1.0 - other.miss_ratio / current.miss_ratio)).floor();
        let mut advised = self.predictions.iter().filter(|prediction| prediction.is_advised);
        let pool = advised.clone().find(|other| other.scale != 1.0);
        let policy = advised.find(|other| other.scale == 1.0);
        match (pool, policy) {
            (Some(pool), Some(policy)) => format!(
                "A pool of {} would cut misses by {}%, and --policy {} would cut them by {}% with no more memory.",
                size(pool.frames),
                saving(pool),
                policy.policy,
                saving(policy)
            ),
            (Some(pool), None) if pool.scale > 1.0 => {
                format!("A pool of {} would cut misses by {}%.", size(pool.frames), saving(pool))
            }
            (Some(pool), None) => format!(
                "The pool could shrink to {}, and miss hardly more often.",
                size(pool.frames)
            ),
            (None, Some(policy)) => format!(
                "More memory would buy little, but --policy {} would cut misses by {}%.",
                policy.policy,
                saving(policy)
            ),
            (None, None) => "Nothing is worth changing: neither more memory nor another policy \
                             would save many misses."
                .to_owned(),
        }
    }

    fn lack_of_traffic(&self) -> String {
        let Self { accesses, accesses_needed, .. } = self;
        if accesses < accesses_needed {
            return format!(
                "There has been too little traffic to tell: the forecast has followed {accesses} page \
                 accesses, and needs {accesses_needed} for a pool of this size."
            );
        }
        "There has been too little traffic to tell: a larger pool would still be filling."
            .to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::{super::SCALES, *};

    fn advice(running: [f64; 5], other_at_same_size: f64) -> String {
        let prediction = |policy, scale: f64, miss_ratio| Prediction {
            policy,
            scale,
            frames: (100.0 * scale) as u64,
            miss_ratio,
            io_ratio: miss_ratio,
            is_current: policy == "lru" && scale == 1.0,
            is_advised: false,
        };
        let sizes = SCALES.into_iter().zip(running);
        let mut predictions =
            Vec::from_iter(sizes.map(|(scale, ratio)| prediction("lru", scale, ratio)));
        predictions.push(prediction("clock", 1.0, other_at_same_size));
        mark(&mut predictions);
        Forecast { predictions, ..Forecast::default() }.advice(|frames| frames.to_string())
    }

    #[test]
    fn the_advice_names_the_cheapest_change_that_pays() {
        let steep = [0.9, 0.7, 0.5, 0.25, 0.1];
        assert_eq!(advice(steep, 0.49), "A pool of 200 would cut misses by 50%.");
        assert_eq!(
            advice(steep, 0.375),
            "A pool of 200 would cut misses by 50%, and --policy clock would cut them by 25% with no more memory."
        );
        let cliff = [1.0, 1.0, 1.0, 1.0, 0.0];
        assert_eq!(advice(cliff, 1.0), "A pool of 400 would cut misses by 100%.");
        assert_eq!(
            advice([1.0; 5], 0.75),
            "More memory would buy little, but --policy clock would cut misses by 25%."
        );
        let roomy = [0.2, 0.003, 0.002, 0.0, 0.0];
        assert_eq!(advice(roomy, 0.0), "The pool could shrink to 50, and miss hardly more often.");
        assert!(advice([0.6, 0.55, 0.5, 0.45, 0.4], 0.5).starts_with("Nothing is worth changing"));
    }
}
