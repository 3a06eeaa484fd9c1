//! Takes a segmented image to its effective conductivity. `support/image.rs` gives it to the grid builder.

mod support;

use clap::Parser;
use diffsol_adi::prelude::*;
use support::Outcome;
use support::image::{conductivities, effective_conductivity, packed_spheres};

/// Finds the effective conductivity of a segmented 2D or 3D image, such as a CT scan.
#[derive(Parser)]
struct Flags {
    /// A .npy file with the phase of each voxel, counted from 0. Without it, the image is of packed spheres.
    #[arg(long)]
    image: Option<std::path::PathBuf>,
    /// The conductivity of each phase.
    #[arg(long, value_delimiter = ',', default_value = "0,1")]
    conductivities: Vec<f64>,
    /// The axis of the array along which the heat flows.
    #[arg(long, default_value_t = 0)]
    axis: usize,
    /// The voxels along a side of the packed spheres.
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u16).range(2..=1024))]
    voxels: u16,
}

fn run(flags: Flags) -> Outcome {
    if !flags.conductivities.iter().all(|own| own.is_finite() && *own >= 0.0) {
        return Err("--conductivities must be finite and not negative".into());
    }
    let image =
        flags.image.map_or_else(|| packed_spheres(flags.voxels.into()), |path| Ok(GridArray::read_npy(path)?))?;
    let voxels = conductivities(&image, &flags.conductivities)?;
    let effective = match voxels.shape().len() {
        2 => effective_conductivity::<2>(&voxels, flags.axis)?,
        3 => effective_conductivity::<3>(&voxels, flags.axis)?,
        other => return Err(format!("the image has {other} axes, but needs 2 or 3").into()),
    };
    let mean = voxels.values().iter().sum::<f64>() / voxels.values().len() as f64;
    println!("{:?} voxels, with a mean conductivity of {mean:.5}", voxels.shape());
    println!("effective conductivity = {effective:.5}");
    match effective > 1e-8 * mean {
        true => println!("tortuosity = {:.4}", mean / effective),
        false => println!("no path joins the two faces"),
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run(Flags::parse()))
}
