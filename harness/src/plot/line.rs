use std::ops::Range;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Canvas, colour, font, shorten, svg};

const WIDTH: u32 = 840;
const CHART_HEIGHT: u32 = 460;
const LEGEND_ROW: usize = 22;
const MARKERS_PER_LINE: usize = 8;

/// Lines on shared axes, with a legend below them. The axes fit the data.
#[derive(Default)]
pub(crate) struct LineChart {
    pub(crate) title: String,
    pub(crate) x_label: String,
    pub(crate) y_label: String,
    /// A logarithmic axis leaves out points that are not positive. A linear one includes zero.
    pub(crate) log_y: bool,
    pub(crate) series: Vec<Series>,
}

#[derive(Default)]
pub(crate) struct Series {
    pub(crate) label: String,
    /// Points that are not finite are left out.
    pub(crate) points: Vec<(f64, f64)>,
    /// Series with the same number share a colour and a marker.
    pub(crate) style: usize,
    pub(crate) dashed: bool,
}

impl LineChart {
    pub(crate) fn svg(&self) -> Result<String> {
        let legend_height = self.series.len().div_ceil(2) * LEGEND_ROW + 12;
        svg((WIDTH, CHART_HEIGHT + legend_height as u32), |canvas| {
            self.draw_lines(canvas)?;
            self.draw_legend(canvas)
        })
    }

    fn draw_lines(&self, canvas: &Canvas) -> Result<()> {
        let lines: Vec<_> = self.series.iter().map(|s| self.scaled(s)).collect();
        let xs = span(lines.iter().flatten().map(|point| point.0));
        let ys = lines.iter().flatten().map(|point| point.1);
        let ys = if self.log_y {
            let ys = span(ys);
            ys.start.floor()..ys.end.ceil()
        } else {
            let ys = span(ys.chain([0.0]));
            ys.start..ys.end + (ys.end - ys.start) * 0.02
        };
        let y_labels = if self.log_y {
            (ys.end - ys.start) as usize + 1
        } else {
            11
        };
        let mut chart = ChartBuilder::on(&canvas.split_vertically(CHART_HEIGHT).0)
            .caption(&self.title, font(22))
            .margin(14)
            .margin_right(28)
            .x_label_area_size(46)
            .y_label_area_size(68)
            .build_cartesian_2d(xs, ys)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(font(15))
            .axis_desc_style(font(17))
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .y_labels(y_labels.min(13))
            .x_label_formatter(&|&x| tick(x))
            .y_label_formatter(&|&y| tick(if self.log_y { 10f64.powf(y) } else { y }))
            .draw()?;

        for (index, (series, line)) in self.series.iter().zip(&lines).enumerate() {
            let pixels: Vec<_> = line.iter().map(|p| chart.backend_coord(p)).collect();
            series.draw_line(canvas, &pixels)?;
            // Each line's markers start at its own offset, so that lines that coincide all show.
            let step = (pixels.len() / MARKERS_PER_LINE).max(1);
            let offset = index * step / self.series.len();
            for &at in pixels.iter().skip(offset).step_by(step) {
                series.draw_marker(canvas, at)?;
            }
        }
        Ok(())
    }

    fn draw_legend(&self, canvas: &Canvas) -> Result<()> {
        let text = font(16).pos(Pos::new(HPos::Left, VPos::Center));
        for (index, series) in self.series.iter().enumerate() {
            let x = 40 + (index % 2) as i32 * 400;
            let y = CHART_HEIGHT as i32 + 10 + (index / 2 * LEGEND_ROW) as i32;
            series.draw_line(canvas, &[(x, y), (x + 42, y)])?;
            series.draw_marker(canvas, (x + 21, y))?;
            canvas.draw_text(&shorten(&series.label, 46), &text, (x + 50, y))?;
        }
        Ok(())
    }

    fn scaled(&self, series: &Series) -> Vec<(f64, f64)> {
        let points = series.points.iter();
        points
            .map(|&(x, y)| (x, if self.log_y { y.log10() } else { y }))
            .filter(|(x, y)| x.is_finite() && y.is_finite())
            .collect()
    }
}

impl Series {
    fn draw_line(&self, canvas: &Canvas, pixels: &[(i32, i32)]) -> Result<()> {
        let stroke = colour(self.style).stroke_width(2);
        if self.dashed {
            let path = plotters::element::DashedPathElement::new(pixels.to_vec(), 7, 5, stroke);
            canvas.draw(&path)?;
        } else {
            canvas.draw(&PathElement::new(pixels, stroke))?;
        }
        Ok(())
    }

    fn draw_marker(&self, canvas: &Canvas, (x, y): (i32, i32)) -> Result<()> {
        const SHAPES: [&[(i32, i32)]; 4] = [
            &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
            &[(0, -6), (5, 4), (-5, 4)],
            &[(0, -6), (6, 0), (0, 6), (-6, 0)],
            &[(0, 6), (5, -4), (-5, -4)],
        ];
        let shape = SHAPES[self.style % SHAPES.len()].iter();
        let corners: Vec<_> = shape.map(|(dx, dy)| (x + dx, y + dy)).collect();
        Ok(canvas.draw(&Polygon::new(corners, colour(self.style)))?)
    }
}

/// The range of the values, which is never empty.
fn span(values: impl Iterator<Item = f64> + Clone) -> Range<f64> {
    let low = values.clone().reduce(f64::min).unwrap_or(0.0);
    let high = values.fold(low, f64::max);
    low..if high > low { high } else { low + 1.0 }
}

fn tick(value: f64) -> String {
    let scientific = format!("{value:.5e}");
    let rounded = scientific.parse().unwrap_or(value);
    if rounded == 0.0 || (1e-3..1e7).contains(&rounded.abs()) {
        rounded.to_string()
    } else {
        format!("{rounded:e}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn awkward_data_draws_and_labels_stay_text() {
        for log_y in [false, true] {
            for points in [vec![], vec![(1.0, 1.0)], vec![(0.0, f64::NAN), (1.0, 0.0)]] {
                let series = vec![Series {
                    label: "<b>&".into(),
                    points,
                    dashed: true,
                    ..Series::default()
                }];
                let chart = LineChart {
                    log_y,
                    series,
                    ..LineChart::default()
                };
                let text = chart.svg().unwrap();
                assert!(text.contains("&lt;b&gt;&amp;") && !text.contains("NaN"));
            }
        }
    }

    #[test]
    fn ticks_are_short() {
        let ticks = [0.0, 0.1 + 0.2, 1e-9, 25_000.0].map(tick);
        assert_eq!(ticks, ["0", "0.3", "1e-9", "25000"]);
    }
}
