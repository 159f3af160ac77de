//! Page eviction policies behind one trait.
//!
//! A [`Policy`] is a plain single-threaded struct with no I/O and no clock, so the same code runs
//! in the server's buffer pool and in the simulator. [`PolicyKind`] builds a policy by name, and a
//! [`Forecaster`] predicts miss ratios at other pool sizes from miniature simulations.
//!
//! Every built-in policy chooses only tracked frames that the caller accepts, and finds a victim
//! whenever there is one. The same calls and [`Settings`] give the same victims. Nothing is stored, so
//! after a crash a policy starts empty. A poor choice costs misses, and never data.
//!
//! ```
//! use eeva_policy::*;
//!
//! let mut policy = "eeva-seq".parse::<PolicyKind>()?.build(2, &Settings::default());
//! let get = |page| Request::new(PageId { table: TableId(1), number: PageNo(page) }, Op::Get, 100);
//! policy.admit(FrameId(0), &get(7));
//! policy.admit(FrameId(1), &get(8));
//! policy.hit(FrameId(0), &get(7));
//! assert_eq!(policy.victim(Pressure::Normal, &|_| true), Some(FrameId(1)));
//! # Ok::<(), UnknownPolicy>(())
//! ```

#![forbid(unsafe_code)]

mod adaptive;
mod cacheus;
mod clock;
#[cfg(test)]
mod conformance;
mod cost_model;
mod eeva;
mod eeva_greedy;
mod eeva_seq;
mod eeva_seq_paper;
mod eeva_t;
mod forecast;
mod hash;
mod history;
mod lru;
mod miniature;
mod opengauss;
mod palette;
mod policy;
mod queues;
mod quick_demotion;
mod ranking;
mod registry;
mod request;
mod rewards;
mod settings;
mod sweep;
mod tinylfu;

pub use cost_model::CostModel;
pub use eeva_types::{Op, PageId, PageNo, TableId};
pub use forecast::{Forecast, Forecaster, Prediction};
pub use miniature::Sample;
pub use palette::colour;
pub use policy::{Policy, Pressure};
pub use registry::{PolicyKind, UnknownPolicy};
pub use request::{FrameId, Request};
pub use settings::{InvalidSetting, Settings};
