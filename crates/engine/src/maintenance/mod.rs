//! Background work that every store does: the forecast of other pool sizes, and the warm restart.
//!
//! Both only affect speed and advice. No commit depends on them, and a crash loses nothing but the
//! latest warm list.

mod forecast;
mod warmer;

pub(crate) use forecast::{ForecastThread, SharedForecast};
pub(crate) use warmer::Warmer;
