//! Saves a field as a picture with axes and a colour scale, and as a NumPy array.

use super::{Outcome, make_folder};
use diffsol_adi::diffsol::{FaerVec, Vector};
use diffsol_adi::{GridArray, GridEquations};
use noto_sans_mono_bitmap::{FontWeight, RasterHeight, get_raster, get_raster_width};
use plotters::coord::ranged1d::Ranged;
use plotters::coord::types::RangedCoordf64;
use plotters::style::colors::colormaps::ViridisRGB;
use std::ops::Range;
use std::path::Path;

/// In pixels: the room around the field, and a letter.
const LEFT: usize = 70;
const RIGHT: usize = 130;
const ABOVE: usize = 60;
const BELOW: usize = 55;
const LETTER: usize = get_raster_width(FontWeight::Regular, RasterHeight::Size16);

/// What a picture shows. Each axis has a label and a range.
pub struct View<'v> {
    pub title: &'v str,
    pub across: (&'v str, Range<f64>),
    pub up: (&'v str, Range<f64>),
    /// The field's width and height in pixels.
    pub size: [usize; 2],
}

impl<'v> View<'v> {
    pub fn square(title: &'v str, across: (&'v str, Range<f64>), up: (&'v str, Range<f64>)) -> Self {
        Self { title, across, up, size: [400; 2] }
    }
}

struct Canvas {
    width: usize,
    pixels: Vec<[u8; 3]>,
}

impl Canvas {
    fn fill(&mut self, across: Range<usize>, down: Range<usize>, colour: impl Fn(usize, usize) -> [u8; 3]) {
        for (x, y) in down.clone().flat_map(|y| across.clone().map(move |x| (x, y))).filter(|&(x, _)| x < self.width) {
            self.pixels[y * self.width + x] = colour(x - across.start, y - down.start);
        }
    }

    /// Writes a line whose middle is at the height `y`, with a `share` of it left of `x`.
    fn text(&mut self, text: &str, (x, y): (usize, usize), share: f64) {
        let first = x.saturating_sub((share * (text.len() * LETTER) as f64) as usize);
        for (letter, x) in text.chars().zip((first..).step_by(LETTER)) {
            if let Some(glyph) = get_raster(letter, FontWeight::Regular, RasterHeight::Size16) {
                self.fill(x..x + LETTER, y - 8..y + 8, |x, y| [255 - glyph.raster()[y][x]; 3]);
            }
        }
    }
}

/// Round values in a range that is so many pixels long, each with its place there.
fn ticks(range: &Range<f64>, pixels: usize, spacing: usize) -> impl Iterator<Item = (usize, String)> {
    let values = RangedCoordf64::from(range.clone()).key_points((pixels / spacing).max(3));
    values.into_iter().map(move |value| {
        let place = (value - range.start) / (range.end - range.start) * (pixels - 1) as f64;
        (
            place.round() as usize,
            if value.abs() < 1e-9 * (range.end - range.start) { "0".into() } else { (value as f32).to_string() },
        )
    })
}

fn colour(share: f64) -> [u8; 3] {
    let colour = ViridisRGB::get_color(share);
    [colour.0, colour.1, colour.2]
}

fn draw(view: &View<'_>, values: &[f64], scale: &Range<f64>) -> Canvas {
    let ([width, height], black) = (view.size, |_, _| [0; 3]);
    let (right, bottom) = (LEFT + width, ABOVE + height);
    let mut canvas = Canvas { width: right + RIGHT, pixels: vec![[255; 3]; (right + RIGHT) * (bottom + BELOW)] };
    canvas.fill(LEFT..right, ABOVE..bottom, |x, y| {
        let share = (values[y * width + x] - scale.start) / (scale.end - scale.start);
        if share.is_nan() { [255; 3] } else { colour(share) }
    });
    canvas.fill(right + 20..right + 40, ABOVE..bottom, |_, y| colour(1.0 - y as f64 / (height - 1) as f64));
    for (x, label) in ticks(&view.across.1, width, 60) {
        canvas.fill(LEFT + x..LEFT + x + 1, bottom..bottom + 5, black);
        canvas.text(&label, (LEFT + x, bottom + 15), 0.5);
    }
    for (range, edge, text) in [(&view.up.1, LEFT - 5, (LEFT - 8, 1.0)), (scale, right + 40, (right + 48, 0.0))] {
        for (y, label) in ticks(range, height, 35) {
            canvas.fill(edge..edge + 5, bottom - y - 1..bottom - y, black);
            canvas.text(&label, (text.0, bottom - y - 1), text.1);
        }
    }
    canvas.text(view.title, (LEFT + width / 2, 16), 0.5);
    canvas.text(view.across.0, (LEFT + width / 2, bottom + 38), 0.5);
    canvas.text(view.up.0, (LEFT, ABOVE - 18), 0.5);
    canvas
}

/// Writes the state as `name.npy`, indexed `[species, ..., y, x]`, and `value(across, up)` as `name.png`.
pub fn save(
    folder: &Path,
    name: &str,
    (grid, y): (&GridEquations, &FaerVec<f64>),
    view: &View<'_>,
    value: impl Fn(f64, f64) -> Outcome<f64>,
) -> Outcome {
    make_folder(folder)?;
    let (path, shape) = (folder.join(name), [grid.shape(), vec![grid.species()]].concat());
    GridArray::new(&shape, y.clone_as_vec())?.transposed().write_npy(path.with_extension("npy"))?;
    println!("wrote {}.npy", path.display());
    save_picture(folder, name, view, value)
}

/// Writes `value(across, up)` as `name.png`. NaN is left white.
pub fn save_picture(folder: &Path, name: &str, view: &View<'_>, value: impl Fn(f64, f64) -> Outcome<f64>) -> Outcome {
    make_folder(folder)?;
    let path = folder.join(name);

    let [width, height] = view.size;
    let along = |range: &Range<f64>, pixel: usize, count: usize| {
        range.start + (range.end - range.start) * (pixel as f64 + 0.5) / count as f64
    };
    let values = (0..width * height)
        .map(|k| value(along(&view.across.1, k % width, width), along(&view.up.1, height - 1 - k / width, height)))
        .collect::<Outcome<Vec<f64>>>()?;
    let (low, high) = values.iter().fold((f64::MAX, f64::MIN), |(low, high), &value| (low.min(value), high.max(value)));
    let canvas = draw(view, &values, &(low..high.max(low + 1e-5 * low.abs() + 1e-12)));
    let mut bytes = Vec::new();
    let mut picture = png::Encoder::new(&mut bytes, canvas.width as u32, (canvas.pixels.len() / canvas.width) as u32);
    picture.set_color(png::ColorType::Rgb);
    picture.write_header()?.write_image_data(canvas.pixels.as_flattened())?;
    std::fs::write(path.with_extension("png"), bytes)?;
    println!("wrote {}.png, from {low:.3} (dark) to {high:.3} (light)", path.display());
    Ok(())
}
