//! Collects the description of a PDE.

use super::functions::{FunctionSet, StatedFunction, TransposedClosure};
use super::sensors::Sensor;
use crate::grid::MAX_DIMENSIONS;
use crate::grid::error::GridError;
use crate::grid::face::Face;
use crate::grid::mesh::{Axis, Coordinates, Mask, region};
use crate::grid::model::{AnyProperty, Boundary, Emitter, Field, Lumps, Power, Reaction, Species, over_runs};
use crate::vector::AdiScalar;
use diffsol::{FaerSparseMat, Matrix};
use std::sync::Arc;

/// A higher number is taken for a mistake: the Jacobian of one node alone would take 32 GB.
const MOST_SPECIES: usize = 1 << 16;

/// Builds a diffsol problem from a PDE on a box of `D` dimensions, 1 to 4:
///
/// ```text
/// c u_t = Σ_k [ ∂_k(a_k ∂_k u − v_k e) + b_k ∂_k u ] + Σ_{k<l} m_kl ∂_k ∂_l u + s(x, t) + r(u, x, t)
/// ```
///
/// The capacity `c` and the diffusivity or conductivity `a_k` may depend on `u`, and `e = ∫ c du` is the enthalpy.
/// Differences are of second order and in conservative form. The capacity is 1, and other terms are zero, unless set;
/// every face needs a condition, and every species an initial state. A later call replaces what an
/// earlier one set. Mistakes are reported by [`Self::build`].
///
/// ```
/// use diffsol_adi::diffsol::OdeSolverMethod;
/// use diffsol_adi::prelude::*;
///
/// adi_dimsim!(order = 3);
///
/// let problem = GridBuilder::new([Axis::uniform(0.0, 2.0, 41), Axis::uniform(0.0, 1.0, 21)])
///     .diffusion(1.0)
///     .boundaries(Boundary::neumann(0.0))
///     .boundary(Face::low(0), Boundary::dirichlet(1.0))
///     .boundary(Face::high(0), Boundary::dirichlet(3.0))
///     .init(0.0)
///     .build()?;
/// let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>()?;
/// solver.solve_dense(&[10.0])?;
/// let middle = problem.eqn.value_at(solver.state().y, 10.0, 0, &[1.0, 0.5])?;
/// assert!((middle - 2.0).abs() < 1e-4);
/// # Ok::<(), diffsol_adi::diffsol::DiffsolError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct GridBuilder<const D: usize, M: Matrix = FaerSparseMat<f64>> {
    pub(super) axes: [Axis; D],
    pub(super) coordinates: Coordinates,
    pub(super) mask: Option<Mask>,
    pub(super) has_voxels: bool,
    /// What was set before any species was chosen.
    pub(super) shared: Species,
    pub(super) species: Vec<Species>,
    pub(super) current: usize,
    pub(super) reaction: Option<Reaction>,
    pub(super) lumps: Option<Lumps>,
    pub(super) functions: FunctionSet<StatedFunction<M::T>>,
    pub(super) sensors: Vec<Sensor>,
    pub(super) out_transposed: Option<TransposedClosure<M::T>>,
    pub(super) p: Vec<f64>,
    pub(super) param_scales: Vec<f64>,
    pub(super) t0: f64,
    pub(super) rtol: f64,
    pub(super) atol: f64,
    pub(super) sens_rtol: Option<f64>,
    pub(super) sens_atol: Option<f64>,
    pub(super) first_error: Option<GridError>,
}

impl<const D: usize> GridBuilder<D> {
    /// A problem in `f64`, on diffsol's sparse faer back end.
    pub fn new(axes: [Axis; D]) -> Self {
        Self::with_matrix(axes)
    }
}

impl<const D: usize, M: Matrix<T: AdiScalar>> GridBuilder<D, M> {
    /// A problem on another back end, such as `GridBuilder::<2, FaerSparseMat<f32>>::with_matrix`.
    pub fn with_matrix(axes: [Axis; D]) -> Self {
        const { assert!(D >= 1 && D <= MAX_DIMENSIONS, "a grid has 1 to 4 axes") };
        Self {
            axes,
            coordinates: Coordinates::Cartesian,
            mask: None,
            has_voxels: false,
            shared: Species::new(),
            species: Vec::new(),
            current: 0,
            reaction: None,
            lumps: None,
            functions: FunctionSet::NONE,
            sensors: Vec::new(),
            out_transposed: None,
            p: Vec::new(),
            param_scales: Vec::new(),
            sens_rtol: None,
            sens_atol: None,
            t0: 0.0,
            rtol: 1e-6,
            atol: 1e-6,
            first_error: None,
        }
    }

    pub(super) fn refuse(mut self, error: GridError) -> Self {
        self.first_error.get_or_insert(error);
        self
    }

    /// Changes the current species, provided that `axis` exists.
    pub(super) fn set(mut self, axis: usize, change: impl FnOnce(&mut Species)) -> Self {
        if axis >= D {
            return self.refuse(GridError::no_such_axis(axis));
        }
        change(self.species.get_mut(self.current).unwrap_or(&mut self.shared));
        self
    }

    /// Makes the following terms, conditions and initial state those of one species, counted from 0.
    ///
    /// What was set before the first such call holds for all species.
    pub fn species(mut self, index: usize) -> Self {
        if index >= MOST_SPECIES {
            return self.refuse(GridError::InvalidInput {
                name: "the species",
                requirement: "must be numbered from 0 on, and below 65,536",
            });
        }
        self.species.resize(self.species.len().max(index + 1), self.shared.clone());
        self.current = index;
        self
    }

    /// The diffusivity `a_k` of every axis. It is evaluated halfway between nodes.
    pub fn diffusion(self, a: impl Into<Field<D>>) -> Self {
        self.set(0, |species| species.materials[0].conductivity.fill(AnyProperty::OnLinks(a.into().0)))
    }

    /// The diffusivity `a_k` of one axis.
    pub fn diffusion_along(self, axis: usize, a: impl Into<Field<D>>) -> Self {
        self.set(axis, |species| species.materials[0].conductivity[axis] = AnyProperty::OnLinks(a.into().0))
    }

    /// The velocity `v_k` along one axis of a flow that carries the enthalpy.
    ///
    /// Unlike [`Self::advection_along`] it conserves the total, and is exponentially fitted: it never oscillates,
    /// and is of first order past a cell Péclet number of about 2. A flow without divergence keeps a uniform state
    /// uniform; see [`Self::incompressible`].
    pub fn flow_along(self, axis: usize, velocity: impl Into<Field<D>>) -> Self {
        self.set(axis, |species| species.velocity[axis] = velocity.into().0)
    }

    /// Says whether the current species' flow is free of divergence, in place of letting the grid find out at the start.
    ///
    /// If it is, its term is `−c v·∇u`, which keeps a uniform state uniform. If not, it is `−∇·(v e)`, which keeps the
    /// total, and lets a species gather where the flow slows down.
    pub fn incompressible(self, is_incompressible: bool) -> Self {
        self.set(0, |species| species.is_incompressible = Some(is_incompressible))
    }

    /// The coefficient `b_k` of one axis: minus the velocity of the flow.
    pub fn advection_along(self, axis: usize, b: impl Into<Field<D>>) -> Self {
        self.set(axis, |species| species.advection[axis] = b.into().0)
    }

    /// The coefficient `m_kl` of two different axes. The term is explicit.
    ///
    /// A wall that states a flux states it for `a_k ∂_k u + m_kl/2 ∂_l u`. For a material, use [`Self::conductivity_across`].
    pub fn mixed(self, k: usize, l: usize, m: impl Into<Field<D>>) -> Self {
        if k == l {
            return self.refuse(GridError::InvalidAxis {
                axis: k,
                requirement: "is given twice to `mixed`; use `diffusion_along`",
            });
        }
        let axes = [k.min(l), k.max(l)];
        self.set(axes[1], |species| {
            species.mixed.retain(|term| term.0 != axes);
            species.mixed.push((axes, m.into().0));
        })
    }

    /// The source `s`. It is cheaper, and more accurate, than the same term in the reaction.
    pub fn source(self, s: impl Into<Field<D>>) -> Self {
        self.set(0, |species| species.source = s.into().0)
    }

    /// Adds a source of a total `power`, spread evenly over the part of the body in a region. The total is exact on any grid.
    ///
    /// A [`Field`] makes it depend on the time and the parameters; its position is the centre of the source. On a grid
    /// of fewer than three Cartesian axes, it is the power for each unit of length along the missing ones.
    pub fn power_in(
        self,
        contains: impl Fn([f64; D]) -> bool + Send + Sync + 'static,
        power: impl Into<Field<D>>,
    ) -> Self {
        self.power(Emitter::Region(region(contains)), power.into())
    }

    /// Adds a source of a total [power](Self::power_in) at a point, which need not be a node.
    pub fn power_at(self, point: [f64; D], power: impl Into<Field<D>>) -> Self {
        self.power_along(point, point, power)
    }

    /// Adds a source of a total [power](Self::power_in), spread evenly along the line between two points.
    pub fn power_along(self, from: [f64; D], to: [f64; D], power: impl Into<Field<D>>) -> Self {
        let ends = [from, to].map(|end| std::array::from_fn(|axis| end.get(axis).copied().unwrap_or(0.0)));
        self.power(Emitter::Line(ends), power.into())
    }

    fn power(self, emitter: Emitter, total: Field<D>) -> Self {
        self.set(0, |species| species.powers.push(Power::new(emitter, total.0)))
    }

    /// The initial state.
    pub fn init(self, u: impl Into<Field<D>>) -> Self {
        self.set(0, |species| (species.init, species.has_init) = (u.into().0, true))
    }

    /// An obstacle, or the payoff of an American option: the equation holds only where the solution is above it.
    ///
    /// It may jump up only at a stop time.
    pub fn lower_bound(self, bound: impl Into<Field<D>>) -> Self {
        self.set(0, |species| species.lower_bound = bound.into().0)
    }

    /// The condition on one face, or on a part of it.
    pub fn boundary(self, face: Face, condition: Boundary<D>) -> Self {
        self.set(face.axis, |species| species.walls[face.slot()].cover(&condition.0, true))
    }

    /// The condition on every face, and on the surface of a mask.
    pub fn boundaries(self, condition: Boundary<D>) -> Self {
        self.set(0, |species| Face::all(D).for_each(|face| species.walls[face.slot()].cover(&condition.0, false)))
    }

    /// An explicit reaction `|u, x, t, p, r|`, which writes the rate of each species at one node to `r`.
    ///
    /// If it is stiff the steps will be small: use [`Self::reaction_stiff`].
    pub fn reaction(
        mut self,
        rates: impl Fn(&[f64], [f64; D], f64, &[f64], &mut [f64]) + Send + Sync + 'static,
    ) -> Self {
        self.reaction = Some(Reaction::new(rates, None));
        self
    }

    /// A [reaction](Self::reaction) that is solved implicitly at each node. Its Jacobian is taken by differences.
    pub fn reaction_stiff(
        mut self,
        rates: impl Fn(&[f64], [f64; D], f64, &[f64], &mut [f64]) + Send + Sync + 'static,
    ) -> Self {
        self.reaction = Some(Reaction { is_implicit: true, ..Reaction::new(rates, None) });
        self
    }

    /// A [stiff reaction](Self::reaction_stiff) with its Jacobian, which saves the differences.
    ///
    /// `jacobian` has the arguments of `rates`. Its output arrives as zeros, and entry
    /// `i · species + j` receives `∂r_i/∂u_j`.
    pub fn reaction_implicit(
        mut self,
        rates: impl Fn(&[f64], [f64; D], f64, &[f64], &mut [f64]) + Send + Sync + 'static,
        jacobian: impl Fn(&[f64], [f64; D], f64, &[f64], &mut [f64]) + Send + Sync + 'static,
    ) -> Self {
        self.reaction = Some(Reaction::new(rates, Some(over_runs(jacobian))));
        self
    }

    /// Root functions `|y, p, t, out|` of the whole state, as in diffsol's `OdeBuilder`.
    pub fn root(mut self, root: impl Fn(&[M::T], &[M::T], M::T, &mut [M::T]) + Send + 'static, nroots: usize) -> Self {
        self.functions.root = Some(StatedFunction::new(Box::new(root), nroots));
        self
    }

    /// Output functions `|y, p, t, out|`, which `solve` and `solve_dense` return in place of the state.
    pub fn out(mut self, out: impl Fn(&[M::T], &[M::T], M::T, &mut [M::T]) + Send + 'static, nout: usize) -> Self {
        self.functions.out = Some(StatedFunction::new(Box::new(out), nout));
        self.sensors.clear();
        self.out_transposed = None;
        self
    }

    /// For the last [`Self::out`]: `|y, p, t, v, out|` writes the derivative of `v · outputs` by each entry of the state.
    ///
    /// With it, an adjoint takes O(n) time for any output of the whole state. Each result is checked against a difference.
    pub fn out_gradient(
        mut self,
        gradient: impl Fn(&[M::T], &[M::T], M::T, &[M::T], &mut [M::T]) + Send + Sync + 'static,
    ) -> Self {
        self.out_transposed = Some(Arc::new(gradient));
        self
    }

    /// Adds outputs that read the current species at some points, as [`value_at`](crate::GridEquations::value_at) does.
    /// They take the place of any earlier [`Self::out`].
    pub fn sensors(mut self, points: impl IntoIterator<Item = [f64; D]>) -> Self {
        self.sensors.extend(points.into_iter().map(|point| (self.current, point.to_vec())));
        self
    }

    /// The new state `|y, p, t, out|` at a root.
    pub fn reset(mut self, reset: impl Fn(&[M::T], &[M::T], M::T, &mut [M::T]) + Send + 'static) -> Self {
        self.functions.reset = Some(StatedFunction::new(Box::new(reset), 0));
        self
    }

    /// The parameters that every closure receives. `problem.eqn.set_params` changes them later.
    pub fn p(mut self, p: impl IntoIterator<Item = f64>) -> Self {
        self.p = p.into_iter().collect();
        self
    }

    /// The initial time; 0 by default.
    pub fn t0(mut self, t0: f64) -> Self {
        self.t0 = t0;
        self
    }

    /// The relative tolerance; 1e-6 by default.
    pub fn rtol(mut self, rtol: f64) -> Self {
        self.rtol = rtol;
        self
    }

    /// The absolute tolerance of every unknown; 1e-6 by default.
    pub fn atol(mut self, atol: f64) -> Self {
        self.atol = atol;
        self
    }

    /// The absolute tolerance of the current species, in place of [`Self::atol`].
    pub fn species_atol(self, atol: f64) -> Self {
        self.set(0, |species| species.atol = Some(atol))
    }

    /// The relative tolerance of forward sensitivities. With only [`Self::sens_atol`] set, it is the state's.
    pub fn sens_rtol(mut self, rtol: f64) -> Self {
        self.sens_rtol = Some(rtol);
        self
    }

    /// Their absolute tolerance, which [`Self::param_scales`] divide. With only [`Self::sens_rtol`] set, it is the state's.
    pub fn sens_atol(mut self, atol: f64) -> Self {
        self.sens_atol = Some(atol);
        self
    }

    /// For each parameter, a change of it that matters. It sets the step of the differences by that parameter, which
    /// otherwise follows its value.
    pub fn param_scales(mut self, scales: impl IntoIterator<Item = f64>) -> Self {
        self.param_scales = scales.into_iter().collect();
        self
    }
}
