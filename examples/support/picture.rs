//! Saves a field as a picture and as a NumPy array.

use super::{Outcome, make_folder};
use diffsol_adi::GridEquations;
use diffsol_adi::diffsol::{FaerVec, Vector};
use npyz::WriterBuilder;
use plotters::style::colors::colormaps::ViridisRGB;
use std::fs::File;
use std::io::BufWriter;
use std::path::Path;

const PIXELS: usize = 400;

/// Writes `name.npy`, indexed `[species, ..., y, x]`, and `name.png`, which shows `view(across, up)`
/// on the unit square.
pub fn save(
    folder: &Path,
    name: &str,
    (grid, y): (&GridEquations, &FaerVec<f64>),
    view: impl Fn(f64, f64) -> Outcome<f64>,
) -> Outcome {
    make_folder(folder)?;
    let path = folder.join(name);
    let shape: Vec<u64> = grid.shape().into_iter().chain([grid.species()]).rev().map(|side| side as u64).collect();
    let file = BufWriter::new(File::create(path.with_extension("npy"))?);
    let mut array = npyz::WriteOptions::new().default_dtype().shape(&shape).writer(file).begin_nd()?;
    array.extend(y.clone_as_vec())?;
    array.finish()?;

    let fraction = |pixel: usize| (pixel as f64 + 0.5) / PIXELS as f64;
    let values = (0..PIXELS * PIXELS)
        .map(|k| view(fraction(k % PIXELS), 1.0 - fraction(k / PIXELS)))
        .collect::<Outcome<Vec<f64>>>()?;
    let (low, high) = values.iter().fold((f64::MAX, f64::MIN), |(low, high), &value| (low.min(value), high.max(value)));
    let colours = values.iter().map(|value| ViridisRGB::get_color((value - low) / (high - low).max(f64::MIN_POSITIVE)));
    let mut picture =
        png::Encoder::new(BufWriter::new(File::create(path.with_extension("png"))?), PIXELS as u32, PIXELS as u32);
    picture.set_color(png::ColorType::Rgb);
    picture
        .write_header()?
        .write_image_data(&colours.flat_map(|colour| [colour.0, colour.1, colour.2]).collect::<Vec<u8>>())?;
    println!("wrote {0}.npy and {0}.png, from {low:.3} (dark) to {high:.3} (light)", path.display());
    Ok(())
}
