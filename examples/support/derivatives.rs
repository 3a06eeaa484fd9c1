//! Random combinations of features with parameters in them, and their gradients by every route against differences.
//!
//! Each problem is drawn in plain units, where tight runs give the reference, and then stated again in random ones.

use super::methods::{AdiDimsim3, AdiDimsim4};
use super::paper::GridProblem;
use super::unsplit::unsplit;
use diffsol_adi::diffsol::{
    AdjointOdeSolverMethod, ConstantOp, DenseMatrix, DiffsolError, FaerContext, FaerMat, FaerSparseMat, FaerVec,
    OdeEquations, OdeEquationsImplicitAdjoint, OdeEquationsImplicitSens, OdeSolverMethod, OdeSolverProblem,
    OdeSolverState, SensitivitiesOdeSolverMethod, Vector,
};
use diffsol_adi::prelude::*;
use fastrand::Rng;
use std::f64::consts::TAU;

const PARAMETERS: usize = 3;
const TOLERANCE: f64 = 1e-7;
/// The most that a gradient may be off, as a share of its size.
pub const BOUND: f64 = 1e-4;
/// Of the differences, in plain units.
const STEP: f64 = 2e-4;
/// The range of the latent heat, in plain units.
const MELTING: [f64; 2] = [1.2, 1.4];
/// The fixed time of an event, in plain units. The run ends at 1.
const EVENT: f64 = 0.5;

/// A number of the problem that can be a parameter.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Conductivity,
    Capacity,
    Wall,
    Frequency,
    Film,
    Power,
    Onset,
    Decay,
    Speed,
    Initial,
    Trigger,
    Dose,
}

/// The units of `u`, of the time and of each parameter, with the start time and each parameter's value.
#[derive(Clone, Copy, Debug)]
struct Units {
    u: f64,
    t: f64,
    t0: f64,
    p: [f64; PARAMETERS],
    values: [f64; PARAMETERS],
}

/// One drawn problem.
#[derive(Clone, Copy, Debug)]
pub struct Combination {
    nodes: [usize; 2],
    coordinates: &'static str,
    mask: &'static str,
    conductivity: &'static str,
    capacity: &'static str,
    wall: &'static str,
    transport: &'static str,
    source: &'static str,
    reaction: &'static str,
    event: &'static str,
    output: &'static str,
    is_sampled_at_event: bool,
    is_swapped: bool,
    is_unsplit: bool,
    roles: [Role; PARAMETERS],
    units: Units,
}

/// What came of one.
pub enum Finding {
    /// The differences are no better than a gradient's error, as where the cost has a kink within their step.
    NoReference,
    Failed(String),
    /// The errors of the forward and of the adjoint gradient, as shares of their sizes.
    Errors([f64; 2]),
}

impl Units {
    const PLAIN: Self = Self { u: 1.0, t: 1.0, t0: 0.0, p: [1.0; PARAMETERS], values: [1.0; PARAMETERS] };

    fn draw(rng: &mut Rng) -> Self {
        let mut unit = || if rng.bool() { 1.0 } else { 10.0_f64.powi(rng.i32(-12..=20)) };
        let (u, t, p) = (unit(), unit(), [(); PARAMETERS].map(|()| unit()));
        let values = p.map(|unit| unit * [1.0, 1.0, 0.0, 1e-6][rng.usize(..4)]);
        Self { u, t, t0: t * [0.0, 0.0, -3.0, 1e4, 1e6][rng.usize(..5)], p, values }
    }

    fn time(&self, plain: f64) -> f64 {
        self.t0 + self.t * plain
    }
}

impl Combination {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let mut one_of = |names: &[&'static str]| names[rng.usize(..names.len())];
        let mut drawn = Self {
            nodes: [0; 2],
            coordinates: one_of(&["Cartesian", "Cartesian", "cylindrical", "polar"]),
            mask: one_of(&["none", "none", "insulated", "held"]),
            conductivity: one_of(&["constant", "two materials", "of u", "of t"]),
            capacity: one_of(&["constant", "constant", "of u", "latent"]),
            wall: one_of(&["steady", "held", "patch", "flux", "nonlinear"]),
            transport: one_of(&["none", "none", "flow", "advection"]),
            source: one_of(&["steady", "wave", "late", "pulse"]),
            reaction: one_of(&["none", "explicit", "implicit"]),
            event: one_of(&["none", "dose", "switch", "thermostat", "wall", "switched wall", "quench"]),
            output: one_of(&["sensors", "squares", "peak"]),
            is_sampled_at_event: rng.bool(),
            is_swapped: rng.usize(..4) == 0,
            is_unsplit: rng.usize(..4) == 0,
            roles: [Role::Conductivity; PARAMETERS],
            units: Units::draw(rng),
        };
        drawn.nodes = [rng.usize(4..=6), rng.usize(4..=5)];
        if matches!(drawn.event, "wall" | "switched wall") {
            drawn.wall = "patch";
        }
        let mut roles = vec![Role::Conductivity, Role::Capacity, Role::Wall, Role::Film, Role::Power, Role::Initial];
        roles.extend((drawn.wall != "steady").then_some(Role::Frequency));
        roles.extend((drawn.source != "steady").then_some(Role::Onset));
        roles.extend((drawn.reaction != "none").then_some(Role::Decay));
        roles.extend((drawn.transport != "none").then_some(Role::Speed));
        rng.shuffle(&mut roles);
        match drawn.event {
            "none" => {}
            "dose" => roles[0] = Role::Dose,
            _ => (roles[0], roles[1]) = (Role::Trigger, if rng.bool() { Role::Dose } else { roles[1] }),
        }
        drawn.roles.copy_from_slice(&roles[..PARAMETERS]);
        drawn
    }

    /// A role's number, which is 1 at the parameters' own values.
    fn number(&self, role: Role, p: &[f64]) -> f64 {
        let place = self.roles.iter().position(|&own| own == role);
        place.map_or(1.0, |at| 1.0 + (p[at] - self.units.values[at]) / self.units.p[at])
    }

    fn elapsed(&self, t: f64) -> f64 {
        (t - self.units.t0) / self.units.t
    }

    fn times(&self) -> Vec<f64> {
        let middle = if self.is_sampled_at_event && self.event == "dose" { EVENT } else { 0.71 };
        [0.13, middle, 1.0].map(|plain| self.units.time(plain)).to_vec()
    }

    /// Passes the time at which the trigger's role puts an event.
    fn past_trigger(&self, t: f64, p: &[f64]) -> f64 {
        t - self.units.time(EVENT * self.number(Role::Trigger, p))
    }

    fn materials(self, grid: GridBuilder<2>) -> GridBuilder<2> {
        let (unit, k) = (self.units.u, move |p: &[f64]| 0.4 * self.number(Role::Conductivity, p) / self.units.t);
        let c = move |p: &[f64]| self.number(Role::Capacity, p);
        let conductivity: Property<2> = match self.conductivity {
            "of u" => Property::of_u(move |u, p| k(p) * (0.5 + (u / unit).powi(2))),
            "of t" => Field::varying(move |_, t, p| k(p) * (1.0 + 0.5 * (4.0 * self.elapsed(t)).sin())).into(),
            _ => Field::steady(move |[x, _], p| k(p) * (0.5 + x)).into(),
        };
        let material = match self.capacity {
            "of u" => Material::new(conductivity, Property::of_u(move |u, p| 0.5 + c(p) * (u / unit).powi(2))),
            "latent" => Material::new(conductivity, Field::steady(move |_, p| c(p))).latent_heat(
                0.3 * unit,
                MELTING[0] * unit,
                MELTING[1] * unit,
            ),
            _ => Material::new(conductivity, Field::steady(move |_, p| c(p))),
        };
        match self.conductivity {
            "two materials" => {
                grid.material(material).material_in(|[_, y]| y < 0.35, Material::new(5.0 / self.units.t, 2.0))
            }
            _ => grid.material(material),
        }
    }

    fn walls(self, grid: GridBuilder<2>) -> GridBuilder<2> {
        let Units { u: unit, t: period, .. } = self.units;
        let rising = move |t: f64, p: &[f64]| {
            let share = if self.event == "switched wall" && self.past_trigger(t, p) > 0.0 { 0.3 } else { 1.0 };
            share * self.number(Role::Wall, p) * (self.number(Role::Frequency, p) * self.elapsed(t)).sin()
        };
        let held = || Boundary::dirichlet(Field::varying(move |_, t, p| unit * (1.0 + rising(t, p))));
        let film =
            Boundary::convection(Field::steady(move |_, p| 0.7 * self.number(Role::Film, p) / period), 1.5 * unit);
        let grid = grid.boundaries(Boundary::insulated()).boundary(Face::high(0), film);
        let grid = match self.mask {
            "none" => grid,
            "held" => grid.mask(|[x, y]| x < 1.2 || y < 0.6).boundary(Face::surface(), held()),
            _ => grid.mask(|[x, y]| x < 1.2 || y < 0.6),
        };
        grid.boundary(
            Face::low(0),
            match self.wall {
                "steady" => Boundary::dirichlet(Field::steady(move |_, p| 1.1 * unit * self.number(Role::Wall, p))),
                "held" => held(),
                "patch" => held().within(|[_, y]| y < 0.45),
                "nonlinear" => Boundary::nonlinear_flux(move |u, _, t, p| {
                    unit / period * (1.0 + rising(t, p) - (u / unit).powi(3))
                }),
                _ => Boundary::flux(Field::varying(move |_, t, p| unit / period * rising(t, p))),
            },
        )
    }

    fn sources(self, grid: GridBuilder<2>) -> GridBuilder<2> {
        let Units { u: unit, t: period, .. } = self.units;
        let power = move |p: &[f64]| unit / period * self.number(Role::Power, p);
        let course = move |t: f64, p: &[f64]| {
            let (t, onset) = (self.elapsed(t), self.number(Role::Onset, p));
            match self.source {
                "wave" => 1.0 + (3.0 * TAU * onset * t).cos(),
                "late" => 1.0 + ((t - 0.6 * onset) / 0.02).tanh(),
                "pulse" => 0.5 + 3.0 * (-((t - 0.8 * onset) / 0.06).powi(2)).exp(),
                _ => 1.0,
            }
        };
        let is_on = move |t: f64, p: &[f64]| self.event != "switch" || self.past_trigger(t, p) < 0.0;
        let grid = grid.source(match (self.source, self.event) {
            ("steady", "none" | "dose") => Field::steady(move |[x, _], p| x * power(p)),
            _ => Field::varying(move |[x, _], t, p| x * power(p) * course(t, p) * if is_on(t, p) { 1.0 } else { 0.2 }),
        });
        let speed = Field::steady(move |[x, _], p| 0.3 * x * self.number(Role::Speed, p) / period);
        let grid = match self.transport {
            "flow" => grid.flow_along(1, speed),
            "advection" => grid.advection_along(0, speed),
            _ => grid,
        };
        let decay = move |p: &[f64]| -0.3 * self.number(Role::Decay, p) / (unit * period);
        let rates = move |u: &[f64], _: [f64; 2], _: f64, p: &[f64], out: &mut [f64]| out[0] = decay(p) * u[0] * u[0];
        match self.reaction {
            "explicit" => grid.reaction(rates),
            "implicit" => grid.reaction_implicit(rates, move |u, _, _, p, out| out[0] = 2.0 * decay(p) * u[0]),
            _ => grid,
        }
    }

    /// `start` is the sum of the initial state, in plain units.
    fn events(self, grid: GridBuilder<2>, start: f64) -> GridBuilder<2> {
        let unit = self.units.u;
        let root = move |y: &[f64], p: &[f64], t: f64, out: &mut [f64]| {
            out[0] = match self.event {
                "thermostat" => y.iter().sum::<f64>() - unit * start * (1.0 + 0.2 * self.number(Role::Trigger, p)),
                // The first entry is on the held patch.
                "wall" => y[0] - unit * (1.0 + 0.45 * self.number(Role::Trigger, p)),
                _ => self.past_trigger(t, p),
            }
        };
        let reset = move |y: &[f64], p: &[f64], _: f64, out: &mut [f64]| {
            let share = match self.event {
                // Each node then leaves the very edge of any latent heat.
                "quench" => return out.fill(MELTING[0] * unit),
                "switch" | "switched wall" => 0.2 * (self.number(Role::Dose, p) - 1.0),
                _ => 0.2 * self.number(Role::Dose, p),
            };
            // A wall that jumps at the root has no one value there.
            let read = y[usize::from(self.event == "switched wall")];
            out.iter_mut().zip(y).for_each(|(out, own)| *out = own - share * own * read / unit);
        };
        if self.event == "none" { grid } else { grid.root(root, 1).reset(reset) }
    }

    fn build(self, start: f64, tolerance: f64) -> Result<GridProblem, DiffsolError> {
        let Units { u: unit, t: period, t0, values, .. } = self.units;
        let grid = GridBuilder::new([Axis::uniform(0.5, 1.5, self.nodes[0]), Axis::uniform(0.0, 1.0, self.nodes[1])]);
        let grid = match self.coordinates {
            "cylindrical" => grid.cylindrical(),
            "polar" => grid.polar(),
            _ => grid,
        };
        let grid = self.events(self.sources(self.walls(self.materials(grid))), start);
        let grid = match self.output {
            "sensors" => grid.sensors([[0.55, 0.1], [1.0, 0.45]]),
            "peak" => {
                grid.out(|y, _, _, out| out.copy_from_slice(&[y[1], y.iter().copied().fold(f64::MIN, f64::max)]), 2)
            }
            _ => grid.out(
                move |y, _, _, out| out.copy_from_slice(&[y[0] * y[1] / unit, y.iter().map(|y| y * y / unit).sum()]),
                2,
            ),
        };
        let initial = Field::steady(move |[x, y], p| unit * (0.9 + 0.1 * self.number(Role::Initial, p) * (x + y)));
        let mut problem = grid.init(initial).p(values).t0(t0).rtol(tolerance).atol(tolerance * unit).build()?;
        (problem.h0, problem.ode_options.min_timestep) = (period, problem.ode_options.min_timestep * period);
        Ok(problem)
    }

    /// The terms of the cost from a tight run in plain units, with one parameter changed by a `step`.
    fn cost_at(self, start: f64, index: usize, step: f64) -> Result<Vec<f64>, DiffsolError> {
        let plain = Self { units: Units::PLAIN, ..self };
        let p = (0..PARAMETERS).map(|own| if own == index { 1.0 + step } else { 1.0 }).collect();
        let mut problem = plain.build(start, 1e-10)?;
        problem.eqn.set_params(&FaerVec::from_vec(p, FaerContext::default()));
        Ok(cost_terms(&problem.adi::<AdiDimsim4, LineLU<f64>>()?.solve_dense(&plain.times())?.0))
    }

    /// The cost's central difference by a parameter, and the size that an error is measured against.
    fn by_differences(self, start: f64, index: usize) -> Result<[f64; 2], DiffsolError> {
        let (above, below) = (self.cost_at(start, index, STEP)?, self.cost_at(start, index, -STEP)?);
        let quotients = above.iter().zip(below).map(|(a, b)| (a - b) / (2.0 * STEP));
        Ok(quotients.fold([0.0, 0.1], |[sum, size], own| [sum + own, size + own.abs()]))
    }

    /// How far that difference may be off, by its own truncation and noise, and by a kink in the cost.
    fn doubt(self, start: f64, index: usize) -> Result<f64, DiffsolError> {
        let mut costs = [0.0; 5];
        for (cost, steps) in costs.iter_mut().zip([-2.0, -1.0, 0.0, 1.0, 2.0]) {
            *cost = self.cost_at(start, index, steps * STEP)?.iter().sum();
        }
        let [a, b, c, d, e] = costs;
        Ok(((e - a - 2.0 * (d - b)).abs() + (a + e - 4.0 * (b + d) + 6.0 * c).abs()) / (2.0 * STEP))
    }

    /// The forward and the adjoint gradient of the cost.
    fn gradients<Eqn>(&self, problem: &OdeSolverProblem<Eqn>) -> Result<[Vec<f64>; 2], DiffsolError>
    where
        Eqn: OdeEquationsImplicitSens<M = FaerSparseMat<f64>, T = f64, V = FaerVec<f64>, C = FaerContext>
            + OdeEquationsImplicitAdjoint<M = FaerSparseMat<f64>, T = f64, V = FaerVec<f64>, C = FaerContext>,
    {
        let (times, options) =
            (self.times(), || if self.is_unsplit { AdiOptions::new().unsplit() } else { AdiOptions::new() });
        let (_, forward, _) =
            problem.adi_sens_with::<AdiDimsim3, LineLU<f64>>(options())?.solve_dense_sensitivities(&times)?;
        let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(options())?;
        let (checkpoints, ..) = solver.solve_dense_with_checkpointing(&times, Some(60))?;
        let adjoint = problem.adi_solver_adjoint::<AdiDimsim3, LineLU<f64>, _>(checkpoints, Some(solver), Some(1))?;
        let weights = FaerMat::from_vec(2, 3, WEIGHTS.to_vec(), FaerContext::default());
        let (state, _) = adjoint.with_options(options()).solve_adjoint_backwards_pass(&times, &[&weights])?;
        Ok([forward.iter().map(|own| cost_terms(own).iter().sum()).collect(), state.as_ref().sg.clone_as_vec()])
    }

    fn try_check(self) -> Result<Finding, DiffsolError> {
        let unscaled = Self { units: Units::PLAIN, ..self }.build(0.0, TOLERANCE)?;
        let start = unscaled.eqn.init().call(0.0).clone_as_vec().iter().sum();
        let problem = self.build(start, TOLERANCE)?;
        let found = if self.is_swapped { self.gradients(&unsplit(problem))? } else { self.gradients(&problem)? };
        let (mut worst, mut has_reference) = ([0.0; 2], true);
        for index in 0..PARAMETERS {
            let [expected, size] = self.by_differences(start, index)?;
            let errors = found.each_ref().map(|own| (own[index] * self.units.p[index] / self.units.u - expected).abs());
            let errors = errors.map(|error| if error.is_nan() { f64::INFINITY } else { error / size });
            // The differences are most of the work, so they are doubted only if a gradient is off.
            let larger = errors[0].max(errors[1]);
            if larger > BOUND && larger < self.doubt(start, index)? / size {
                has_reference = false;
            } else {
                worst = [0, 1].map(|kind| errors[kind].max(worst[kind]));
            }
        }
        Ok(if has_reference || worst[0].max(worst[1]) > BOUND { Finding::Errors(worst) } else { Finding::NoReference })
    }

    pub fn check(self) -> Finding {
        self.try_check().unwrap_or_else(|error| Finding::Failed(error.to_string()))
    }
}

/// Of the cost, for both outputs at one time after the other.
const WEIGHTS: [f64; 6] = [0.7, -0.3, 1.0, 0.4, -0.6, 0.9];

fn cost_terms(outputs: &FaerMat<f64>) -> Vec<f64> {
    WEIGHTS.iter().enumerate().map(|(at, weight)| weight * outputs.get_index(at % 2, at / 2)).collect()
}

impl Finding {
    /// What is wrong, if anything is.
    pub fn fault(&self) -> Option<String> {
        match self {
            Self::Failed(error) => Some(error.clone()),
            Self::Errors([forward, adjoint]) if forward.max(*adjoint) > BOUND => {
                Some(format!("forward is off by {forward:.1e}, the adjoint by {adjoint:.1e}"))
            }
            _ => None,
        }
    }
}
