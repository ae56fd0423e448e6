//! Charts as SVG, which need no script and no font file.

use plotters::chart::MeshStyle;
use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64 as Axis;
use plotters::prelude::*;

const SIZE: (u32, u32) = (560, 320);
/// These can be told apart with any kind of colour blindness.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(230, 159, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];
const INK: RGBColor = RGBColor(40, 44, 52);
const GRID: RGBColor = RGBColor(228, 230, 235);
const MOST_LABELS: usize = 7;

type Drawn = Result<(), Box<dyn std::error::Error>>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// Each series has one value for each label.
pub(crate) struct Chart {
    pub title: String,
    pub unit: String,
    pub labels: Vec<String>,
    pub series: Vec<(String, Vec<f64>)>,
}

fn font(size: u32) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&INK)
}

fn grid<'a, 'b, B: DrawingBackend>(
    chart: &'b mut ChartContext<'a, B, Cartesian2d<Axis, Axis>>,
) -> MeshStyle<'a, 'b, Axis, Axis, B> {
    let mut mesh = chart.configure_mesh();
    mesh.disable_x_mesh()
        .max_light_lines(0)
        .bold_line_style(GRID)
        .axis_style(GRID)
        .label_style(font(14));
    mesh
}

/// Writes it without needless zeros, but with enough digits to tell two ticks apart.
fn number(value: f64) -> String {
    let (value, suffix) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(unit, _)| value >= *unit)
        .map_or((value, ""), |(unit, suffix)| (value / unit, suffix));
    format!("{}{suffix}", format!("{value:.9}").trim_end_matches('0').trim_end_matches('.'))
}

impl Chart {
    pub(crate) fn stacked_bars(&self) -> String {
        self.svg(
            |value| value > 0.0,
            |area| {
                let top = |at: usize, count: usize| {
                    self.series[..count].iter().map(|(_, values)| values[at]).sum::<f64>()
                };
                let highest =
                    (0..self.labels.len()).map(|at| top(at, self.series.len())).fold(0.0, f64::max);
                let is_count = self
                    .series
                    .iter()
                    .flat_map(|(_, values)| values)
                    .all(|value| value.fract() == 0.0);
                let step = self.labels.len().div_ceil(MOST_LABELS);
                let mut chart = ChartBuilder::on(area)
                    .margin_right(24)
                    .x_label_area_size(28)
                    .y_label_area_size(64)
                    .build_cartesian_2d(
                        self.across(),
                        0.0..if highest > 0.0 { highest * 1.05 } else { 1.0 },
                    )?;
                grid(&mut chart)
                    .y_desc(&self.unit)
                    .x_labels(self.labels.len() + 1)
                    .y_labels(if is_count { (highest as usize + 1).clamp(2, 6) } else { 6 })
                    .x_label_formatter(&|x| self.label(*x, step))
                    .y_label_formatter(&|y| number(*y))
                    .draw()?;
                for (index, colour) in (0..self.series.len()).zip(COLOURS) {
                    let bars = (0..self.labels.len())
                        .filter(|at| self.series[index].1[*at] > 0.0)
                        .map(|at| {
                            let corners = [
                                (at as f64 - 0.38, top(at, index)),
                                (at as f64 + 0.38, top(at, index + 1)),
                            ];
                            Rectangle::new(corners, colour.filled())
                        });
                    chart.draw_series(bars)?;
                }
                Ok(())
            },
        )
    }

    /// The scale is logarithmic if the values are far apart. One that is not a number is left out.
    pub(crate) fn lines(&self, across: &str) -> String {
        let values = || self.series.iter().flat_map(|(_, values)| values).copied();
        let highest = values().fold(1.0, f64::max);
        let lowest = values().fold(highest, f64::min);
        let is_logarithmic = lowest > 0.0 && highest > 100.0 * lowest;
        let height = |value: f64| if is_logarithmic { value.log10() } else { value };
        let (bottom, top) = match is_logarithmic {
            true => (height(lowest).floor(), height(highest).ceil()),
            false => (0.0, highest * 1.05),
        };
        self.svg(f64::is_finite, |area| {
            let mut chart = ChartBuilder::on(area)
                .margin_right(24)
                .x_label_area_size(48)
                .y_label_area_size(64)
                .build_cartesian_2d(self.across(), bottom..top)?;
            let step = self.labels.len().div_ceil(MOST_LABELS);
            grid(&mut chart)
                .x_desc(across)
                .y_desc(format!(
                    "{}{}",
                    self.unit,
                    if is_logarithmic { ", logarithmic" } else { "" }
                ))
                .x_labels(self.labels.len() + 1)
                .y_labels(if is_logarithmic { (top - bottom) as usize + 1 } else { 6 })
                .x_label_formatter(&|x| self.label(*x, step))
                .y_label_formatter(&|y| number(if is_logarithmic { 10f64.powf(*y) } else { *y }))
                .draw()?;
            for (index, ((_, values), colour)) in self.series.iter().zip(COLOURS).enumerate() {
                let points =
                    values.iter().enumerate().map(|(at, value)| (at as f64, height(*value)));
                let points: Vec<_> = points.filter(|point| point.1.is_finite()).collect();
                let line = match points[..] {
                    [] => continue,
                    [(x, y)] => vec![(x - 0.2, y), (x + 0.2, y)],
                    _ => points.clone(),
                };
                // Earlier series are broader, so that they show where a later one lies on top.
                let (width, radius) = [(6, 7), (4, 5), (2, 3)][index.min(2)];
                chart.draw_series(LineSeries::new(line, colour.stroke_width(width)))?;
                let dot = |point: &(f64, f64)| Circle::new(*point, radius, colour.filled());
                chart.draw_series(points.iter().map(dot))?;
            }
            Ok(())
        })
    }

    fn across(&self) -> std::ops::Range<f64> {
        -0.5..self.labels.len() as f64 - 0.5
    }

    /// Labels every `step`th position, counted from the last.
    fn label(&self, x: f64, step: usize) -> String {
        let at = x.round() as usize;
        let is_shown = (x - x.round()).abs() < 1e-6
            && at < self.labels.len()
            && (self.labels.len() - 1 - at).is_multiple_of(step);
        if is_shown { self.labels[at].clone() } else { String::new() }
    }

    /// Draws the title and the legend, above what `plot` draws. The legend leaves out a series
    /// of which no value `is_drawn`.
    fn svg(&self, is_drawn: fn(f64) -> bool, plot: impl FnOnce(&Area<'_>) -> Drawn) -> String {
        let mut svg = String::new();
        let draw = || -> Drawn {
            let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            area.fill(&WHITE)?;
            area.draw_text(&self.title, &font(19), (12, 10))?;
            let mut x = 12;
            for ((name, values), colour) in self.series.iter().zip(COLOURS) {
                if self.series.len() == 1 || !values.iter().copied().any(is_drawn) {
                    continue;
                }
                area.draw(&Rectangle::new([(x, 38), (x + 10, 48)], colour.filled()))?;
                area.draw_text(name, &font(14), (x + 15, 39))?;
                x += 32 + 6 * name.len() as i32;
            }
            plot(&area.split_vertically(62).1)?;
            Ok(area.present()?)
        };
        draw().expect("drawing into a string cannot fail");
        svg
    }
}
