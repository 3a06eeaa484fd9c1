//! Log-log charts as SVG.

use super::Outcome;
use plotters::coord::Shift;
use plotters::prelude::*;
use std::path::Path;

pub const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    BLACK,
    RGBColor(150, 150, 150),
];

pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub struct Panel {
    pub title: String,
    pub axes: [&'static str; 2],
    pub curves: Vec<(String, Vec<(f64, f64)>)>,
    /// Orders to draw as slope guides.
    pub guides: Vec<usize>,
}

/// Calls `draw` on each of `count` panels, two to a row.
pub fn page(path: &Path, count: usize, draw: impl Fn(usize, &Area<'_>) -> Outcome) -> Outcome {
    let rows = count.div_ceil(2).max(1);
    let page = SVGBackend::new(path, (960, 400 * rows as u32)).into_drawing_area();
    page.fill(&WHITE)?;
    page.split_evenly((rows, 2)).iter().take(count).enumerate().try_for_each(|(index, area)| draw(index, area))?;
    Ok(page.present()?)
}

/// Curves of one name have one colour in all panels.
pub fn log_log(path: &Path, panels: &[Panel]) -> Outcome {
    let mut names = Vec::new();
    for (name, _) in panels.iter().flat_map(|panel| &panel.curves) {
        names.extend((!names.contains(&name)).then_some(name));
    }
    let colour_of = |name: &String| COLOURS[names.iter().take_while(|&&other| other != name).count() % COLOURS.len()];
    page(path, panels.len(), |index, area| panels[index].draw(area, &colour_of))
}

impl Panel {
    fn draw(&self, area: &Area<'_>, colour_of: &dyn Fn(&String) -> RGBColor) -> Outcome {
        let points = || self.curves.iter().flat_map(|curve| &curve.1).filter(|point| point.0 > 0.0 && point.1 > 0.0);
        let range = |part: fn(&(f64, f64)) -> f64| {
            points().map(part).fold((f64::MAX, 0.0_f64), |(low, high), value| (low.min(value), high.max(value)))
        };
        let (x, y) = (range(|point| point.0), range(|point| point.1));
        if x.0 > x.1 {
            return Ok(());
        }
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, ("sans-serif", 20))
            .margin(14)
            .x_label_area_size(40)
            .y_label_area_size(62)
            .build_cartesian_2d((x.0 / 1.3..x.1 * 1.3).log_scale(), (y.0 / 10.0..y.1 * 20.0).log_scale())?;
        let label = |value: &f64| {
            if (0.01..1e4).contains(value) {
                format!("{}", (value * 100.0).round() / 100.0)
            } else {
                format!("{value:.0e}")
            }
        };
        // The other ticks of a decade are too close together for a label each.
        let sparse_label = |value: &f64| {
            if format!("{value:.0e}").starts_with(['1', '2', '5']) { label(value) } else { String::new() }
        };
        chart
            .configure_mesh()
            .light_line_style(TRANSPARENT)
            .x_desc(self.axes[0])
            .y_desc(self.axes[1])
            .label_style(("sans-serif", 15))
            .x_label_formatter(&sparse_label)
            .y_label_formatter(&label)
            .draw()?;
        for (name, curve) in &self.curves {
            let colour = colour_of(name);
            let series = chart.draw_series(LineSeries::new(curve.iter().copied(), colour.stroke_width(2)))?;
            series.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(2)));
            chart.draw_series(curve.iter().map(|&point| Circle::new(point, 3, colour.filled())))?;
        }
        let anchor = points().filter(|point| point.0 == x.0).map(|point| point.1).fold(f64::MAX, f64::min) / 6.0;
        for &order in &self.guides {
            let reach = (x.1 / x.0).min((6.0 * anchor / y.0).powf(1.0 / order as f64)).powf(0.7);
            let end = (x.0 * reach, anchor / reach.powi(order as i32));
            chart.draw_series(DashedLineSeries::new([(x.0, anchor), end], 6, 4, BLACK.mix(0.6).into()))?;
            chart.draw_series([Text::new(format!("slope {order}"), end, ("sans-serif", 15))])?;
        }
        Ok(chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperRight)
            .label_font(("sans-serif", 15))
            .background_style(WHITE.mix(0.3))
            .draw()?)
    }
}
