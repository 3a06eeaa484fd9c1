//! Random diffusion problems on the unit box, each drawn from its own seed, and their errors against BDF.

use super::methods::AdiDimsim3;
use super::paper::GridProblem;
use diffsol_adi::GridError;
use diffsol_adi::diffsol::{
    DenseMatrix, DiffsolError, FaerSparseLU, FaerVec, MatrixCommon, OdeEquations, OdeSolverMethod,
};
use diffsol_adi::prelude::*;
use fastrand::Rng;
use std::f64::consts::{PI, TAU};

/// How much tighter the reference's tolerance is.
const TIGHTER: f64 = 1e-3;
/// The seeds from here on draw materials, shapes, physical faces, fitted flows and bounds too.
pub const BODIES: u64 = 1 << 32;

pub struct Drawn<P = GridProblem> {
    pub problem: P,
    /// When the solution is judged.
    pub times: Vec<f64>,
    pub description: String,
}

pub enum AnyGrid {
    Plane(GridBuilder<2>),
    Space(GridBuilder<3>),
}

struct Draw {
    rng: Rng,
    words: Vec<String>,
}

impl Draw {
    fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.rng.f64()
    }

    fn size(&mut self, low: f64, high: f64) -> f64 {
        self.between(low.ln(), high.ln()).exp()
    }

    fn named_size(&mut self, name: &str, low: f64, high: f64) -> f64 {
        let size = self.size(low, high);
        self.words.push(format!("{name} {size:.1e}"));
        size
    }

    fn one_of(&mut self, names: &[&'static str]) -> &'static str {
        let name = names[self.rng.usize(..names.len())];
        self.words.push(name.into());
        name
    }

    fn is_one_in_four(&mut self) -> bool {
        self.rng.usize(..4) == 0
    }

    fn axis(&mut self, dimensions: usize) -> Axis {
        let nodes = if dimensions == 2 { self.size(12.0, 40.0) } else { self.size(7.0, 12.0) }.round() as usize;
        if self.is_one_in_four() {
            self.words.push(format!("{nodes} stretched"));
            return Axis::stretched(0.0, 1.0, nodes, self.between(0.0, 1.0), self.size(0.02, 0.3));
        }
        self.words.push(nodes.to_string());
        Axis::uniform(0.0, 1.0, nodes)
    }

    fn diffusion<const D: usize>(&mut self, grid: GridBuilder<D>) -> GridBuilder<D> {
        let kind = self.one_of(&["uniform", "smooth", "conductor", "insulator", "anisotropic", "strips", "patches"]);
        let contrast = self.named_size("contrast", 2.0, 1e5);
        let (centre, radius) = ([(); D].map(|()| self.between(0.3, 0.7)), self.between(0.15, 0.35));
        let in_ball = move |x: [f64; D]| (0..D).map(|k| (x[k] - centre[k]).powi(2)).sum::<f64>() < radius * radius;
        let (count, across) = (self.rng.usize(2..=5), self.rng.usize(..D));
        let exponents: Vec<f64> = (0..count.pow(D as u32)).map(|_| self.rng.f64()).collect();
        let patch =
            move |x: [f64; D]| x.iter().fold(0, |k, x| k * count + ((x * count as f64) as usize).min(count - 1));
        if kind == "anisotropic" {
            return (0..D).fold(grid, |grid, k| grid.diffusion_along(k, contrast.powf(exponents[k].round())));
        }
        let exponent = move |x: [f64; D]| match kind {
            "smooth" => 0.5 + 0.5 * (0..D).map(|k| (5.0 * x[k] + 9.0 * centre[k]).sin()).product::<f64>(),
            "conductor" => f64::from(in_ball(x)),
            "insulator" => -f64::from(in_ball(x)),
            "strips" => {
                f64::from((x[across] * count as f64 + radius).fract() < 0.2 && x[(across + 1) % D] < 0.4 + centre[0])
            }
            "patches" => exponents[patch(x)],
            _ => 0.0,
        };
        grid.diffusion(Field::steady(move |x, _| contrast.powf(exponent(x))))
    }

    /// `frequency` is that of the sine in the data, or zero.
    fn faces<const D: usize>(&mut self, mut grid: GridBuilder<D>, frequency: f64) -> GridBuilder<D> {
        for axis in 0..D {
            let is_periodic = self.is_one_in_four();
            for face in [Face::low(axis), Face::high(axis)] {
                let (level, swing) = (self.between(0.0, 1.0), self.between(0.2, 1.0));
                let data = |scale: f64| match frequency {
                    0.0 => Field::from(scale * level),
                    _ => Field::varying(move |_, t, _| scale * (level + swing * (frequency * t).sin())),
                };
                let condition =
                    match self.one_of(if is_periodic { &["periodic"] } else { &["fixed", "insulated", "Robin"] }) {
                        "periodic" => Boundary::periodic(),
                        "fixed" => Boundary::dirichlet(data(1.0)),
                        "insulated" => Boundary::neumann(0.0),
                        _ => {
                            let alpha = self.named_size("α", 1e-4, 1e6);
                            Boundary::robin(alpha, data(alpha))
                        }
                    };
                grid = grid.boundary(face, condition);
            }
        }
        grid
    }

    fn start<const D: usize>(&mut self) -> Field<D> {
        let seed = self.rng.u64(..);
        match self.one_of(&["from rest", "from smooth data", "from a box", "from noise"]) {
            "from rest" => 0.0.into(),
            "from smooth data" => Field::steady(|x: [f64; D], _| x.iter().map(|x| (PI * x).sin()).product()),
            "from a box" => Field::steady(|x: [f64; D], _| f64::from(x.iter().all(|x| (0.25..0.65).contains(x)))),
            _ => Field::steady(move |x: [f64; D], _| {
                Rng::with_seed(x.iter().fold(seed, |seed, x| Rng::with_seed(seed ^ x.to_bits()).u64(..))).f64()
            }),
        }
    }

    /// A property of `u` that is about `size` at 0.
    fn law<const D: usize>(&mut self, size: f64) -> Property<D> {
        let (rate, place) = (self.between(-3.0, 3.0), self.between(0.2, 0.8));
        // The last kind is slow, and so drawn less often.
        let kinds = ["constant", "of x", "exponential", "tabled", "of u and x"];
        let count = if self.is_one_in_four() { 5 } else { 4 };
        match self.one_of(&kinds[..count]) {
            "constant" => size.into(),
            "of x" => Field::steady(move |x: [f64; D], _| size * (rate * (5.0 * x[0] + x[1]).sin()).exp()).into(),
            "exponential" => Property::of_u(move |u, _| size * (rate * u.tanh()).exp()),
            "tabled" => Property::table([(0.0, size), (place, size * rate.exp()), (1.0, size * place)]),
            _ => Property::general(move |u, x: [f64; D], _, _| size * (1.0 + (rate * x[0] * u).powi(2)).min(50.0)),
        }
    }

    fn material<const D: usize>(&mut self, contrast: f64) -> Material<D> {
        let capacity = self.size(0.1, 10.0);
        let material = Material::new(self.law(contrast), self.law(capacity));
        if !self.is_one_in_four() {
            return material;
        }
        let (heat, from) = (capacity * self.named_size("latent heat", 0.1, 30.0), self.between(0.1, 0.7));
        material.latent_heat(heat, from, from + self.named_size("over", 0.01, 0.3))
    }

    fn wall<const D: usize>(&mut self) -> Boundary<D> {
        let (level, size, edge) = (self.between(0.0, 1.0), self.size(0.01, 1e3), self.between(0.3, 0.7));
        let convection = Boundary::convection(size, level);
        match self.one_of(&["fixed", "closed", "convection", "radiation", "boiling", "partly fixed", "partly heated"]) {
            "fixed" => Boundary::dirichlet(level),
            "closed" => Boundary::insulated(),
            "convection" => convection,
            "radiation" => Boundary::radiation(size / 5.67e-8, level),
            "boiling" => Boundary::nonlinear_flux(move |u, _, _, _| size * (level - u) * (u - level).abs()),
            "partly fixed" => convection
                .and(Boundary::dirichlet(1.0 - level).within(move |x| x[0].min(x[1]) > edge || x[0] + x[1] < edge)),
            _ => convection.and(Boundary::flux(0.5 * size).within(move |x| x[0] + x[1] < 2.0 * edge)),
        }
    }

    /// Lays materials, a shape, physical faces, a fitted flow and a bound over a problem, each at random.
    fn body<const D: usize>(&mut self, mut grid: GridBuilder<D>, frequency: f64) -> GridBuilder<D> {
        let (centre, radius) = ([(); D].map(|()| self.between(0.3, 0.7)), self.between(0.25, 0.4));
        let in_ball = move |x: [f64; D]| (0..D).map(|k| (x[k] - centre[k]).powi(2)).sum::<f64>() < radius * radius;
        if !self.is_one_in_four() {
            grid = grid.material(self.material(1.0));
        }
        if self.is_one_in_four() {
            let contrast = self.named_size("inclusion", 1e-3, 1e3);
            grid = grid.material_in(move |x| x[1] > centre[1], self.material(contrast));
        }
        for axis in 0..D {
            if self.rng.bool() {
                grid = grid.boundary(Face::low(axis), self.wall()).boundary(Face::high(axis), self.wall());
            }
        }
        grid = match self.one_of(&["box", "box", "hollow", "masked", "cylindrical", "polar"]) {
            "box" => grid,
            "hollow" => grid.mask(move |x| !in_ball(x)).boundary(Face::surface(), self.wall()),
            "masked" => grid.mask(move |x| in_ball(x) || x[0] < centre[0]).boundary(Face::surface(), self.wall()),
            round => {
                let grid = if round == "polar" { grid.polar() } else { grid.cylindrical() };
                grid.boundary(Face::low(0), Boundary::insulated()).boundary(Face::high(0), self.wall())
            }
        };
        if self.is_one_in_four() {
            let speed = self.named_size("fitted flow", 0.3, 100.0);
            grid = grid.flow_along(1, Field::steady(move |x: [f64; D], _| speed * x[0] * (1.0 - x[0])));
            grid = grid
                .boundary(Face::low(1), Boundary::dirichlet(centre[0]))
                .boundary(Face::high(1), Boundary::neumann(0.0));
        }
        if self.is_one_in_four() {
            let swing = if self.one_of(&["bound", "moving bound"]) == "bound" { 0.0 } else { 0.3 };
            grid = grid.lower_bound(Field::varying(move |x: [f64; D], t, _| {
                0.7 + swing * (frequency * t).sin() - 6.0 * (0..D).map(|k| (x[k] - centre[k]).powi(2)).sum::<f64>()
            }));
        }
        grid
    }

    fn problem<const D: usize>(mut self, has_body: bool, wrap: fn(GridBuilder<D>) -> AnyGrid) -> Drawn<AnyGrid> {
        let grid = GridBuilder::new([(); D].map(|()| self.axis(D)));
        let grid = self.diffusion(grid);
        let (span, tolerance) = (self.named_size("span", 0.01, 1e4), self.named_size("tolerance", 1e-7, 1e-3));
        let (drive, frequency) =
            (self.one_of(&["undriven", "driven faces", "source"]), TAU * self.size(0.3, 6.0) / span);
        let mut grid = self.faces(grid, if drive == "driven faces" { frequency } else { 0.0 });
        if drive == "source" {
            let patch = |x: [f64; D]| f64::from(x.iter().all(|x| (0.5..0.85).contains(x)));
            grid = grid.source(Field::varying(move |x, t, _| 20.0 * patch(x) * (frequency * t).sin()));
        }
        if has_body {
            grid = self.body(grid, frequency);
        } else if self.is_one_in_four() {
            let speed = self.named_size("flow", 0.3, 100.0);
            let swirl = move |sign: f64, along: usize| {
                Field::steady(move |x: [f64; D], _| sign * speed * (PI * x[along]).sin() * (PI * x[1 - along]).cos())
            };
            grid = grid.advection_along(0, swirl(-1.0, 0)).advection_along(1, swirl(1.0, 1));
        }
        if self.is_one_in_four() {
            let k = self.named_size("reaction", 1.0, 1e3);
            grid = grid.reaction_implicit(
                move |u, _, _, _, rate| rate[0] = -k * u[0].powi(3),
                move |u, _, _, _, slope| slope[0] = -3.0 * k * u[0].powi(2),
            );
        }
        let problem = wrap(grid.init(self.start()).rtol(tolerance).atol(tolerance));
        Drawn {
            problem,
            times: (1..=5).map(|k| span * f64::from(k) / 5.0).collect(),
            description: self.words.join(", "),
        }
    }
}

/// A problem that is not built yet.
pub fn describe(seed: u64) -> Drawn<AnyGrid> {
    let mut draw = Draw { rng: Rng::with_seed(seed), words: Vec::new() };
    if draw.rng.usize(..3) == 0 {
        draw.problem(seed >= BODIES, AnyGrid::Space)
    } else {
        draw.problem(seed >= BODIES, AnyGrid::Plane)
    }
}

pub fn draw(seed: u64) -> Drawn {
    let Drawn { problem, times, description } = describe(seed);
    let problem = match problem {
        AnyGrid::Plane(grid) => grid.build(),
        AnyGrid::Space(grid) => grid.build(),
    };
    match problem {
        // A patch may miss its face, or lie outside the mask.
        Err(GridError::InvalidBoundary { requirement, .. }) if requirement.contains("`within`") => {
            draw(seed + (1 << 48))
        }
        problem => Drawn { problem: problem.expect("every other draw is valid"), times, description },
    }
}

/// The solution at each time, one after the other.
pub fn sample<'a, Eqn: OdeEquations<T = f64, V = FaerVec<f64>> + 'a>(
    solver: &mut impl OdeSolverMethod<'a, Eqn>,
    times: &[f64],
) -> Result<Vec<f64>, DiffsolError> {
    let (ys, _) = solver.solve_dense(times)?;
    Ok((0..ys.nrows() * ys.ncols()).map(|k| ys.get_index(k % ys.nrows(), k / ys.nrows())).collect())
}

/// BDF's solution of a seed's problem: the reference, or else at the problem's own tolerance.
///
/// BDF needs very short steps on a bound, so there the reference is from unsplit steps with their active set.
pub fn by_bdf(seed: u64, is_reference: bool) -> Result<Vec<f64>, DiffsolError> {
    let Drawn { mut problem, times, description } = draw(seed);
    let is_by_active_set = is_reference && description.contains("bound");
    problem.rtol *= if is_by_active_set {
        10.0 * TIGHTER
    } else if is_reference {
        TIGHTER
    } else {
        1.0
    };
    diffsol_adi::diffsol::Vector::fill(&mut problem.atol, problem.rtol);
    problem.ode_options.min_timestep = 0.0;
    problem.ode_options.max_number_timesteps = if seed < BODIES { 100_000 } else { 30_000 };
    if is_by_active_set {
        return sample(&mut problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().unsplit())?, &times);
    }
    sample(&mut problem.bdf::<FaerSparseLU<f64>>()?, &times)
}

/// In tolerances, each at its worst time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Errors {
    pub rms: f64,
    pub worst: f64,
}

impl Errors {
    /// Compares solutions at `times` times, with `rtol = atol = tolerance`.
    pub fn new(found: &[f64], expected: &[f64], times: usize, tolerance: f64) -> Self {
        assert!(found.len() == expected.len() && found.iter().chain(expected).all(|value| value.is_finite()));
        let errors: Vec<f64> =
            found.iter().zip(expected).map(|(a, b)| (a - b).abs() / (tolerance * (1.0 + b.abs()))).collect();
        let rms = |errors: &[f64]| (errors.iter().map(|error| error * error).sum::<f64>() / errors.len() as f64).sqrt();
        Self {
            rms: errors.chunks(errors.len() / times).map(rms).fold(0.0, f64::max),
            worst: errors.into_iter().fold(0.0, f64::max),
        }
    }

    /// Within 10 tolerances in RMS, and at every node within 20 or three times BDF's own worst.
    pub fn are_within_bounds(&self, worst_of_bdf: impl FnOnce() -> f64) -> bool {
        self.rms <= 10.0 && (self.worst <= 20.0 || self.worst <= 3.0 * worst_of_bdf())
    }
}
