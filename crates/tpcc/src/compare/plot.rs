//! A comparison as a picture: a panel for each figure, and a bar for each policy's gain in each mix.

use plotters::{
    coord::Shift,
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use super::{Comparison, Estimate, FIGURES, PolicyResult};

const SIZE: (u32, u32) = (960, 640);
const FONT: &str = "sans-serif";
/// The figures that get a panel, as indexes into [`FIGURES`].
const PANELS: [usize; 4] = [0, 2, 3, 4];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

impl Comparison {
    /// Draws the gains over the first policy. With only one policy there is nothing to draw.
    pub fn to_svg(&self) -> Option<String> {
        let starts_mix = |result: &PolicyResult| result.gain_percent.is_none();
        let mixes: Vec<_> = self.results.split(starts_mix).filter(|mix| !mix.is_empty()).collect();
        if mixes.is_empty() {
            return None;
        }
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        draw(area, &self.results[0].policy, &mixes).ok()?;
        Some(svg)
    }
}

fn draw(area: Area<'_>, baseline: &str, mixes: &[&[PolicyResult]]) -> Drawn {
    area.fill(&WHITE)?;
    let (top, panels) = area.split_vertically(64);
    let title = format!("Change from {baseline}, in percent, with its standard deviation");
    top.draw(&Text::new(title, (16, 12), (FONT, 22)))?;
    for (result, x) in mixes[0].iter().zip((16..).step_by(150)) {
        top.draw(&Rectangle::new([(x, 42), (x + 12, 54)], colour_of(result).filled()))?;
        top.draw(&Text::new(result.policy.as_str(), (x + 18, 42), (FONT, 16)))?;
    }
    for (panel, figure) in panels.split_evenly((2, 2)).iter().zip(PANELS) {
        draw_panel(panel, FIGURES[figure], &bars(mixes, figure), mixes)?;
    }
    area.present()
}

fn colour_of(result: &PolicyResult) -> RGBColor {
    let [red, green, blue] = eeva_policy::colour(&result.policy);
    RGBColor(red, green, blue)
}

struct Bar {
    centre: f64,
    width: f64,
    colour: RGBColor,
    gain: f64,
    spread: f64,
}

/// Mix number `n` is centred on `n`.
fn bars(mixes: &[&[PolicyResult]], figure: usize) -> Vec<Bar> {
    let mut bars = Vec::new();
    for (group, results) in mixes.iter().enumerate() {
        let width = 0.7 / results.len() as f64;
        for (position, result) in results.iter().enumerate() {
            bars.extend(result.gain(figure).map(|Estimate { mean, deviation }| Bar {
                centre: group as f64 - 0.35 + width * (position as f64 + 0.5),
                width,
                colour: colour_of(result),
                gain: mean,
                spread: deviation.unwrap_or(0.0),
            }));
        }
    }
    bars
}

fn draw_panel(area: &Area<'_>, title: &str, bars: &[Bar], mixes: &[&[PolicyResult]]) -> Drawn {
    let low = bars.iter().map(|bar| bar.gain - bar.spread).fold(0.0, f64::min);
    let high = bars.iter().map(|bar| bar.gain + bar.spread).fold(0.0, f64::max);
    let margin = 0.15 * (high - low).max(1.0);
    let right = mixes.len() as f64 - 0.5;
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 18))
        .margin(10)
        .x_label_area_size(28)
        .y_label_area_size(48)
        .build_cartesian_2d(-0.5..right, low - margin..high + margin)?;
    let mix_at = |x: &f64| match mixes.get(x.round() as usize) {
        Some(results) if (x - x.round()).abs() < 1e-6 => results[0].mix.to_string(),
        _ => String::new(),
    };
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .x_labels(mixes.len() + 1)
        .y_labels(6)
        .x_label_formatter(&mix_at)
        .label_style((FONT, 15))
        .draw()?;
    let plot = chart.plotting_area();
    plot.draw(&PathElement::new([(-0.5, 0.0), (right, 0.0)], BLACK))?;
    for &Bar { centre, width, colour, gain, spread } in bars {
        let corners = [(centre - 0.45 * width, 0.0), (centre + 0.45 * width, gain)];
        plot.draw(&Rectangle::new(corners, colour.filled()))?;
        plot.draw(&PathElement::new([(centre, gain - spread), (centre, gain + spread)], BLACK))?;
        let tip = gain + (spread + 0.5 * margin).copysign(gain);
        let style = TextStyle::from((FONT, 14)).pos(Pos::new(HPos::Center, VPos::Center));
        plot.draw(&Text::new(format!("{gain:+.1}"), (centre, tip), style))?;
    }
    Ok(())
}
