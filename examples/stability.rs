//! The stability regions of the paper's appendix, four for each ADI-DIMSIM.

mod support;

use clap::Parser;
use diffsol_adi::stability::{Complex, Stability};
use plotters::prelude::*;
use rayon::prelude::*;
use std::fmt::Write;
use std::path::PathBuf;
use support::chart::{Area, page};
use support::{Outcome, make_folder, progress};

const RADII: [f64; 6] = [1e1, 1e2, 1e3, 1e4, 1e5, 1e6];

/// Draws the stability regions of ADI-DIMSIM 2, 3 and 4, and prints their angles.
#[derive(Parser)]
struct Flags {
    /// The folder for the CSV and the SVGs.
    #[arg(long, default_value = "out")]
    out: PathBuf,
    /// Sample each region on 400² points rather than 120².
    #[arg(long)]
    full: bool,
}

/// Draws the points of a rectangle at which `is_stable` holds, and a sector of `angle` degrees.
fn region(
    area: &Area<'_>,
    (title, axes): (&str, [&str; 2]),
    [x, y]: [[f64; 2]; 2],
    (cells, angle): (usize, f64),
    is_stable: impl Fn(f64, f64) -> bool + Sync,
) -> Outcome {
    let mut chart = ChartBuilder::on(area)
        .caption(title, ("sans-serif", 20))
        .margin(14)
        .x_label_area_size(40)
        .y_label_area_size(56)
        .build_cartesian_2d(x[0]..x[1], y[0]..y[1])?;
    let at = |[low, high]: [f64; 2], cell: f64| low + (high - low) * cell / cells as f64;
    let row = |j: usize| (0..cells).map(|i| is_stable(at(x, i as f64 + 0.5), at(y, j as f64 + 0.5))).collect();
    for (j, row) in (0..cells).into_par_iter().map(row).collect::<Vec<Vec<bool>>>().iter().enumerate() {
        let mut i = 0;
        for run in row.chunk_by(|a, b| a == b) {
            // Rows overlap, or their edges would show as stripes.
            let corners = [
                (at(x, i as f64), at(y, j as f64)),
                (at(x, (i + run.len()) as f64), at(y, (j as f64 + 1.5).min(cells as f64))),
            ];
            chart.draw_series(run[0].then(|| Rectangle::new(corners, RGBColor(158, 202, 225).filled())))?;
            i += run.len();
        }
    }
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .x_labels(7)
        .y_labels(7)
        .x_desc(axes[0])
        .y_desc(axes[1])
        .label_style(("sans-serif", 15))
        .draw()?;
    if angle > 0.0 {
        let (sin, cos) = angle.to_radians().sin_cos();
        let length = (y[1] / sin).min(-x[0] / cos);
        chart.draw_series(LineSeries::new(
            [(-length * cos, length * sin), (0.0, 0.0), (-length * cos, -length * sin)],
            RGBColor(213, 94, 0).stroke_width(2),
        ))?;
    }
    Ok(())
}

fn draw(stability: &Stability, panel: usize, cells: usize, area: &Area<'_>) -> Outcome {
    let (plane, zero) = (["Re η", "Im η"], Complex::ZERO);
    match panel {
        0 => region(area, ("explicit method", plane), [[-3.5, 1.0], [-2.0, 2.0]], (cells, 0.0), |x, y| {
            stability.is_stable(&[], Complex::new(x, y))
        }),
        1 | 2 => {
            let (name, partitions, reach) =
                if panel == 1 { ("implicit method", 1, 15.0) } else { ("three equal η", 3, 50.0) };
            let angle = stability.angle(partitions, 1e3);
            let title = format!("{name}: α = {angle:.1}° up to |η| = 1000");
            let window = [[-reach, reach], [-reach, reach]];
            region(area, (&title, plane), window, (cells, angle), |x, y| {
                stability.is_stable(&vec![Complex::new(x, y); partitions], zero)
            })
        }
        _ => region(
            area,
            ("real η, with η_z = max(η_x, η_y)", ["η_x", "η_y"]),
            [[-50.0, 10.0]; 2],
            (cells, 0.0),
            |x, y| stability.is_stable(&[x, y, x.max(y)].map(Complex::from), zero),
        ),
    }
}

fn run(flags: Flags) -> Outcome {
    make_folder(&flags.out)?;
    let mut csv = String::from("order,radius,implicit_angle,three_way_angle,explicit_interval\n");
    println!("order  |η| up to  implicit α  three-way α  explicit interval");
    for order in 2..=4 {
        let (stability, bar) =
            (with_order!(order, |Method| Stability::of::<Method>()), progress(4, format!("regions of order {order}")));
        let cells = if flags.full { 400 } else { 120 };
        page(&flags.out.join(format!("stability_{order}.svg")), 4, |panel, area| {
            draw(&stability, panel, cells, area).inspect(|()| bar.inc(1))
        })?;
        bar.finish_and_clear();
        let interval = stability.explicit_interval();
        for radius in RADII {
            let [implicit, split] = [1, 3].map(|partitions| stability.angle(partitions, radius));
            println!("{order:>5}{radius:>11.0e}{implicit:>11.1}°{split:>12.1}°{interval:>19.3}");
            writeln!(csv, "{order},{radius:e},{implicit:.2},{split:.2},{interval:.4}")?;
        }
    }
    std::fs::write(flags.out.join("stability.csv"), csv)?;
    println!("wrote stability.csv and stability_2.svg to stability_4.svg in {}", flags.out.display());
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run(Flags::parse()))
}
