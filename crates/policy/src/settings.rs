//! The policies' settings, and their ranges.

use std::ops::RangeInclusive;

use crate::Op;

/// Tunes the policies. Each policy reads the settings that apply to it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The reward for a get or a write.
    pub alpha: f64,
    /// The reward for a scan.
    pub beta: f64,
    /// How strongly `eeva` prefers victims with a low reward. `None` derives it from the horizon.
    pub mu: Option<f64>,
    /// How many requests `eeva` expects to serve.
    pub horizon_requests: u64,
    /// The reward per request above the mean that `eeva-seq-paper` gives up to end a sweep early.
    pub policy_cost: f64,
    /// How often the pool turns over before `eeva-seq`'s rewards halve. Infinity turns aging off.
    pub half_life_turnovers: f64,
    /// Whether `eeva-seq` chooses its own half-life. It does not if `half_life_turnovers` has been
    /// changed from its default.
    pub tunes_half_life: bool,
    /// What `eeva-adaptive` pays to write a page back, in the units of `alpha`.
    pub write_back_cost: f64,
    /// Seeds the policies that draw random numbers.
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            alpha: 1.0,
            beta: 0.8,
            mu: None,
            horizon_requests: 1_000_000,
            policy_cost: 0.0,
            half_life_turnovers: 32.0,
            tunes_half_life: true,
            write_back_cost: 1.0,
            seed: 0,
        }
    }
}

/// A setting is outside its range, or malformed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidSetting(pub(crate) String);

impl Settings {
    /// Checks that every setting is in its range.
    pub fn validate(&self) -> Result<(), InvalidSetting> {
        check_range("alpha", self.alpha, 1e-6..=1e6)?;
        check_range("beta", self.beta, 0.0..=1e6)?;
        check_range("mu", self.mu.unwrap_or(0.0), 0.0..=1e6)?;
        check_range("policy-cost", self.policy_cost, 0.0..=1e6)?;
        check_range("half-life", self.half_life_turnovers, 0.1..=f64::INFINITY)?;
        check_range("write-back-cost", self.write_back_cost, 0.0..=1e6)
    }

    /// The reward for one access, which is also the cost of missing it.
    pub fn worth(&self, op: Op) -> f64 {
        match op {
            Op::Get | Op::Write => self.alpha,
            Op::Scan => self.beta,
        }
    }

    /// The half-life of `eeva-seq`, unless it chooses its own.
    pub(crate) fn fixed_half_life(&self) -> Option<f64> {
        let is_default = self.half_life_turnovers == Self::default().half_life_turnovers;
        (!self.tunes_half_life || !is_default).then_some(self.half_life_turnovers)
    }

    /// Mu, or else the rate for which the paper bounds the regret.
    pub(crate) fn learning_rate(&self) -> f64 {
        let horizon = self.horizon_requests.max(1) as f64;
        self.mu.unwrap_or_else(|| (8.0 * horizon.ln() / horizon).sqrt())
    }
}

pub(crate) fn check_range(
    name: &str,
    value: f64,
    range: RangeInclusive<f64>,
) -> Result<(), InvalidSetting> {
    if range.contains(&value) {
        return Ok(());
    }
    let (low, high) = range.into_inner();
    Err(InvalidSetting(format!("{name} is {value:?}, but must be from {low} to {high}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_out_of_range_are_refused_by_name() {
        let valid = Settings::default();
        valid.validate().unwrap();
        for bad in [-1.0, f64::NAN] {
            for (name, settings) in [
                ("alpha", Settings { alpha: bad, ..valid }),
                ("beta", Settings { beta: bad, ..valid }),
                ("mu", Settings { mu: Some(bad), ..valid }),
                ("policy-cost", Settings { policy_cost: bad, ..valid }),
                ("half-life", Settings { half_life_turnovers: bad, ..valid }),
                ("write-back-cost", Settings { write_back_cost: bad, ..valid }),
            ] {
                assert!(settings.validate().unwrap_err().to_string().starts_with(name));
            }
        }
    }
}
