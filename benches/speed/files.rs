//! The time to read an array in either order, and the bytes that a long series writes to its list.

use crate::support::Outcome;
use crate::timed;
use diffsol_adi::diffsol::{ConstantOp, OdeEquations};
use diffsol_adi::{VtkSeries, prelude::*};
use npyz::{Order, WriteOptions, WriterBuilder};
use std::fs::{self, File};
use std::io::BufWriter;

const SIDE: u64 = 256;

/// The bytes that this process has written so far. Only Linux tells.
fn bytes_written() -> Option<u64> {
    fs::read_to_string("/proc/self/io").ok()?.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse().ok())
}

pub fn reading_and_writing() -> Outcome {
    let (folder, mut best) = (tempfile::tempdir()?, [f64::INFINITY; 2]);
    let paths = ["fortran.npy", "c.npy"].map(|name| folder.path().join(name));
    for (path, order) in paths.iter().zip([Order::Fortran, Order::C]) {
        let options = WriteOptions::<f64>::new().default_dtype().order(order).shape(&[SIDE; 3]);
        let mut writer = options.writer(BufWriter::new(File::create(path)?)).begin_nd()?;
        writer.extend((0..SIDE.pow(3)).map(|at| at as f64))?;
        writer.finish()?;
    }
    for which in (0..14).map(|round| round % 2) {
        let (seconds, array) = timed(|| GridArray::read_npy(&paths[which]));
        best[which] = array.map(|_| best[which].min(seconds))?;
    }
    println!(
        "{SIDE}³ doubles: Fortran order {:.3} s, C order {:.3} s, ratio {:.2}",
        best[0],
        best[1],
        best[1] / best[0]
    );

    let problem = GridBuilder::new([Axis::uniform(0.0, 1.0, 3)]).boundaries(Boundary::insulated()).init(0.0).build()?;
    for frames in [100_u32, 1000] {
        let (mut series, before) = (VtkSeries::new(folder.path().join(frames.to_string()), ["u"]), bytes_written());
        (0..frames).try_for_each(|t| series.write(&problem.eqn, &problem.eqn.init().call(0.0), t.into()).map(drop))?;
        if let Some((before, after)) = before.zip(bytes_written()) {
            println!("a series of {frames} frames: {} bytes written for each", (after - before) / u64::from(frames));
        }
    }
    Ok(())
}
