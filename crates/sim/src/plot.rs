//! Drawing a figure.

use std::{io, ops::Range};

use plotters::{coord::Shift, prelude::*};

use crate::{
    Contender, Figure,
    figure::{Point, Series},
};

const SIZE_PIXELS: (u32, u32) = (960, 560);
const LEGEND_PIXELS: u32 = 180;
const OPTIMUM_PANEL_PIXELS: u32 = 170;
/// The optimum gets a panel of its own if it would leave the other curves less of the height than this.
const MIN_SHARE_OF_HEIGHT: f64 = 0.75;
/// More points than this make a plain line, without markers.
const MAX_MARKED_POINTS: usize = 40;

impl Figure {
    /// Draws a line chart with error bars.
    pub fn to_svg(&self) -> io::Result<String> {
        let mut svg = String::new();
        self.draw(SVGBackend::with_string(&mut svg, SIZE_PIXELS).into_drawing_area())
            .map_err(io::Error::other)?;
        Ok(svg)
    }

    fn draw(&self, canvas: Area) -> Drawn {
        canvas.fill(&WHITE)?;
        let (plot, legend) = canvas.split_horizontally(SIZE_PIXELS.0 - LEGEND_PIXELS);
        let plot = plot.margin(12, 0, 0, 0).titled(&self.title, ("sans-serif", 22))?;
        let all = Vec::from_iter(&self.series);
        let (optimum, others): (Vec<_>, Vec<_>) =
            all.iter().partition(|series| series.name == Contender::Belady.name());
        let height = |series| heights(series).end - heights(series).start;
        if others.is_empty() || height(&others) >= MIN_SHARE_OF_HEIGHT * height(&all) {
            self.draw_panel(&plot, &all, self.y_label, true)?;
        } else {
            let (upper, lower) =
                plot.split_vertically(plot.dim_in_pixel().1 - OPTIMUM_PANEL_PIXELS);
            self.draw_panel(&upper, &others, self.y_label, false)?;
            self.draw_panel(&lower, &optimum, "optimum", true)?;
        }
        for (series, y) in self.series.iter().zip((60..).step_by(24)) {
            let colour = colour_of(series);
            legend.draw(&PathElement::new([(0, y), (28, y)], colour.stroke_width(2)))?;
            legend.draw(&Circle::new((14, y), 4, colour.filled()))?;
            legend.draw(&Text::new(series.name, (36, y - 6), ("sans-serif", 17)))?;
        }
        canvas.present()
    }

    fn draw_panel(&self, area: &Area, curves: &[&Series], y_label: &str, is_lowest: bool) -> Drawn {
        let xs = padded(self.series.iter().flat_map(|series| &series.points).map(|point| point.x));
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .x_label_area_size(if is_lowest { 48 } else { 0 })
            .y_label_area_size(76)
            .build_cartesian_2d(xs, heights(curves))?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(("sans-serif", 16))
            .y_labels(area.dim_in_pixel().1 as usize / 40)
            .x_label_formatter(&tick_label)
            .y_label_formatter(&tick_label)
            .x_desc(self.x_label)
            .y_desc(y_label)
            .draw()?;
        for series in curves {
            let colour = colour_of(series);
            let points = series.points.iter();
            let line = points.clone().map(|point| (point.x, point.y));
            chart.draw_series(LineSeries::new(line, colour.stroke_width(2)))?;
            if points.len() <= MAX_MARKED_POINTS {
                let bar = |p: &Point| [(p.x, p.y - p.deviation), (p.x, p.y + p.deviation)];
                chart.draw_series(points.clone().map(|p| PathElement::new(bar(p), colour)))?;
                chart.draw_series(points.map(|p| Circle::new((p.x, p.y), 4, colour.filled())))?;
            }
        }
        Ok(())
    }
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

fn colour_of(series: &Series) -> RGBColor {
    let [red, green, blue] = eeva_policy::colour(series.name);
    RGBColor(red, green, blue)
}

fn heights(curves: &[&Series]) -> Range<f64> {
    let points = curves.iter().flat_map(|series| &series.points);
    padded(points.flat_map(|point| [point.y - point.deviation, point.y + point.deviation]))
}

/// An axis with some room around the values, even if they are all the same.
fn padded(values: impl Iterator<Item = f64>) -> Range<f64> {
    let bounds = values.map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    let (low, high) = bounds.unwrap_or((0.0, 1.0));
    let room = if high - low > high.abs() * 1e-6 { high - low } else { high.abs().max(1.0) } * 0.04;
    low - room..high + room
}

/// Rounds off the error that stepping along an axis gathers.
fn tick_label(value: &f64) -> String {
    ((value * 1e9).round() / 1e9 + 0.0).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn svg(curves: &[(&'static str, f64)]) -> String {
        let points = curves.iter().flat_map(|&(name, y)| {
            [(name, Point::mean_of(1.0, &[y])), (name, Point::mean_of(2.0, &[y - 0.1]))]
        });
        Figure::new(String::new(), "x", "y", points).to_svg().unwrap()
    }

    #[test]
    fn a_policy_keeps_its_colour_in_any_company() {
        let [red, green, blue] = eeva_policy::colour("lru");
        let lru = format!("#{red:02X}{green:02X}{blue:02X}");
        assert!(svg(&[("lru", 0.9)]).contains(&lru));
        assert!(svg(&[("clock", 0.8), ("lru", 0.9)]).contains(&lru));
        assert!(!svg(&[("clock", 0.8)]).contains(&lru));
    }

    #[test]
    fn the_optimum_has_its_own_panel_only_if_it_is_far_from_the_others() {
        assert!(svg(&[("lru", 0.9), ("belady", 0.4)]).contains("optimum"));
        assert!(!svg(&[("lru", 0.9), ("belady", 0.89)]).contains("optimum"));
        assert!(!svg(&[("belady", 0.4)]).contains("optimum"));
    }
}
