//! Solves the paper's heat problem with fixed steps. `support/paper.rs` gives it to the grid builder.

mod support;

use clap::Parser;
use diffsol_adi::Start;
use support::paper::{Forcing, Heat};
use support::{Outcome, at_least_one, progress};

/// Solves the heat problem of Sarshar, Roberts and Sandu (2019) to t = 1, and prints its error.
#[derive(Parser)]
struct Flags {
    /// The number of dimensions.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(2..=3))]
    dim: u8,
    /// Interior nodes per direction.
    #[arg(long, default_value_t = 64, value_parser = at_least_one())]
    points: usize,
    /// The order of the ADI-DIMSIM.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(2..=4))]
    order: u8,
    /// The number of equal steps.
    #[arg(long, default_value_t = 80, value_parser = at_least_one())]
    steps: usize,
    /// The partition that holds the forcing.
    #[arg(long, value_enum, default_value_t = Forcing::LastDirection)]
    forcing: Forcing,
}

fn run(Flags { dim, points, order, steps, forcing }: Flags) -> Outcome {
    let (heat, began) = (Heat { dimensions: dim.into(), points, forcing }, std::time::Instant::now());
    let bar = progress(steps, "steps");
    let error = with_order!(order, |Method| heat.run::<Method>(steps, Start::graded(), &|| bar.inc(1)))?;
    bar.finish_and_clear();
    println!("ADI-DIMSIM{order}, {points}^{dim} unknowns, {steps} steps, {:.2} s", began.elapsed().as_secs_f64());
    println!("error = {error:.4e}");
    Ok(())
}

fn main() -> std::process::ExitCode {
    support::exit(run(Flags::parse()))
}
