//! The flags that tune eviction, shared by `serve` and `sim`.

use anyhow::ensure;
use eeva_policy::{CostModel, Settings};

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Policy settings")]
pub struct PolicyFlags {
    /// The reward for a get or a write [default: 1]
    #[arg(long, value_name = "REWARD", allow_negative_numbers = true)]
    alpha: Option<f64>,
    /// The reward for a scanned page [default: 0.8]
    #[arg(long, value_name = "REWARD", allow_negative_numbers = true)]
    beta: Option<f64>,
    /// Derive alpha and beta from costs, such as
    /// index=1,load=1,table-pages=1000,scan-pages=100,false-hits=0
    #[arg(long, value_name = "COSTS")]
    cost_model: Option<CostModel>,
    /// eeva: how strongly to prefer victims with a low reward [default: sqrt(8 ln T / T), where T
    /// is the trace's length, or a million in the server]
    #[arg(long, value_name = "RATE", allow_negative_numbers = true)]
    mu: Option<f64>,
    /// eeva-seq-paper: the reward per request above the mean at which a page is still evicted
    #[arg(long, value_name = "COST", allow_negative_numbers = true)]
    #[arg(default_value_t = Settings::default().policy_cost)]
    policy_cost: f64,
    /// eeva-seq: how often the pool turns over before rewards halve; inf turns aging off, and auto
    /// follows the workload
    #[arg(long, value_name = "TURNOVERS", allow_negative_numbers = true)]
    #[arg(default_value = "auto", value_parser = parse_half_life)]
    half_life: HalfLife,
    /// eeva-adaptive: the cost of writing a page back, in the units of alpha
    #[arg(long, value_name = "COST", allow_negative_numbers = true)]
    #[arg(default_value_t = Settings::default().write_back_cost)]
    write_back_cost: f64,
}

#[derive(Clone, Copy, Debug)]
enum HalfLife {
    Auto,
    Turnovers(f64),
}

fn parse_half_life(text: &str) -> Result<HalfLife, &'static str> {
    if text.trim().eq_ignore_ascii_case("auto") {
        return Ok(HalfLife::Auto);
    }
    let turnovers = text.trim().parse().map(HalfLife::Turnovers);
    turnovers.or(Err("expected auto, inf, or a number such as 4"))
}

impl PolicyFlags {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        let mut settings = Settings::default();
        if let Some(model) = self.cost_model {
            ensure!(
                self.alpha.is_none() && self.beta.is_none(),
                "--cost-model sets alpha and beta; leave out either it or --alpha and --beta"
            );
            (settings.alpha, settings.beta) = model.alpha_and_beta();
        }
        settings.alpha = self.alpha.unwrap_or(settings.alpha);
        settings.beta = self.beta.unwrap_or(settings.beta);
        settings.mu = self.mu;
        settings.policy_cost = self.policy_cost;
        if let HalfLife::Turnovers(turnovers) = self.half_life {
            settings.half_life_turnovers = turnovers;
            settings.tunes_half_life = false;
        }
        settings.write_back_cost = self.write_back_cost;
        settings.validate()?;
        Ok(settings)
    }
}
