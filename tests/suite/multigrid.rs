//! The multigrid on every kind of box, in unsplit steps and as diffsol's linear solver.
//!
//! The grids are too large for the sparse LU to stand in, unless a test says so.

use crate::common::*;
use crate::support::hard::{checkerboard, grains, porous, steady_roof, wall};

/// `A = I − γ J` for a problem's Jacobian at its initial state.
struct StageMatrix(Sparse);

impl diffsol_la::LinearOp for StageMatrix {
    type T = f64;
    type V = FaerVec<f64>;
    type M = Sparse;
    type C = FaerContext;

    fn nrows(&self) -> usize {
        self.0.nrows()
    }

    fn ncols(&self) -> usize {
        self.0.ncols()
    }

    fn context(&self) -> &FaerContext {
        self.0.context()
    }

    fn matrix_inplace(&self, y: &mut Sparse) {
        *y = self.0.clone();
    }

    fn sparsity(&self) -> Option<<Sparse as Matrix>::Sparsity> {
        use matrix::sparsity::MatrixSparsityRef;
        self.0.sparsity().map(|pattern| MatrixSparsityRef::<Sparse>::to_owned(&pattern))
    }
}

impl StageMatrix {
    fn new<Eqn: SparseEquations>(problem: &OdeSolverProblem<Eqn>, gamma: f64) -> Self {
        let jacobian = problem.eqn.rhs().jacobian(&problem.eqn.init().call(0.0), 0.0);
        let (size, (positions, values)) = (jacobian.nrows(), jacobian.triplet_iter());
        let positions = positions.chain((0..size).map(|row| (row, row))).collect();
        let values = values.map(|value| -gamma * value).chain(vec![1.0; size]).collect();
        Self(Sparse::try_from_triplets(size, size, positions, values, FaerContext::default()).unwrap())
    }

    /// Recovers a known solution, and returns whether the multigrid did that.
    fn check(&self, is_transposed: bool) -> bool {
        use diffsol_la::LinearSolver;
        let known: Vec<f64> = (0..self.0.nrows()).map(|k| noise(k) + (1e-3 * k as f64).sin()).collect();
        let (mut b, (positions, values)) = (vec![0.0; known.len()], self.0.triplet_iter());
        for ((row, column), value) in positions.zip(values) {
            let (row, column) = if is_transposed { (column, row) } else { (row, column) };
            b[row] += value * known[column];
        }
        let (mut solver, mut x) = (Multigrid::<f64>::default(), FaerVec::from_vec(b, FaerContext::default()));
        LinearSolver::<Sparse>::set_linearisation(&mut solver, self);
        let solve = if is_transposed {
            LinearSolver::<Sparse>::solve_transpose_in_place
        } else {
            LinearSolver::<Sparse>::solve_in_place
        };
        solve(&solver, &mut x).unwrap();
        let error = rms_error(&x.clone_as_vec(), &known);
        assert!(error < 1e-8, "{error:e}");
        solver.uses_multigrid()
    }
}

fn swirl<const D: usize>(grid: GridBuilder<D>, speed: f64) -> GridBuilder<D> {
    let along = |sign: f64, k: usize| {
        Field::steady(move |x: [f64; D], _| sign * speed * (TAU * x[k]).sin() * (TAU * x[1 - k]).cos())
    };
    grid.advection_along(0, along(-1.0, 0)).advection_along(1, along(1.0, 1))
}

/// One box of each kind, with about `points` nodes a side in 2D, warming up from rest.
fn boxes(points: usize) -> Vec<(&'static str, GridProblem)> {
    fn driven<const D: usize>(grid: GridBuilder<D>) -> GridProblem {
        let source = Field::varying(|x: [f64; D], t, _| 10.0 * (x[0] - 0.4) * (x[1] - 0.2) * (5.0 * t).cos());
        grid.source(source).init(0.0).rtol(1e-4).atol(1e-4).build().unwrap()
    }
    let (square, cube) = (|| unit_box::<2>(points), || unit_box::<3>((points as f64).powf(2.0 / 3.0) as usize));
    let stretched = GridBuilder::new([
        Axis::stretched(0.0, 1.0, points + 11, 0.3, 0.01),
        Axis::stretched(0.0, 1.0, points - 3, 1.0, 0.02),
    ]);
    let exchange = square()
        .reaction(|u, _, _, _, r| r.copy_from_slice(&[1e5 * (u[1] - 2.0 * u[0]), 1e5 * (2.0 * u[0] - u[1])]))
        .species(1)
        .diffusion(0.01)
        .init(0.0)
        .species(0);
    vec![
        ("uniform", driven(square())),
        ("stretched", driven(stretched.diffusion(1.0).boundaries(Boundary::robin(0.1, 0.0)))),
        ("periodic", driven(square().boundaries(Boundary::periodic()).diffusion_along(0, 1e3))),
        ("hole", driven(square().diffusion(ball(0.2, 0.0, 1.0)))),
        ("conductor", driven(square().diffusion(ball(0.3, 1e4, 1.0)))),
        ("flow", driven(swirl(square(), 50.0))),
        ("flow past a cell Péclet number of 2", driven(swirl(square(), 4.0 * points as f64))),
        ("mixed derivative", driven(square().mixed(0, 1, 1.8))),
        ("fast exchange", driven(exchange)),
        ("sheets", driven(cube().diffusion(1e3).diffusion_along(1, 1.0))),
        ("3D, periodic", driven(cube().boundaries(Boundary::periodic()).diffusion(ball(0.3, 0.01, 1.0)))),
    ]
}

fn cycles_per_stage<Eqn: SparseEquations>(problem: &OdeSolverProblem<Eqn>, end: f64) -> (Vec<f64>, f64) {
    let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().unsplit()).unwrap();
    let y = run_to(&mut solver, end).unwrap();
    assert!(solver.number_of_unsplit_steps() < 400, "{} steps", solver.number_of_unsplit_steps());
    (y, solver.number_of_multigrid_cycles() as f64 / (3 * solver.number_of_unsplit_steps()) as f64)
}

#[test]
fn unsplit_steps_are_right_on_every_kind_of_box() {
    for (name, mut problem) in boxes(36) {
        let expected = by_bdf(&mut problem, 1.0);
        let own = cycles_per_stage(&problem, 1.0);
        for (y, cycles) in [own, cycles_per_stage(&unsplit(problem), 1.0)] {
            assert!(rms_error(&y, &expected) < 3e-4 && cycles >= 1.0, "{name}: {:e}", rms_error(&y, &expected));
        }
    }
}

#[test]
#[ignore = "long"]
fn few_cycles_serve_every_kind_of_box() {
    for (name, problem) in boxes(140) {
        let own = cycles_per_stage(&problem, 1.0).1;
        let swapped = cycles_per_stage(&unsplit(problem), 1.0).1;
        println!("{name}: {own:.1} cycles a stage, swapped {swapped:.1}");
        let limit = if name.contains("mixed") || name.contains("Péclet") { 12.0 } else { 6.0 };
        assert!(own < limit && (1.1..limit).contains(&swapped), "{name}: {own}, {swapped}");
    }
}

#[test]
fn as_a_linear_solver_it_recovers_known_solutions() {
    for (name, problem) in boxes(140) {
        for gamma in [1e-5, 0.1] {
            assert!(StageMatrix::new(&problem, gamma).check(false), "{name} at {gamma}");
        }
    }
    assert!(StageMatrix::new(&steady_roof(141).problem, 1e5).check(false));
    assert!(StageMatrix::new(&checkerboard::<3>(24).problem, 1.0).check(false));
    assert!(StageMatrix::new(&wall().problem, 1e-3).check(false));
    StageMatrix::new(&swirl(unit_box::<2>(60), 50.0).init(0.0).build().unwrap(), 0.1).check(true);
}

#[test]
fn few_cycles_serve_porous_images() {
    let from_rest = |run: crate::support::hard::GridRun| {
        let mut solver = run.problem.adi_with::<AdiDimsim2, LineLU<f64>>(AdiOptions::new().unsplit()).unwrap();
        run_to(&mut solver, run.end).unwrap();
        solver.number_of_multigrid_cycles() as f64 / (2 * solver.number_of_unsplit_steps()) as f64
    };
    let cycles = [porous::<2>(141, None), porous::<2>(141, Some(1e-5)), porous::<3>(19, None)].map(from_rest);
    assert!(cycles.iter().all(|&cycles| cycles < 4.0), "{cycles:?}");
}

/// These grids are small, so the sparse LU would take over from a slow multigrid.
#[test]
fn it_solves_porous_images_with_rings_flows_and_species_in_either_order() {
    let image = || unit_box::<2>(60).boundaries(Boundary::insulated()).mask_cells(grains::<2>(61, 0.55)).init(0.0);
    let ring = image().boundary(Face::low(1), Boundary::periodic()).boundary(Face::high(1), Boundary::periodic());
    for grid in [ring, image().advection_along(0, 5.0)] {
        assert!(StageMatrix::new(&grid.build().unwrap(), 1.0).check(false));
    }
    let exchange = |u: &[f64], _: [f64; 2], _: f64, _: &[f64], r: &mut [f64]| {
        r.copy_from_slice(&[1e5 * (u[1] - 2.0 * u[0]), 1e5 * (2.0 * u[0] - u[1])])
    };
    let apart = StageMatrix::new(&image().reaction(exchange).species(1).diffusion(0.01).build().unwrap(), 1.0);
    let (size, (positions, values)) = (apart.0.nrows(), apart.0.triplet_iter());
    let side_by_side = |index: usize| index % (size / 2) * 2 + index / (size / 2);
    let positions = positions.map(|(row, column)| (side_by_side(row), side_by_side(column))).collect();
    let together = Sparse::try_from_triplets(size, size, positions, values.collect(), FaerContext::default());
    assert!(apart.check(false) && StageMatrix(together.unwrap()).check(false));
}

#[test]
fn a_matrix_that_is_no_box_takes_the_sparse_lu() {
    let scattered = |y: &[f64], out: &mut [f64]| (0..500).for_each(|k| out[k] = y[(k * k + 7) % 500] - 2.0 * y[k]);
    assert!(!StageMatrix::new(&linear::<Sparse>(vec![1.0; 500], scattered).build().unwrap(), 1.0).check(false));
    assert!(!StageMatrix::new(&unit_box::<1>(500).init(0.0).build().unwrap(), 1.0).check(false));
}

/// The square of the Laplacian has no second moment, so the multigrid sees nothing of it.
#[test]
fn where_the_multigrid_does_not_converge_the_sparse_lu_takes_over() {
    let heat = unit_box::<2>(30).init(0.0).build().unwrap();
    let plate = move |u: &[f64], out: &mut [f64]| {
        let apply = |u: &FaerVec<f64>| heat.eqn.rhs().call(u, 0.0);
        let twice = apply(&apply(&FaerVec::from_slice(u, FaerContext::default())));
        out.iter_mut().enumerate().for_each(|(k, out)| *out = -twice[k]);
    };
    let plate = std::rc::Rc::new(plate);
    let mut problem = linear::<Sparse>((0..900).map(noise).collect(), move |u, out| plate(u, out)).build().unwrap();
    assert!(!StageMatrix::new(&problem, 1e-2).check(false));
    let expected = by_bdf(&mut problem, 1e-2);
    assert!(outcome(&mut problem, 3, 1e-5, 1e-2, &expected).unwrap().error < 10.0);
}

#[test]
fn bad_matrices_are_errors() {
    use diffsol_la::LinearSolver;
    let problem = hot_disc(20);
    let solve = |solver: &Multigrid<f64>, size: usize, value: f64| {
        LinearSolver::<Sparse>::solve_in_place(solver, &mut FaerVec::from_element(size, value, FaerContext::default()))
    };
    let mut solver = Multigrid::default();
    assert!(solve(&solver, 400, 1.0).is_err());
    LinearSolver::<Sparse>::set_linearisation(&mut solver, &StageMatrix::new(&problem, f64::NAN));
    assert!(solve(&solver, 400, 1.0).is_err());
    LinearSolver::<Sparse>::set_linearisation(&mut solver, &StageMatrix::new(&problem, 1.0));
    assert!([0.0, 1e-250, 1e250].into_iter().all(|value| solve(&solver, 400, value).is_ok()));
    assert!(solve(&solver, 399, 1.0).is_err() && solve(&solver, 400, f64::NAN).is_err());
}

#[test]
fn thin_tiny_and_four_dimensional_boxes() {
    fn check<const D: usize>(nodes: [usize; D], faces: Boundary<D>) {
        let grid = GridBuilder::new(nodes.map(|nodes| Axis::uniform(0.0, 1.0, nodes))).diffusion(1.0).boundaries(faces);
        let start = Field::steady(|x: [f64; D], _| x.iter().sum::<f64>().sin());
        let mut problem = grid.init(start).rtol(1e-4).atol(1e-4).build().unwrap();
        let expected = by_bdf(&mut problem, 0.3);
        assert!(rms_error(&cycles_per_stage(&problem, 0.3).0, &expected) < 3e-4, "{nodes:?}");
    }
    for nodes in [[3, 3], [3, 400], [400, 3], [4, 301], [201, 5]] {
        [Boundary::dirichlet(1.0), Boundary::periodic(), Boundary::neumann(0.0)]
            .into_iter()
            .for_each(|faces| check(nodes, faces));
    }
    check([500], Boundary::periodic());
    check([30, 3, 21], Boundary::periodic());
    check([5, 4, 6, 5], Boundary::neumann(0.0));
}

#[test]
fn unsplit_steps_conserve_what_the_equations_do() {
    let grid =
        unit_box::<2>(30).boundaries(Boundary::neumann(0.0)).diffusion(ball(0.3, 100.0, 1.0)).init(ball(0.2, 1.0, 0.0));
    let grid =
        grid.reaction(|u, _, _, _, r| r.copy_from_slice(&[u[1] - 9.0 * u[0] * u[0], 4.5 * u[0] * u[0] - 0.5 * u[1]]));
    let problem = grid.species(1).diffusion(0.1).rtol(1e-3).atol(1e-3).build().unwrap();
    let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().unsplit()).unwrap();
    let total =
        |y: &FaerVec<f64>| problem.eqn.integral(y, 0.0, 0).unwrap() + 2.0 * problem.eqn.integral(y, 0.0, 1).unwrap();
    let before = total(solver.state().y);
    run_to(&mut solver, 100.0).unwrap();
    assert!((total(solver.state().y) - before).abs() < 1e-9);
}

#[test]
fn fixed_unsplit_steps_have_the_methods_order() {
    let heat = Heat::new(2, 24);
    let errors = [20, 80].map(|steps| {
        let mut problem = heat.problem().unwrap();
        fix_steps(&mut problem, 1.0, steps);
        heat.error(&take_steps(
            &mut problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().unsplit()).unwrap(),
            steps,
        ))
    });
    assert!(observed_orders(&errors)[0] / 2.0 > 2.8, "{errors:?}");
}

/// Central differences of a flow without diffusion, on a grid too large to be solved directly.
#[test]
fn a_solve_that_does_not_converge_is_no_result() {
    let grid = swirl(unit_box::<2>(150).diffusion(0.0), 1.0).init(Field::steady(|[x, y], _| x * y));
    let mut problem = grid.build().unwrap();
    fix_steps(&mut problem, 1e3, 1);
    let at_rest = Start::derivatives(vec![vec![vec![0.0; 150 * 150]; 2]]);
    let solver = problem.adi_with::<AdiDimsim2, LineLU<f64>>(AdiOptions::new().unsplit()).unwrap();
    let mut solver = solver.with_start(at_rest).unwrap();
    assert!(solver.step().is_err() && matches!(solver.last_error(), Some(AdiError::MultigridFailed { .. })));
    assert_eq!(state(&solver), initial(&problem));
}

#[test]
fn bdf_runs_on_it() {
    let mut problem = checkerboard::<3>(11).problem;
    let expected = by_bdf(&mut problem, 0.01);
    assert!(rms_error(&run_to(&mut problem.bdf::<Multigrid<f64>>().unwrap(), 0.01).unwrap(), &expected) < 1e-3);
}

#[test]
fn single_precision_and_time_that_runs_backwards() {
    let axes = [(); 2].map(|()| Axis::uniform(0.0, 1.0, 34));
    let grid =
        GridBuilder::<2, FaerSparseMat<f32>>::with_matrix(axes).diffusion(1.0).boundaries(Boundary::dirichlet(0.0));
    let problem = grid.init(ball(0.3, 1.0, 0.0)).rtol(1e-4).atol(1e-4).build().unwrap();
    let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f32>>(AdiOptions::new().unsplit()).unwrap();
    solver.solve_dense(&[0.05]).unwrap();
    let (found, y0): (Vec<f64>, _) =
        (solver.state().y.clone_as_vec().into_iter().map(f64::from).collect(), initial(&hot_disc(32)));
    assert!(rms_error(&found, &heat_by_series(&y0, 0.05)) < 3e-4);

    let heat = std::rc::Rc::new(hot_disc(32));
    let reversed = move |u: &[f64], out: &mut [f64]| {
        let forward = heat.eqn.rhs().call(&FaerVec::from_slice(u, FaerContext::default()), 0.0);
        out.iter_mut().enumerate().for_each(|(k, out)| *out = -forward[k]);
    };
    let problem = linear::<Sparse>(y0.clone(), reversed).h0(-1.0).rtol(1e-4).atol([1e-4]).build().unwrap();
    let (found, cycles) = cycles_per_stage(&problem, -0.05);
    assert!(rms_error(&found, &heat_by_series(&y0, 0.05)) < 3e-4 && cycles < 4.0);
}

#[test]
#[ignore = "long"]
fn results_do_not_depend_on_the_thread_count() {
    let run = |threads: usize| {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
            let grid = unit_box::<3>(47).diffusion(ball(0.3, 100.0, 1.0)).source(Field::varying(|_, t, _| t));
            let problem = grid.init(0.0).rtol(1e-2).atol(1e-2).build().unwrap();
            let mut solver = problem.adi_with::<AdiDimsim2, LineLU<f64>>(AdiOptions::new().unsplit()).unwrap();
            run_to(&mut solver, 1.0).unwrap()
        })
    };
    let serial = run(1);
    assert!(serial == run(2) && serial == run(5));
}

/// The two use the same routines of faer, whose rounding depends on the threads that they are given.
#[test]
fn the_sparse_lu_follows_the_context_as_diffsols_does() {
    fn solve(mut solver: impl diffsol_la::LinearSolver<Sparse>, matrix: &StageMatrix) -> Vec<f64> {
        let mut x = FaerVec::from_vec((0..matrix.0.nrows()).map(noise).collect(), *matrix.0.context());
        solver.set_sparsity(matrix);
        solver.set_linearisation(matrix);
        solver.solve_in_place(&mut x).unwrap();
        x.clone_as_vec()
    }
    let cube = unit_box::<3>(14).init(1.0).build().unwrap();
    let entries = StageMatrix::new(&cube, 1.0).0;
    let [alone, shared] = [faer::Par::Seq, faer::Par::rayon(4)].map(|par| {
        let (mut context, (positions, values)) = (FaerContext::default(), entries.triplet_iter());
        context.par = par;
        let matrix =
            StageMatrix(Sparse::try_from_triplets(2744, 2744, positions.collect(), values.collect(), context).unwrap());
        let ours = solve(LineLU::default(), &matrix);
        assert!(ours == solve(FaerSparseLU::default(), &matrix), "{par:?}");
        ours
    });
    assert!(alone != shared && relative_error(&alone, &shared) < 1e-12);
}
