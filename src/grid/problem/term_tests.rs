//! The checks that every term has to pass, on problems that hold every kind of term.
//!
//! They are here, and not among the terms, since the builder is the way to state a problem.

use super::builder::GridBuilder;
use super::equations::GridEquations;
use crate::grid::face::Face;
use crate::grid::mesh::Axis;
use crate::grid::model::{Boundary, Field, Material, Property};
use crate::grid::terms::{
    AnyTerm, Form, Linearity, MatrixReuse, NewtonGoal, NewtonInput, NewtonOutcome, SpatialOperator, kinds,
};
use crate::lines::{Entry, StageSource};
use crate::vector::{Lookahead, Previous, Stage, inner_product, max_abs, pseudo_random};
use std::sync::Arc;

const T: f64 = 0.3;
const P: [f64; 2] = [1.1, 0.7];

fn plate() -> GridBuilder<2> {
    let axes = [Axis::stretched(0.5, 1.5, 7, 0.8, 0.4), Axis::uniform(0.0, 1.0, 6)];
    let film = Boundary::convection(Field::steady(|_, p| p[1]), 2.0);
    GridBuilder::new(axes).diffusion(Field::steady(|[x, y], p| p[0] + x * y)).boundaries(film).init(1.0).p(P)
}

fn varying() -> Field<2> {
    Field::varying(|[x, y], t, p| p[0] * (0.5 + 0.2 * (x + y + p[1] * t).sin()))
}

/// A new kind of term needs a problem here.
fn problems() -> Vec<(&'static str, GridBuilder<2>)> {
    let rates = |u: &[f64], [x, _]: [f64; 2], t: f64, p: &[f64], out: &mut [f64]| {
        out.copy_from_slice(&[x * t - p[0] * u[0] * u[1], p[1] * u[0] * u[0] - u[1]])
    };
    let jacobian = |u: &[f64], _: [f64; 2], _: f64, p: &[f64], out: &mut [f64]| {
        out.copy_from_slice(&[-p[0] * u[1], -p[0] * u[0], 2.0 * p[1] * u[0], -1.0])
    };
    let patch = || Boundary::dirichlet(varying()).within(|[_, y]| y < 0.5);
    let warming = || Property::of_u(|u, p| p[0] + u * u);
    let steady = || Field::steady(|[x, y], p| 0.3 * p[1] * (x - y));
    let copper = Material::new(Field::steady(|_, p| 40.0 * p[1]), Field::steady(|_, p| 3.0 * p[0]));
    let melting = || plate().conductivity(warming()).capacity(warming()).flow_along(0, steady());
    let round = |[x, y]: [f64; 2]| (x - 1.0).hypot(y - 0.5) < 0.53;
    vec![
        ("a steady source", plate().source(steady())),
        (
            "walls that vary",
            plate().boundaries(Boundary::dirichlet(varying())).boundary(Face::low(1), Boundary::flux(varying())),
        ),
        ("coefficients that vary", plate().diffusion(varying()).source(varying()).flow_along(0, varying())),
        ("flows on a ring", plate().polar().flow_along(1, steady()).advection_along(0, steady())),
        ("periodic faces", plate().boundaries(Boundary::periodic()).mixed(0, 1, steady())),
        ("materials in a mask", plate().material_in(|[x, _]| x < 0.9, copper).mask(|[x, y]| x + y < 2.0)),
        ("k(u)", plate().conductivity(warming()).source(varying()).boundary(Face::low(0), patch())),
        ("k(u) with a flow", plate().cylindrical().conductivity(warming()).flow_along(1, steady())),
        ("k(u, x, t)", plate().conductivity(Property::general(|u, [x, _], t, p| p[0] + x * t * u * u))),
        ("c(u)", plate().capacity(warming()).source(steady()).mixed(0, 1, steady())),
        ("radiation", plate().boundaries(Boundary::radiation(0.9, 300.0).and(Boundary::flux(varying())))),
        ("a nonlinear flux", plate().boundaries(Boundary::nonlinear_flux(|u, _, t, p| t - p[1] * u * u))),
        ("a mixed derivative", plate().mixed(0, 1, varying()).boundaries(Boundary::robin(varying(), varying()))),
        ("a mixed derivative at a patch", plate().mixed(0, 1, steady()).boundary(Face::low(0), patch())),
        ("a tensor", plate().conductivity_across(0, 1, varying()).boundary(Face::low(0), patch())),
        (
            "a tensor with a bound",
            plate().conductivity_across(0, 1, -0.99).lower_bound(0.95).boundary(Face::low(0), patch()),
        ),
        ("powers", plate().power_at([0.7, 0.3], varying()).power_in(|[x, _]| x > 1.0, steady())),
        ("voxels", plate().voxels().flow_along(0, steady()).boundary(Face::low(0), patch())),
        ("a contact with k(u)", melting().contact_at(1, 0.4, varying()).boundary(Face::low(0), patch())),
        ("a curved body", plate().curved_mask(round).source(varying()).boundary(Face::surface(), patch())),
        ("a curved body with k(u)", melting().curved_mask(round).boundary(Face::surface(), patch())),
        (
            "cross-diffusion",
            plate()
                .boundaries(Boundary::insulated())
                .boundary(Face::low(0), patch())
                .species(1)
                .cross_diffusion(0, varying()),
        ),
        (
            "chemotaxis",
            plate()
                .boundaries(Boundary::insulated())
                .species(1)
                .boundary(Face::low(0), patch())
                .nonlinear_cross_diffusion(0, |u, _, _, p| -p[0] * u[1]),
        ),
        ("a stiff reaction", plate().species(1).reaction_stiff(rates)),
        ("an explicit reaction", plate().species(1).boundary(Face::low(0), patch()).mixed(0, 1, 0.2).reaction(rates)),
        (
            "an implicit reaction",
            plate().capacity(2.0).species(1).boundary(Face::low(0), patch()).reaction_implicit(rates, jacobian),
        ),
    ]
}

/// One problem's terms, at a state with no pattern.
struct Case {
    name: &'static str,
    equations: GridEquations,
    operator: SpatialOperator<f64>,
    u: Vec<f64>,
}

fn for_each_case(mut check: impl FnMut(&mut Case)) {
    for (name, builder) in problems() {
        let equations = builder.build().unwrap_or_else(|error| panic!("{name}: {error}")).eqn;
        let operator = SpatialOperator::new(&equations.model, &equations.medium().unwrap(), T).unwrap();
        let mut u: Vec<f64> = (0..equations.model.mesh.unknowns()).map(|at| 1.0 + 0.3 * pseudo_random(at)).collect();
        equations.model.impose(operator.medium.moment(T), &mut u);
        check(&mut Case { name, equations, operator, u });
    }
}

fn for_each_term(check: impl Fn(&mut Case, usize)) {
    for_each_case(|case| (0..case.operator.terms.len()).for_each(|place| check(case, place)));
}

fn combined(a: &[f64], scale: f64, b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a + scale * b).collect()
}

impl Case {
    fn zeros(&self) -> Vec<f64> {
        vec![0.0; self.u.len()]
    }

    fn noise(&self, seed: usize) -> Vec<f64> {
        (0..self.u.len()).map(|at| pseudo_random(1000 * seed + at)).collect()
    }

    /// With zeros in the entries that are no unknowns.
    fn on_unknowns(&self, mut v: Vec<f64>) -> Vec<f64> {
        self.operator.model.roles.idle.iter().for_each(|&index| v[index] = 0.0);
        v
    }

    fn value(&mut self, place: usize, t: f64, u: &[f64]) -> Vec<f64> {
        let mut out = self.zeros();
        self.operator.update_terms(place..place + 1, t).unwrap();
        self.operator.terms[place].add(self.operator.at(t, u), 1.0, &mut out);
        out
    }

    /// The Jacobian times `v`, from its entries.
    fn assembled(&mut self, place: usize, (t, u): (f64, &[f64]), v: &[f64]) -> Vec<f64> {
        let (mut out, v) = (self.zeros(), self.on_unknowns(v.to_vec()));
        self.operator.update_terms(place..place + 1, t).unwrap();
        let mut add = |Entry { row, column, value }| out[row] += value * v[column];
        self.operator.terms[place].entries(self.operator.at(t, u), &mut add);
        out
    }

    fn product(&self, place: usize, form: Form<'_>, v: &[f64]) -> Vec<f64> {
        // The term has to add to what is there, and to heed the scale.
        let mut out = vec![1.0; v.len()];
        self.operator.terms[place].add_product(self.operator.at(T, &self.u), form, 0.5, v, &mut out);
        out.iter().map(|out| 2.0 * (out - 1.0)).collect()
    }

    #[track_caller]
    fn assert_close(&self, what: impl std::fmt::Debug, found: &[f64], expected: &[f64], tolerance: f64) {
        let (errors, size) = (combined(found, -1.0, expected), max_abs(expected).max(1.0));
        let is_close = errors.iter().all(|error| error.abs() <= tolerance * size);
        assert!(is_close, "{}, {what:?}: off by {:e} of {size:e}", self.name, max_abs(&errors));
    }
}

#[test]
fn every_kind_of_term_is_in_some_problem() {
    let mut counts = vec![0; kinds::<f64>().count()];
    for_each_case(|Case { operator, .. }| {
        let made = kinds::<f64>().map(|kind| (kind.make)(&operator.model, &operator.medium).len());
        counts.iter_mut().zip(made).for_each(|(count, made)| *count += made);
    });
    assert!(!counts.contains(&0), "{counts:?}");
}

#[test]
fn the_entries_are_the_derivative_of_the_value() {
    for_each_term(|case, place| {
        let (u, v) = (case.u.clone(), case.on_unknowns(case.noise(1)));
        let [above, below] = [1e-5, -1e-5].map(|step| case.value(place, T, &combined(&u, step, &v)));
        let expected = combined(&case.zeros(), 0.5e5, &combined(&above, -1.0, &below));
        let found = case.assembled(place, (T, &u), &v);
        case.assert_close(place, &found, &expected, 1e-7);
    });
}

#[test]
fn the_product_is_that_of_the_entries() {
    for_each_term(|case, place| {
        for v in [case.noise(1), case.on_unknowns(case.noise(1))] {
            let expected = case.assembled(place, (T, &case.u.clone()), &v);
            case.assert_close(place, &case.product(place, Form::PLAIN, &v), &expected, 1e-13);
        }
    });
}

#[test]
fn the_transposed_product_is_the_adjoint() {
    for_each_term(|case, place| {
        let [v, w, a, b] = [1, 2, 3, 4].map(|seed| case.on_unknowns(case.noise(seed)));
        let plain = case.product(place, Form { left: &a, right: &b, is_transposed: false }, &v);
        let transposed = case.product(place, Form { left: &b, right: &a, is_transposed: true }, &w);
        case.assert_close(place, &[inner_product(&v, &transposed)], &[inner_product(&plain, &w)], 1e-12);
    });
}

#[test]
fn a_term_depends_on_no_more_than_it_says() {
    for_each_term(|case, place| {
        let (u, v, says) = (case.u.clone(), case.noise(1), case.operator.terms[place].dependence());
        let (value, product) = (case.value(place, T, &u), case.assembled(place, (T, &u), &v));
        let (step, on_unknowns) = (case.noise(2), case.on_unknowns(case.noise(2)));
        let (moved, other_given) = (combined(&u, 0.1, &step), combined(&u, 0.1, &combined(&step, -1.0, &on_unknowns)));
        let claims = [
            ("value in time", !says.value_on_time, case.value(place, 2.0 * T, &u), &value),
            ("Jacobian in time", !says.jacobian_on_time, case.assembled(place, (2.0 * T, &u), &v), &product),
            ("constant", says.on_state == Linearity::Constant, case.value(place, T, &moved), &value),
            ("linear", says.on_state == Linearity::Linear, case.assembled(place, (T, &moved), &v), &product),
            ("given values", !says.reads_given, case.value(place, T, &other_given), &value),
        ];
        for (what, _, found, expected) in claims.into_iter().filter(|claim| claim.1) {
            case.assert_close((place, what), &found, expected, 1e-14);
        }
        case.assert_close((place, "rows that are no unknowns"), &value, &case.on_unknowns(value.clone()), 0.0);
        let is_forcing = case.operator.terms[place].as_forcing().is_some();
        assert_eq!(is_forcing, says.on_state == Linearity::Constant, "{}", case.name);
    });
}

/// The operator's sums take the fused kernels, and each term alone takes its own.
#[test]
fn the_terms_and_the_partitions_add_up_to_the_whole() {
    for_each_case(|case| {
        let (u, v, mut whole, mut product) = (case.u.clone(), case.noise(1), case.zeros(), case.zeros());
        case.operator.rhs(T, &u, &mut whole).unwrap();
        case.operator.product((T, &u), &v, &mut product).unwrap();
        let [mut of_terms, mut of_products, mut of_partitions, mut of_entries] = [(); 4].map(|()| case.zeros());
        for place in 0..case.operator.terms.len() {
            let mut assigned = case.noise(2);
            case.operator.terms[place].assign(case.operator.at(T, &u), &mut assigned);
            of_terms = combined(&of_terms, 1.0, &assigned);
            of_products = combined(&of_products, 1.0, &case.product(place, Form::PLAIN, &v));
        }
        for partition in 0..case.operator.split_info(0).partitions() {
            let mut part = case.noise(2);
            case.operator.sum(case.operator.terms_of(partition), (T, &u), 0.5, &mut part).unwrap();
            of_partitions = combined(&of_partitions, 2.0, &part);
        }
        let free = case.on_unknowns(v);
        let mut add = |Entry { row, column, value }| of_entries[row] += value * free[column];
        case.operator.for_each_entry((T, &u), &mut add).unwrap();
        case.assert_close("terms", &of_terms, &whole, 1e-13);
        case.assert_close("partitions", &of_partitions, &whole, 1e-13);
        case.assert_close("products", &of_products, &product, 1e-13);
        case.assert_close("entries", &of_entries, &product, 1e-13);
    });
}

#[test]
fn a_stage_solve_meets_its_equation() {
    for_each_term(|case, place| {
        let ([h, gamma], mut known) = ([0.02, 0.5], case.u.clone());
        if let Some(enthalpy) = &case.operator.medium.enthalpy {
            let cursor = &mut case.operator.medium.cursor();
            known.iter_mut().enumerate().for_each(|(index, y)| *y = enthalpy.at(cursor, index, *y).1);
        }
        let (mut y, mut slope, mut u) = (known.clone(), known.clone(), case.u.clone());
        let mut stage = Stage {
            t: T,
            h,
            gamma,
            previous: Previous::None,
            increment: None,
            is_last: true,
            is_value_unused: false,
            lookahead: Lookahead::default(),
            y: &mut y,
            f: &mut slope,
        };
        case.operator.prepare(place, T, h, gamma).unwrap();
        let SpatialOperator { model, medium, slack, terms, .. } = &case.operator;
        match &terms[place] {
            AnyTerm::Lines(term) => {
                let add = |offset: usize, out: &mut [f64]| term.add_data(gamma * h, offset, out);
                term.lines().solve_stage(0, &mut stage, StageSource { add: &add, stored: None });
            }
            AnyTerm::Newton(term) => {
                let goal = NewtonGoal { relative: 1e-13, absolute: &[0.0; 2], most_iterations: 20 };
                let input = NewtonInput { model, medium, slack, goal, values: Some(&mut u), scratch: &mut Vec::new() };
                assert!(matches!(term.solve(input, &mut stage), NewtonOutcome::Converged { .. }), "{}", case.name);
            }
            AnyTerm::Explicit(_) | AnyTerm::Forcing(_) => return,
        }
        medium.find_values(model, T, &y, &mut u);
        let expected = combined(&case.zeros(), h, &case.value(place, T, &u));
        case.assert_close((place, "slope"), &slope, &expected, 1e-10);
        case.assert_close((place, "value"), &y, &combined(&known, gamma, &expected), 1e-10);
    });
}

#[test]
fn a_linearised_solve_inverts_the_product() {
    for_each_term(|case, place| {
        let Some(term) = case.operator.terms[place].as_newton() else { return };
        let [left, right] =
            [3, 4].map(|seed| case.on_unknowns(combined(&vec![1.0; case.u.len()], 0.3, &case.noise(seed))));
        for is_transposed in [false, true] {
            for reuse in [MatrixReuse::None, MatrixReuse::Keep, MatrixReuse::Reuse] {
                let (form, mut x) = (Form { left: &left, right: &right, is_transposed }, case.noise(1));
                term.solve_linearised(case.operator.at(T, &case.u), form, 0.01, reuse, &mut x);
                let found = combined(&x, -0.01, &case.product(place, form, &x));
                case.assert_close((place, is_transposed), &found, &case.noise(1), 1e-12);
            }
        }
    });
}

#[test]
fn the_derivative_by_a_parameter_is_that_of_the_whole() {
    for_each_case(|case| {
        // A problem with a bound has no derivatives.
        for index in 0..if case.operator.model.has_lower_bound() { 0 } else { P.len() } {
            let [above, below] = [1e-5, -1e-5].map(|step| {
                let (model, mut p, mut out) = (&case.operator.model, P, case.zeros());
                p[index] += step;
                let medium = Arc::new(case.operator.medium.shifted(model, &p).unwrap());
                SpatialOperator::new(model, &medium, T).unwrap().rhs(T, &case.u, &mut out).unwrap();
                out
            });
            let (mut found, derivatives) = (case.zeros(), case.equations.derivatives().unwrap());
            derivatives.lock().of_rhs(index, case.operator.at(T, &case.u), &mut found).unwrap();
            case.assert_close(index, &found, &combined(&case.zeros(), 0.5e5, &combined(&above, -1.0, &below)), 1e-7);
        }
    });
}
