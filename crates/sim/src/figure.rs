//! Results as curves, and their tables.

use std::fmt::Write;

use serde::Serialize;

use crate::Outcome;

const MAX_TABLE_COLUMNS: usize = 8;

/// A measurement, or the mean of several.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Point {
    pub(crate) x: f64,
    pub(crate) y: f64,
    /// The standard deviation of `y` over the seeds.
    pub(crate) deviation: f64,
}

impl Point {
    pub(crate) fn mean_of(x: f64, samples: &[f64]) -> Self {
        let y = samples.iter().sum::<f64>() / samples.len() as f64;
        let squares: f64 = samples.iter().map(|sample| (sample - y).powi(2)).sum();
        Self { x, y, deviation: (squares / (samples.len() - 1).max(1) as f64).sqrt() }
    }
}

/// One curve.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Series {
    /// Usually a policy's name.
    pub(crate) name: &'static str,
    /// In the order of `x`.
    pub(crate) points: Vec<Point>,
}

/// Curves that have their `x` values in common.
#[derive(Clone, Debug, Serialize)]
pub struct Figure {
    pub(crate) title: String,
    pub(crate) x_label: &'static str,
    pub(crate) y_label: &'static str,
    pub(crate) series: Vec<Series>,
}

impl Figure {
    /// Each policy's miss ratio against the pool's size.
    pub fn miss_ratios(title: &str, outcomes: &[Outcome]) -> Self {
        let points =
            outcomes.iter().map(|o| (o.policy, Point::mean_of(o.frames as f64, &[o.miss_ratio])));
        Self::new(title.to_owned(), "pool size (frames)", "miss ratio", points)
    }

    pub(crate) fn new(
        title: String,
        x_label: &'static str,
        y_label: &'static str,
        points: impl IntoIterator<Item = (&'static str, Point)>,
    ) -> Self {
        let mut series: Vec<Series> = Vec::new();
        for (name, point) in points {
            match series.iter_mut().find(|series| series.name == name) {
                Some(series) => series.points.push(point),
                None => series.push(Series { name, points: vec![point] }),
            }
        }
        for series in &mut series {
            series.points.sort_by(|a, b| a.x.total_cmp(&b.x));
        }
        Self { title, x_label, y_label, series }
    }

    /// One row for each point.
    pub fn to_csv(&self) -> String {
        let mut csv = format!("series,{},{},deviation\n", self.x_label, self.y_label);
        for Series { name, points } in &self.series {
            for Point { x, y, deviation } in points {
                let _ = writeln!(csv, "{name},{x},{y},{deviation}");
            }
        }
        csv
    }

    /// A table with a row for each series. Long curves are thinned out, but keep their last point.
    pub fn to_markdown(&self) -> String {
        let row = |name: &str, points: &[Point], cell: fn(&Point) -> String| {
            let thinned =
                points.iter().rev().step_by(points.len().div_ceil(MAX_TABLE_COLUMNS).max(1));
            let cells: String =
                thinned.rev().map(|point| format!(" {:>7} |", cell(point))).collect();
            format!("| {name:<26} |{cells}\n")
        };
        let xs = self.series.first().map_or(&[][..], |series| &series.points);
        let mut table = format!("## {}\n\n", self.title);
        table += &row(self.x_label, xs, |point| point.x.to_string());
        table += &row(&"-".repeat(26), xs, |_| "------:".to_owned());
        for Series { name, points } in &self.series {
            table += &row(name, points, |point| format!("{:.4}", point.y));
        }
        table
    }
}
