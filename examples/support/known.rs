//! A seeded family of problems whose answers are known, on which a grid study's estimate is judged.
//!
//! It has smooth problems, jumps off the grid lines, corners, curved bodies and transients, each on a random coarse grid.

use super::methods::AdiDimsim3;
use super::paper::GridProblem;
use diffsol_adi::diffsol::{DiffsolError, OdeSolverMethod};
use diffsol_adi::prelude::*;
use diffsol_adi::{Study, StudyOptions};
use fastrand::Rng;
use std::f64::consts::{PI, TAU};

/// The integral of the solution of `−Δu = 1` on the L of three unit squares, which is held at zero. Six different grids
/// agree on it to 2e-8 once the known powers 4/3, 2, 8/3 and 10/3 of the spacing are removed.
pub const L_SHAPE_INTEGRAL: f64 = 0.214_075_80;

#[derive(Clone, Copy)]
enum Query {
    Value([f64; 3]),
    Integral,
    Flow(Face),
}

/// A problem's kind, its study, and the exact value of its one output.
pub struct Judged {
    pub kind: &'static str,
    pub study: Study,
    pub exact: f64,
}

/// What a kind of problem is drawn with.
pub struct Trial {
    rng: Rng,
    rtol: f64,
    options: StudyOptions,
}

type Kind = fn(&mut Trial) -> (Study, f64);

pub const KINDS: [(&str, Kind); 12] = [
    ("smooth", smooth),
    ("smooth in 3D", smooth_in_space),
    ("decaying mode", mode),
    ("hot slab", hot_slab),
    ("layers", layers),
    ("boundary layer", boundary_layer),
    ("re-entrant corner", corner),
    ("edge of a held patch", patch),
    ("checkerboard", checkerboard),
    ("curved disc", curved_disc),
    ("staircase", staircase),
    ("point source", point_source),
];

/// The seed picks the kind, and a tolerance from 1e-2 to 1e-6.
pub fn judge(seed: u64, options: StudyOptions) -> Judged {
    let ((kind, draw), mut rng) = (KINDS[seed as usize % KINDS.len()], Rng::with_seed(seed));
    let rtol = 10_f64.powf(-2.0 - 4.0 * rng.f64());
    let (study, exact) = draw(&mut Trial { rng, rtol, options });
    Judged { kind, study, exact }
}

impl Judged {
    pub fn error_over_estimate(&self) -> f64 {
        (self.study.values()[0] - self.exact).abs() / self.study.errors()[0]
    }
}

impl Trial {
    fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.rng.f64()
    }

    /// Uniform or stretched.
    fn axis(&mut self, [from, to]: [f64; 2], most_cells: usize) -> Axis {
        let nodes = 1 + self.rng.usize(most_cells / 3..=most_cells).max(3);
        match self.rng.u8(..3) {
            0 => Axis::stretched(from, to, nodes, self.between(from, to), (to - from) * self.between(0.2, 1.0)),
            _ => Axis::uniform(from, to, nodes),
        }
    }

    /// On nodes or on voxels.
    fn grid<const D: usize>(&mut self, span: [f64; 2], most_cells: usize) -> GridBuilder<D> {
        let grid = GridBuilder::new(std::array::from_fn(|_| self.axis(span, most_cells))).conductivity(1.0).init(0.0);
        if self.rng.u8(..3) == 0 { grid.voxels() } else { grid }
    }

    fn point(&mut self, low: f64, high: f64) -> [f64; 3] {
        [(); 3].map(|()| self.between(low, high))
    }

    /// In the steady state, or at a time.
    fn study<const D: usize>(&self, grid: GridBuilder<D>, t: Option<f64>, query: Query) -> Study {
        let output = |problem: &GridProblem| -> Result<Vec<f64>, DiffsolError> {
            let y = match t {
                None => problem.steady_state()?,
                Some(t) => {
                    let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
                    solver.solve_dense(&[t])?;
                    solver.state().y.clone()
                }
            };
            let (grid, t) = (&problem.eqn, t.unwrap_or(0.0));
            Ok(vec![match query {
                Query::Value(point) => grid.value_at(&y, t, 0, &point[..D])?,
                Query::Integral => grid.integral(&y, t, 0)?,
                Query::Flow(face) => grid.heat_flow(&y, t, 0, face)?,
            }])
        };
        grid.converge_with(self.rtol, self.options.clone(), output).expect("every draw is valid")
    }

    /// The value at a point of a solution that is held on all walls.
    fn held<const D: usize>(
        &self,
        grid: GridBuilder<D>,
        point: [f64; 3],
        exact: impl Fn(&[f64]) -> f64 + Copy + Send + Sync + 'static,
    ) -> (Study, f64) {
        let grid = grid.boundaries(Boundary::dirichlet(Field::steady(move |x: [f64; D], _| exact(&x))));
        (self.study(grid, None, Query::Value(point)), exact(&point))
    }
}

fn smooth(trial: &mut Trial) -> (Study, f64) {
    let (a, b, grid) = (trial.between(0.5, 3.0), trial.between(0.5, 3.0), trial.grid::<2>([0.0, 1.0], 12));
    let wave = move |x: &[f64]| (a * x[0]).exp() * (b * x[1]).sin();
    let grid = grid.source(Field::steady(move |x, _| (b * b - a * a) * wave(&x)));
    // With k = 1 + u, the wave is u + u²/2.
    if trial.rng.bool() {
        let (grid, point) = (grid.conductivity(Property::of_u(|u, _| 1.0 + u)), trial.point(0.1, 0.9));
        return trial.held(grid, point, move |x| (1.0 + 2.0 * wave(x)).sqrt() - 1.0);
    }
    let grid = grid.boundaries(Boundary::dirichlet(Field::steady(move |x, _| wave(&x))));
    (trial.study(grid, None, Query::Integral), a.exp_m1() / a * (1.0 - b.cos()) / b)
}

fn smooth_in_space(trial: &mut Trial) -> (Study, f64) {
    let (a, b, point) = (trial.between(0.5, 2.0), trial.between(0.5, 2.0), trial.point(0.1, 0.7));
    let grid = trial.grid::<3>([0.0, 1.0], 5);
    trial.held(grid, point, move |x| (a.hypot(b) * x[0]).exp() * (a * x[1]).cos() * (b * x[2]).cos())
}

fn mode(trial: &mut Trial) -> (Study, f64) {
    let (t, grid) = (trial.between(0.01, 0.1), trial.grid::<2>([0.0, 1.0], 9).boundaries(Boundary::dirichlet(0.0)));
    let (grid, [x, y, _]) =
        (grid.init(Field::steady(|[x, y], _| (PI * x).sin() * (PI * y).sin())), trial.point(0.1, 0.9));
    let outputs = [
        (Query::Value([x, y, 0.0]), (PI * x).sin() * (PI * y).sin()),
        (Query::Integral, 4.0 / (PI * PI)),
        (Query::Flow(Face::low(0)), -2.0),
    ];
    let (query, at_start) = outputs[trial.rng.usize(..3)];
    (trial.study(grid, Some(t), query), at_start * (-2.0 * PI * PI * t).exp())
}

/// The initial state jumps between the grid lines, and at a wall.
fn hot_slab(trial: &mut Trial) -> (Study, f64) {
    let (edge, t, point) = (trial.between(0.2, 0.8), trial.between(0.01, 0.1), trial.point(0.1, 0.7));
    let grid = trial.grid::<1>([0.0, 1.0], 24).boundaries(Boundary::dirichlet(0.0));
    let term = |k: f64| 2.0 * (1.0 - (k * edge).cos()) / k * (k * point[0]).sin() * (-k * k * t).exp();
    let study = trial.study(grid.init(Field::steady(move |[x], _| (x < edge).into())), Some(t), Query::Value(point));
    (study, (1..100).map(|k| term(PI * f64::from(k))).sum())
}

/// A pipe of two materials, which meet between the grid lines.
fn layers(trial: &mut Trial) -> (Study, f64) {
    let (edge, k, film) = (trial.between(0.3, 0.9), 10_f64.powf(trial.between(-2.0, 2.0)), trial.between(1.0, 50.0));
    let grid = trial.grid::<1>([0.2, 1.0], 18).cylindrical().boundaries(Boundary::dirichlet(1.0));
    let grid = match trial.rng.bool() {
        true => grid.material_in(move |[r]| r > edge, Material::new(k, 1.0)),
        false => grid.diffusion(Field::steady(move |[r], _| if r > edge { k } else { 1.0 })),
    };
    let study =
        trial.study(grid.boundary(Face::high(0), Boundary::convection(film, 0.0)), None, Query::Flow(Face::low(0)));
    (study, TAU / ((edge / 0.2).ln() - edge.ln() / k + 1.0 / film))
}

/// A fin, whose layer the first grids may not resolve.
fn boundary_layer(trial: &mut Trial) -> (Study, f64) {
    let (m, grid) = (10_f64.powf(trial.between(0.5, 1.8)), trial.grid::<1>([0.0, 1.0], 24));
    let grid = grid.boundaries(Boundary::insulated()).boundary(Face::low(0), Boundary::dirichlet(1.0));
    let grid = grid.reaction(move |u, _, _, _, out| out[0] = -m * m * u[0]);
    (trial.study(grid, None, Query::Flow(Face::low(0))), m * m.tanh())
}

fn corner(trial: &mut Trial) -> (Study, f64) {
    let grid = trial.grid::<2>([-1.0, 1.0], 14).mask(|[x, y]| x < 0.0 || y > 0.0);
    if trial.rng.bool() {
        return (
            trial.study(grid.source(1.0).boundaries(Boundary::dirichlet(0.0)), None, Query::Integral),
            L_SHAPE_INTEGRAL,
        );
    }
    let point = [trial.between(-0.8, 0.8), trial.between(0.2, 0.8), 0.0];
    // The angle's own jump is in the middle of the missing square.
    let angle = |x: &[f64]| (x[1].atan2(x[0]) + 0.25 * PI).rem_euclid(TAU) - 0.25 * PI;
    trial.held(grid, point, move |x| x[0].hypot(x[1]).powf(2.0 / 3.0) * (2.0 / 3.0 * angle(x)).sin().max(0.0))
}

/// A wall is held on one side of a point, and insulated on the other.
fn patch(trial: &mut Trial) -> (Study, f64) {
    let (edge, point) = (trial.between(0.3, 0.7), trial.point(0.2, 0.8));
    let exact = move |x: &[f64]| (0.5 * ((x[0] - edge).hypot(x[1]) - (x[0] - edge))).sqrt();
    let grid = trial.grid::<2>([0.0, 1.0], 12).boundaries(Boundary::dirichlet(Field::steady(move |x, _| exact(&x))));
    let grid = grid.boundary(Face::low(1), Boundary::insulated());
    let grid = grid.boundary(Face::low(1), Boundary::dirichlet(0.0).within(move |[x, _]| x > edge));
    (trial.study(grid, None, Query::Value(point)), exact(&point))
}

/// By Keller's and Dykhne's duality, it conducts as the geometric mean of its two materials.
fn checkerboard(trial: &mut Trial) -> (Study, f64) {
    let (k, grid) = (10_f64.powf(trial.between(0.2, 1.5)), trial.grid::<2>([0.0, 1.0], 12));
    let grid =
        grid.material_in(|[x, y]| (x < 0.5) == (y < 0.5), Material::new(k, 1.0)).boundaries(Boundary::insulated());
    let grid = grid.boundary(Face::low(0), Boundary::dirichlet(1.0)).boundary(Face::high(0), Boundary::dirichlet(0.0));
    (trial.study(grid, None, Query::Flow(Face::low(0))), k.sqrt())
}

fn disc(trial: &mut Trial) -> (GridBuilder<2>, [f64; 3], impl Fn(&[f64]) -> f64 + Copy + Send + Sync + use<>) {
    let (centre, radius) = (trial.point(-0.1, 0.1), trial.between(0.6, 0.85));
    let grid = GridBuilder::new([(); 2].map(|()| trial.axis([-1.0, 1.0], 21))).conductivity(1.0).init(0.0);
    (grid, [centre[0], centre[1], radius], move |x: &[f64]| (x[0] - centre[0]).hypot(x[1] - centre[1]) / radius)
}

fn curved_disc(trial: &mut Trial) -> (Study, f64) {
    let ((grid, [.., radius], distance), film) = (disc(trial), trial.between(1.0, 20.0));
    let (wall, rim) = if trial.rng.bool() {
        (Boundary::dirichlet(0.0), 0.0)
    } else {
        (Boundary::convection(film, 0.0), radius / (2.0 * film))
    };
    let grid = grid.curved_mask(move |x| distance(&x) < 1.0).source(1.0).boundaries(wall);
    (trial.study(grid, None, Query::Integral), PI * radius * radius * (rim + radius * radius / 8.0))
}

/// A round body, or a round inclusion in a uniform gradient, of whole cells.
fn staircase(trial: &mut Trial) -> (Study, f64) {
    let (grid, [x, y, radius], distance) = disc(trial);
    if trial.rng.bool() {
        let grid = grid.mask(move |x| distance(&x) < 1.0).source(1.0).boundaries(Boundary::dirichlet(0.0));
        return (trial.study(grid, None, Query::Value([x, y, 0.0])), radius * radius / 4.0);
    }
    let k = 10_f64.powf(trial.between(-1.0, 1.0));
    let exact = move |at: &[f64]| (at[0] - x) * (1.0 + (1.0 - k) / (1.0 + k) / distance(at).max(1.0).powi(2));
    trial.held(grid.material_in(move |x| distance(&x) < 1.0, Material::new(k, 1.0)), [x + 0.3, y, 0.0], exact)
}

fn point_source(trial: &mut Trial) -> (Study, f64) {
    let ([x, y, _], point) = (trial.point(0.2, 0.45), trial.point(0.6, 0.8));
    let grid = trial.grid::<2>([0.0, 1.0], 12).power_at([x, y], TAU);
    trial.held(grid, point, move |at| 1.0 - (at[0] - x).hypot(at[1] - y).ln())
}
