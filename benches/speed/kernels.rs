//! The cost of a step and of its parts, against the memory's own speed.

use crate::case::{ball, rough_diffusivity};
use crate::counting::peak_bytes;
use crate::support::Outcome;
use crate::support::methods::{AdiDimsim3, AdiDimsim4};
use crate::support::paper::{GridProblem, Heat, fix_steps};
use crate::{on_threads, timed, with_order};
use diffsol::{OdeSolverMethod, Op};
use diffsol_adi::Start;
use diffsol_adi::prelude::*;
use rayon::prelude::*;

/// The least nanoseconds per unknown of `work` in half a second, or in five calls.
fn per_unknown(unknowns: usize, mut work: impl FnMut()) -> f64 {
    work();
    let mut times = Vec::new();
    while times.len() < 5 || times.iter().sum::<f64>() < 0.5 && times.len() < 2000 {
        times.push(timed(&mut work).0);
    }
    1e9 * times.into_iter().fold(f64::MAX, f64::min) / unknowns as f64
}

/// The least of three rounds, so that a busy spell of the machine does not hit one side of a ratio.
fn in_turns<const COUNT: usize>(round: impl Fn() -> [f64; COUNT]) -> [f64; COUNT] {
    (0..3).map(|_| round()).fold([f64::MAX; COUNT], |least, times| std::array::from_fn(|i| least[i].min(times[i])))
}

/// `a = b + s·c` over `bytes` in all, per element.
fn triad(bytes: usize) -> f64 {
    let length = bytes / 24;
    let (mut a, b, c) = (vec![0.0_f64; length], vec![1.0; length], vec![2.0; length]);
    let share = length.div_ceil(rayon::current_num_threads());
    per_unknown(length, || {
        a.par_chunks_mut(share).zip(b.par_chunks(share).zip(c.par_chunks(share))).for_each(|(a, (b, c))| {
            pulp::Arch::new().dispatch(|| a.iter_mut().zip(b.iter().zip(c)).for_each(|(a, (b, c))| *a = b + 3.0 * c));
        });
        std::hint::black_box(&mut a);
    })
}

fn step_cost<Method: AdiMethod>(mut problem: GridProblem, start: Start<f64>, warm_up: usize) -> f64 {
    fix_steps(&mut problem, 1.0, 10_000);
    let mut solver = problem.adi::<Method, LineLU<f64>>().unwrap().with_start(start).unwrap();
    (0..warm_up).for_each(|_| _ = solver.step().unwrap());
    per_unknown(problem.eqn.nstates(), || _ = solver.step().unwrap())
}

fn heat_step(heat: Heat, order: usize) -> f64 {
    with_order!(order, |Method| step_cost::<Method>(heat.problem().unwrap(), heat.exact_start(order), 2))
}

/// The most memory that a short adaptive run holds, the problem included.
fn peak<Method: AdiMethod>(heat: Heat) -> usize {
    peak_bytes(|| drop(heat.problem().unwrap().adi::<Method, LineLU<f64>>().unwrap().solve_dense(&[1e-8]).unwrap()))
}

fn label(heat: Heat) -> String {
    format!("{}{}", heat.points, ["²", "³"][heat.dimensions - 2])
}

pub fn steps() -> Outcome {
    println!(
        "| grid | order | ns per unknown | triads (limit) | gain of 2 threads (triad's) | vectors (limit) |\n|---|---|---|---|---|---|"
    );
    for (heat, order) in [Heat::new(3, 64), Heat::new(2, 1024), Heat::new(3, 128)]
        .into_iter()
        .flat_map(|heat| (2..=4).map(move |order| (heat, order)))
    {
        let bytes = with_order!(order, |Method| peak::<Method>(heat));
        let [step, triad, step_two, triad_two] = in_turns(|| {
            let [one, two] = [1, 2].map(|threads| on_threads(threads, || (heat_step(heat, order), triad(bytes))));
            [one.0, one.1, two.0, two.1]
        });
        let (size, vectors) =
            (heat.dimensions * order, bytes as f64 / 8.0 / heat.points.pow(heat.dimensions as u32) as f64);
        let gains = format!("{:.2} ({:.2})", step / step_two, triad / triad_two);
        println!(
            "| {} | {order} | {step:.1} | {:.1} ({}) | {gains} | {vectors:.1} ({}) |",
            label(heat),
            step / triad,
            4 * size,
            3 * size + 12
        );
    }
    Ok(())
}

/// The nanoseconds per unknown of adaptive steps of order 3 from a hot ball, with their factorisations.
fn adaptive_cost<const D: usize>(
    points: usize,
    options: AdiOptions,
    terms: impl FnOnce(GridBuilder<D>) -> GridBuilder<D>,
) -> f64 {
    let problem = ball(terms(GridBuilder::new([(); D].map(|()| Axis::uniform(0.0, 1.0, points + 2)))));
    let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
    let mut take = |steps: usize| (0..steps).for_each(|_| _ = solver.step().unwrap());
    // The first steps grow slowly, and so seldom factorise.
    take(60);
    let batches = (0..6).map(|_| timed(|| take(12)).0 / 12.0);
    1e9 * batches.fold(f64::MAX, f64::min) / problem.eqn.nstates() as f64
}

/// Steps on the rough problem, against those with a diffusivity of 1.
pub fn variable() -> Outcome {
    fn row<const D: usize>(points: usize) {
        let [constant, variable] = in_turns(|| {
            on_threads(1, || {
                [1.0.into(), rough_diffusivity()]
                    .map(|field| adaptive_cost::<D>(points, split(), |grid| grid.diffusion(field)))
            })
        });
        println!("| {} | {constant:.1} | {variable:.1} | {:.2} |", label(Heat::new(D, points)), variable / constant);
    }
    println!("| grid | constant, ns per unknown | variable | ratio |\n|---|---|---|---|");
    row::<2>(255);
    row::<2>(511);
    row::<3>(63);
    Ok(())
}

/// Steps with one more term each, against those on the rough problem.
pub fn materials() -> Outcome {
    fn row<const D: usize>(points: usize, options: fn() -> AdiOptions) {
        let terms: [fn(GridBuilder<D>) -> GridBuilder<D>; 6] = [
            |grid| grid,
            |grid| grid.conductivity(Property::of_u(|u, _| u.exp())),
            |grid| grid.mask(|x| x.iter().map(|x| (x - 0.5).powi(2)).sum::<f64>() < 0.24),
            |grid| grid.capacity(rough_diffusivity()),
            GridBuilder::cylindrical,
            |grid| grid.conductivity(Property::of_u(|u, _| u.exp())).capacity(Property::of_u(|u, _| 1.0 + u * u)),
        ];
        let cost =
            |term: fn(_) -> _| adaptive_cost::<D>(points, options(), |grid| term(grid.diffusion(rough_diffusivity())));
        let [steady, others @ ..] = in_turns(|| on_threads(1, || terms.map(cost)));
        let ratios = others.map(|cost| format!("{:.2}", cost / steady)).join(" | ");
        println!("| {} | {steady:.1} | {ratios} |", label(Heat::new(D, points)));
    }
    println!(
        "| grid | steady `k(x)`, ns per unknown | `k(u)` (limit 3) | mask (1.3) | capacity (1.3) | cylindrical (1.3) | `k(u)` and `c(u)` |"
    );
    println!("|---|---|---|---|---|---|---|");
    for (name, options) in [("split steps", split as fn() -> _), ("default options", AdiOptions::new)] {
        println!("| **{name}** |");
        row::<2>(255, options);
        row::<2>(511, options);
        row::<3>(63, options);
    }
    let kinds = || [Property::of_u(|u, _| u.exp()), Property::general(|u, _, _, _| u.exp())];
    let [tabled, general] =
        on_threads(1, || kinds().map(|k| adaptive_cost::<2>(127, split(), |grid| grid.conductivity(k))));
    println!("\nOn 127², `Property::general` takes {:.0} times as long as `of_u`.", general / tabled);
    Ok(())
}

pub fn subnormals() -> Outcome {
    // A lone spike spreads with tails that pass through every magnitude.
    let cost = |amplitude: f64, width: f64| {
        let bump =
            Field::steady(move |[x, y]: [f64; 2], _| amplitude * (-((x - 0.5).hypot(y - 0.5) / width).powi(2)).exp());
        let grid = GridBuilder::new([(); 2].map(|()| Axis::uniform(0.0, 1.0, 258)))
            .diffusion(1e-3)
            .boundaries(Boundary::dirichlet(0.0));
        on_threads(1, || step_cost::<AdiDimsim3>(grid.init(bump).build().unwrap(), Start::graded(), 10))
    };
    println!("| data | time of a step / with ordinary data |\n|---|---|");
    for (amplitude, width) in [(1e-160, 1.0), (1e-265, 1.0), (1e-310, 1.0), (1.0, 0.005)] {
        let [tiny, ordinary] = in_turns(|| [cost(amplitude, width), cost(1.0, 1.0)]);
        println!("| height {amplitude:e}, width {width} | {:.2} |", tiny / ordinary);
    }
    Ok(())
}

pub fn scaling() -> Outcome {
    println!(
        "| grid | set-up, ns per unknown | peak, bytes per unknown | peak, GB | order-4 step, ns per unknown |\n|---|---|---|---|---|"
    );
    for heat in [64, 128, 256].map(|points| Heat::new(3, points)) {
        let unknowns = heat.points.pow(3) as f64;
        let set_up = timed(|| drop(heat.problem().unwrap().adi::<AdiDimsim4, LineLU<f64>>().unwrap())).0;
        let (bytes, step) = (peak::<AdiDimsim4>(heat) as f64, on_threads(2, || heat_step(heat, 4)));
        println!(
            "| {} | {:.0} | {:.0} | {:.2} | {step:.1} |",
            label(heat),
            1e9 * set_up / unknowns,
            bytes / unknowns,
            bytes / 1e9
        );
    }
    Ok(())
}

fn split() -> AdiOptions {
    AdiOptions::new().always_split()
}
