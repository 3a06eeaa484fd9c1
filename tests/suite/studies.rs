//! Grid studies against exact solutions, and what they say where there is no limit.

use crate::common::*;
use crate::solved::*;
use crate::support::known::{Judged, L_SHAPE_INTEGRAL, judge};
use diffsol_adi::{GridEquations, Study, StudyOptions};

type Query = fn(&GridEquations, &FaerVec<f64>) -> Result<f64, diffsol_adi::GridError>;

fn steady_study<const D: usize>(grid: &GridBuilder<D>, rtol: f64, query: Query) -> Study {
    grid.converge(rtol, |problem| Ok(vec![query(&problem.eqn, &problem.steady_state()?)?])).unwrap()
}

const INTEGRAL: Query = |grid, y| grid.integral(y, 0.0, 0);
const INFLOW: Query = |grid, y| grid.heat_flow(y, 0.0, 0, Face::low(0));

#[track_caller]
fn assert_covers(study: &Study, exact: f64, rtol: f64) {
    let (value, error) = (study.values()[0], study.errors()[0]);
    assert!(study.is_converged() && (value - exact).abs() <= error && error <= rtol * value.abs(), "{exact}\n{study}");
}

#[track_caller]
fn assert_gives_up(study: &Study, reason: &str) {
    let table = study.to_string();
    assert!(!study.is_converged() && table.contains("is not converging") && table.contains(reason), "{table}");
}

fn between_plates<const D: usize>(grid: GridBuilder<D>) -> GridBuilder<D> {
    let grid = grid.boundaries(Boundary::insulated()).init(0.0);
    grid.boundary(Face::low(0), Boundary::dirichlet(1.0)).boundary(Face::high(0), Boundary::dirichlet(0.0))
}

fn sine_mode<const D: usize>(cells: usize) -> GridBuilder<D> {
    unit_box(cells - 1).init(Field::steady(|x: [f64; D], _| x.iter().map(|x| (PI * x).sin()).product()))
}

fn decayed(problem: &GridProblem) -> Result<FaerVec<f64>, DiffsolError> {
    Ok(FaerVec::from_vec(run_to(&mut adi(problem), 0.05)?, Default::default()))
}

/// A study of made-up outputs, from the number of cells.
fn made_up(options: StudyOptions, outputs: fn(f64) -> Vec<f64>) -> Study {
    let grid = unit_box::<1>(3).init(0.0);
    grid.converge_with(1e-4, options, |problem| Ok(outputs(problem.eqn.nodes(0).len() as f64 - 1.0))).unwrap()
}

#[test]
fn a_sine_mode_is_extrapolated_at_second_order() {
    fn check<const D: usize>() {
        // The stated tolerances would spoil it.
        let grid = sine_mode::<D>(6).rtol(1e-2).atol(1e-2);
        let study = grid.converge(1e-6, |own| Ok(vec![own.eqn.value_at(&decayed(own)?, 0.05, 0, &[0.5; D])?])).unwrap();
        assert_covers(&study, (-0.05 * D as f64 * PI * PI).exp(), 1e-6);
        assert!((study.orders()[0] - 2.0).abs() < 0.02 && study.grids().all(|grid| grid.0[0] <= 36), "{study}");
    }
    check::<1>();
    check::<2>();
    check::<3>();
}

#[test]
fn a_small_output_of_large_values_gets_the_tolerances_that_it_needs() {
    let grid = unit_box::<1>(7).boundaries(Boundary::dirichlet(1e3)).init(Field::steady(|[x], _| 1e3 + (PI * x).sin()));
    let study = grid.converge(1e-5, |own| Ok(vec![own.eqn.heat_flow(&decayed(own)?, 0.05, 0, Face::low(0))?]));
    assert_covers(&study.unwrap(), -PI * (-0.05 * PI * PI).exp(), 1e-5);
}

#[test]
fn a_corner_lowers_the_order() {
    let grid = unit_box::<2>(7).mask(|[x, y]| x < 0.5 || y < 0.5).source(1.0).init(0.0);
    for rtol in [1e-2, 1e-4] {
        let study = steady_study(&grid, rtol, INTEGRAL);
        assert_covers(&study, L_SHAPE_INTEGRAL / 16.0, rtol);
        assert_near(study.orders()[0], 4.0 / 3.0, 0.15);
    }
}

#[test]
fn a_flow_without_a_limit_is_not_converging() {
    let grid = unit_box::<2>(7).boundary(Face::low(0), Boundary::dirichlet(1.0)).init(0.0);
    for grid in [grid.clone(), grid.voxels()] {
        let outputs = |own: &GridProblem| {
            let y = own.steady_state()?;
            Ok(vec![INFLOW(&own.eqn, &y)?, INTEGRAL(&own.eqn, &y)?])
        };
        let study = grid.converge(1e-2, outputs).unwrap();
        assert_gives_up(&study, "Output 0 is not converging: it changes by no less");
        assert!(
            study.errors()[0].is_infinite() && study.orders()[0].abs() < 0.05 && study.grids().len() < 7,
            "{study}"
        );
        assert!(
            (study.values()[1] - 0.25).abs() <= study.errors()[1] && !study.to_string().contains("Output 1"),
            "{study}"
        );
    }
}

#[test]
fn a_study_says_why_it_gives_up() {
    assert_gives_up(&made_up(StudyOptions::new(), |cells| vec![1.0 + 0.01 * (cells * cells).sin()]), "not converging");
    assert_gives_up(&made_up(StudyOptions::new(), |cells| vec![cells]), "no less");
    assert_gives_up(&made_up(StudyOptions::new(), |cells| vec![1.0 + cells.powf(-0.1)]), "not converging");
    let failed = made_up(StudyOptions::new(), |cells| vec![if cells < 10.0 { 1.0 / cells } else { f64::NAN }]);
    assert_gives_up(&failed, "the grid of [12] cells has failed");
    assert!(failed.values()[0].is_finite() && failed.grids().len() == 2);
    for (limit, grids) in [(1, 1), (9, 2), (14, 3)] {
        let study = made_up(StudyOptions::new().max_unknowns(limit), |cells| vec![1.0 + cells.powi(-2)]);
        assert_gives_up(&study, &format!("the next grid has more than the limit of {limit} unknowns"));
        assert!(study.grids().len() == grids && (study.values()[0] - 1.0).abs() <= study.errors()[0]);
    }
    let ball = unit_box::<3>(7).mask(|x| from_centre(&x) < 0.4).source(1.0).init(0.0);
    assert_gives_up(&steady_study(&ball, 1e-9, INTEGRAL), "does not fit in memory");
}

#[test]
fn exact_and_vanishing_outputs_converge() {
    let slab = between_plates(unit_grid::<2>(5).diffusion(2.0));
    let exact = steady_study(&slab, 1e-8, INFLOW);
    assert_covers(&exact, 2.0, 1e-8);
    assert_eq!(exact.grids().len(), 3);
    assert!(steady_study(&slab, 1e-6, |grid, y| Ok(grid.gradient_at(y, 0.0, 0, &[0.3, 0.4])?[1])).is_converged());
    let fading = made_up(StudyOptions::new().atol(1e-3), |cells| vec![cells.powi(-2) + cells.powi(-3)]);
    assert!(fading.is_converged() && fading.values()[0].abs() <= fading.errors()[0], "{fading}");
}

#[test]
fn edges_between_the_grid_lines_stay_where_they_are() {
    // The first five grids would all move this edge to 0.3.
    let (edge, rod) = (0.304, between_plates(unit_grid::<2>(11).conductivity(1.0)));
    let k = move |[x, _]: [f64; 2]| if x < edge { 0.01 } else { 1.0 };
    let in_series = 1.0 / (edge / 0.01 + 1.0 - edge);
    let grids = [
        (rod.clone().material_in(move |x| k(x) < 1.0, Material::new(0.01, 1.0)), in_series),
        (rod.clone().diffusion(Field::steady(move |x, _| k(x))).voxels(), in_series),
        (rod.clone().conductivity(Property::general(move |_, x, _, _| k(x))), in_series),
        (rod.clone().mask(move |[_, y]| y < edge), edge),
        (
            rod.clone().source(Field::steady(move |[x, _], _| x + f64::from(x < edge))),
            5.0 / 6.0 - edge + 0.5 * edge * edge,
        ),
        (rod.reaction(move |_, [x, _], _, _, out| out[0] = (x < edge).into()), 1.0 - edge + 0.5 * edge * edge),
    ];
    grids.iter().for_each(|(grid, exact)| assert_covers(&steady_study(grid, 1e-4, INFLOW), *exact, 1e-4));
}

#[test]
fn arrays_and_stretching_stay_where_they_are() {
    let axes = || [Axis::stretched(0.0, 1.0, 4, 0.0, 0.3), Axis::from_nodes([0.0, 0.2, 1.0])];
    let lines =
        GridBuilder::new(axes()).boundaries(Boundary::insulated()).init(0.0).build().unwrap().eqn.nodes(0).to_vec();
    let resistance: f64 = lines.windows(2).zip([1.0, 0.1, 5.0]).map(|(cell, k)| (cell[1] - cell[0]) / k).sum();
    let array = |shape: &[usize], values: &[f64]| GridArray::new(shape, values.to_vec()).unwrap();
    let (rod, numbers) = (between_plates(GridBuilder::new(axes())), array(&[3, 2], &[0.0, 1.0, 2.0, 0.0, 1.0, 2.0]));
    let layers = rod.clone().conductivity(Field::at_cells(array(&[3, 1], &[1.0, 0.1, 5.0])));
    let grids = [
        (layers.clone().mask_cells(array(&[3, 2], &[1.0, 1.0, 1.0, 0.0, 0.0, 0.0])), 0.2 / resistance),
        (layers.contact_at(0, lines[1], 2.0), 1.0 / (resistance + 2.0)),
        (rod.clone().materials(numbers, [1.0, 0.1, 5.0].map(|k| Material::new(k, 1.0))).voxels(), 1.0 / resistance),
        (rod.conductivity(1.0).source(Field::at_nodes(array(&[4, 1], &lines))), 5.0 / 6.0),
    ];
    for (grid, exact) in grids {
        let inflow = |own: &GridProblem| {
            let is_kept = |line: &f64| own.eqn.nodes(0).iter().any(|node| (node - line).abs() < 1e-14);
            assert!(own.eqn.nodes(0)[0] > 0.0 || lines.iter().all(is_kept));
            Ok(vec![INFLOW(&own.eqn, &own.steady_state()?)?])
        };
        assert_covers(&grid.converge(1e-6, inflow).unwrap(), exact, 1e-6);
    }
}

#[test]
fn a_coarse_steady_state_starts_the_next() {
    for conductivity in [Property::from(1.0), Property::of_u(|u, _| (4.0 * u).exp())] {
        let on = |points: usize| unit_box::<2>(points).conductivity(conductivity.clone()).source(10.0).init(0.0);
        let grid = on(15).sensors([[0.5, 0.5]]);
        let mut last = (0, 0, 0.0);
        let solve = |own: &GridProblem| {
            let (y, work) = own.solve_steady(None)?;
            last = (work.number_of_multigrid_cycles, own.eqn.shape()[0], own.rtol);
            Ok(own.eqn.out().unwrap().call(&y, 0.0).clone_as_vec())
        };
        assert!(grid.converge(1e-4, solve).unwrap().is_converged());
        let (cycles, points, rtol) = last;
        let alone = on(points).rtol(0.01 * rtol).atol(0.01 * rtol);
        assert!(cycles < alone.build().unwrap().solve_steady(None).unwrap().1.number_of_multigrid_cycles);
    }
}

#[test]
fn a_closed_body_keeps_the_heat_of_its_own_grid() {
    let grid =
        unit_grid::<2>(5).diffusion(1.0).boundaries(Boundary::insulated()).init(Field::steady(|[x, y], _| x.exp() * y));
    for grid in [grid.clone(), grid.conductivity(Property::of_u(|u, _| 1.0 + u))] {
        assert_covers(
            &steady_study(&grid, 1e-6, |grid, y| grid.value_at(y, 0.0, 0, &[0.1, 0.1])),
            0.5 * 1_f64.exp_m1(),
            1e-6,
        );
    }
}

#[test]
fn a_field_is_extrapolated_on_the_stated_grid() {
    for has_voxels in [false, true] {
        let grid = if has_voxels { sine_mode::<2>(6).voxels() } else { sine_mode(6) };
        let study =
            grid.converge_field(1e-5, StudyOptions::new(), |own| Ok(own.eqn.values(&decayed(own)?, 0.05, 0)?)).unwrap();
        let factor = |at: usize| match has_voxels {
            true => 6.0 / PI * ((PI * at as f64 / 6.0).cos() - (PI * (at + 1) as f64 / 6.0).cos()),
            false => (PI * at as f64 / 6.0).sin(),
        };
        let side = 7 - usize::from(has_voxels);
        let exact: Vec<f64> =
            (0..side * side).map(|at| (-0.1 * PI * PI).exp() * factor(at % side) * factor(at / side)).collect();
        assert!(
            study.is_converged() && rms_error(study.field().unwrap().values(), &exact) <= study.errors()[0],
            "{study}"
        );
    }
    let corner = unit_box::<2>(7).mask(|[x, y]| x < 0.5 || y < 0.5).source(1.0).init(0.0);
    let field = |own: &GridProblem| Ok(own.eqn.values(&own.steady_state()?, 0.0, 0)?);
    let [rough, fine] = [1e-2, 3e-4].map(|rtol| corner.converge_field(rtol, StudyOptions::new(), field).unwrap());
    assert!(rough.field().unwrap().get(&[6, 6]).unwrap().is_nan() && fine.is_converged());
    assert_near(rough.values()[0], fine.values()[0], rough.errors()[0]);
}

#[test]
fn the_table_has_every_grid() {
    let table = made_up(StudyOptions::new(), |cells| vec![2.0 + cells.powi(-2), 1e-8]).to_string();
    let words: Vec<String> = table.lines().map(|line| line.replace(['|', ' '], "")).collect();
    assert!(
        words[0] == "cellsoutput0output1" && words[2].starts_with("42.0625") && words[5].starts_with("162.0039"),
        "{table}"
    );
    assert!(
        words[6].starts_with("extrapolated2.00000") && words[8] == "observedorder2.00unknown" && words.len() == 9,
        "{table}"
    );
}

#[test]
fn bad_input_is_named() {
    let grid = unit_box::<1>(3).init(0.0);
    let message = |grid: &GridBuilder<1>, rtol: f64, outputs: Vec<f64>| {
        grid.converge(rtol, |_| Ok(outputs.clone())).unwrap_err().to_string()
    };
    assert!([0.0, -1.0, f64::NAN].iter().all(|&rtol| message(&grid, rtol, vec![1.0]).contains("between 0 and 1")));
    assert!(
        message(&grid, 0.1, vec![]).contains("at least one") && message(&grid, 0.1, vec![f64::NAN]).contains("NaN")
    );
    assert!(message(&unit_box(3), 0.1, vec![1.0]).contains("initial state"));
    let misfit = grid.converge_field(0.1, StudyOptions::new(), |_| Ok(GridArray::new(&[2], vec![0.0; 2])?));
    assert!(misfit.unwrap_err().to_string().contains("needs [5]"));
    assert_gives_up(&made_up(StudyOptions::new(), |cells| vec![1.0; cells as usize]), "the same number of outputs");
}

fn assert_honest(seeds: std::ops::Range<u64>, max_unknowns: usize) {
    let judged: Vec<Judged> = seeds.map(|seed| judge(seed, StudyOptions::new().max_unknowns(max_unknowns))).collect();
    let mut ratios: Vec<f64> = judged.iter().map(Judged::error_over_estimate).collect();
    ratios.sort_by(f64::total_cmp);
    let [median, most, worst] = [0.5, 0.95, 1.0].map(|share| ratios[(share * ratios.len() as f64).ceil() as usize - 1]);
    assert!(median > 0.1 && most <= 1.0 && worst <= 3.0, "{median} {most} {worst}");
}

#[test]
fn the_estimate_is_honest() {
    assert_honest(200_000..200_240, 8_000);
}
