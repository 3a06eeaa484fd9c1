//! A run that is saved and resumed, and restart files that must be refused.

use crate::common::*;
use diffsol_adi::Reading;
use std::path::{Path, PathBuf};

/// It is set in a process that only saves.
const TARGET: &str = "RESTART_TEST_TARGET";

/// A melting part with a hole, under a series, beside a lump.
fn part(nodes: usize) -> GridBuilder<2> {
    GridBuilder::new([Axis::uniform(0.0, 1.0, nodes), Axis::from_nodes([0.0, 0.1, 0.3, 0.6, 1.0])])
        .material(Material::new(Field::steady(|_, p| p[0]), 1.0).latent_heat(2.0, 0.4, 0.45))
        .mask(|[x, y]| x < 0.7 || y < 0.6)
        .boundaries(Boundary::convection(1.0, Field::lump(0)))
        .boundary(Face::low(0), Boundary::dirichlet(Field::series([(0.0, 0.0), (0.2, 2.0), (0.7, 1.0), (0.9, 1.5)])))
        .lumps([0.3], [Reading::mean()], |q, mean, _, _, rates| rates[0] = mean[0] - q[0])
        .init(0.0)
        .p([0.5])
}

fn save_halfway(path: &Path) {
    let problem = part(9).build().unwrap();
    let mut solver = adi(&problem);
    solver.solve_dense(&[0.3]).unwrap();
    problem.eqn.update_params(&[0.8]).unwrap();
    solver.solve_dense(&[0.5]).unwrap();
    solver.save(path).unwrap();
}

/// How far the run that a file continues ends from an unbroken one.
fn resumed_error(path: &Path) -> f64 {
    let [whole, second] = [1e-9, 1e-6].map(|tolerance| part(9).rtol(tolerance).atol(tolerance).build().unwrap());
    let (mut unbroken, mut resumed) = (adi(&whole), second.adi::<AdiDimsim4, LineLU<f64>>().unwrap());
    unbroken.solve_dense(&[0.3]).unwrap();
    whole.eqn.update_params(&[0.8]).unwrap();
    resumed.restore(path).unwrap();
    assert_eq!(resumed.state().t, 0.5);
    rms_error(&run_to(&mut resumed, 1.0).unwrap(), &run_to(&mut unbroken, 1.0).unwrap())
}

fn sample() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/restarts/format-1.restart")
}

#[test]
fn another_process_goes_on_within_the_tolerance() {
    if let Some(path) = std::env::var_os(TARGET) {
        return save_halfway(path.as_ref());
    }
    let (folder, test) = (tempfile::tempdir().unwrap(), std::thread::current().name().unwrap().to_owned());
    let (path, mut command) = (folder.path().join("run"), std::process::Command::new(std::env::current_exe().unwrap()));
    assert!(command.args([&test, "--exact"]).env(TARGET, &path).output().unwrap().status.success());
    assert!(resumed_error(&path) < 3e-6, "{}", resumed_error(&path));
}

#[test]
fn the_stored_sample_of_format_1_still_opens() {
    assert!(resumed_error(&sample()) < 3e-6);
}

#[test]
fn every_cut_and_every_flipped_bit_is_refused_and_changes_nothing() {
    let (folder, bytes, problem) =
        (tempfile::tempdir().unwrap(), std::fs::read(sample()).unwrap(), part(9).build().unwrap());
    let (path, mut solver) = (folder.path().join("run"), adi(&problem));
    for place in 0..bytes.len() {
        std::fs::write(&path, &bytes[..place]).unwrap();
        assert_mentions(solver.restore(&path), "cut short");
        let mut flipped = bytes.clone();
        flipped[place] ^= 1 << (place % 8);
        std::fs::write(&path, flipped).unwrap();
        assert_mentions(solver.restore(&path), "damaged");
    }
    assert_mentions(solver.restore(folder.path()), "no regular file");
    assert_mentions(solver.restore(folder.path().join("none")), "cannot read");
    assert_mentions(solver.save(folder.path().join("none/run")), "cannot write");
    assert_eq!(run_to(&mut solver, 0.1).unwrap(), run_to(&mut adi(&part(9).build().unwrap()), 0.1).unwrap());
}

#[test]
fn a_file_from_another_grid_or_problem_is_refused() {
    for (grid, words) in [
        (part(10), "[9, 5] nodes, and this one has [10, 5]"),
        (part(9).mask(|[x, y]| x > 0.3 || y < 0.6), "another mask"),
        (part(9).species(1), "species"),
        (part(9).voxels(), "voxels"),
        (part(9).boundary(Face::low(0), Boundary::insulated()), "faces"),
        (part(9).p([1.0, 2.0]), "1 parameters in place of 2"),
        (
            GridBuilder::new([Axis::uniform(0.0, 1.0, 9), Axis::uniform(0.0, 1.0, 5)])
                .boundaries(Boundary::insulated())
                .init(0.0),
            "axis 1",
        ),
    ] {
        assert_mentions(adi(&grid.build().unwrap()).restore(sample()), words);
    }
    assert_mentions(adi(&scalar(1.0, |y, _| -y, |_| -1.0).build().unwrap()).restore(sample()), "this problem has none");
}

#[test]
fn sensitivities_integrals_and_swapped_problems_are_resumed_too() {
    let folder = tempfile::tempdir().unwrap();
    let (path, plate) =
        (folder.path().join("run"), unit_box::<2>(6).diffusion(Field::steady(|_, p| p[0])).init(1.0).p([0.1]));
    let problem = plate.build().unwrap();
    let [mut first, mut second] = [(); 2].map(|()| problem.adi_sens::<AdiDimsim3, LineLU<f64>>().unwrap());
    run_to(&mut first, 0.2).unwrap();
    first.save(&path).unwrap();
    second.restore(&path).unwrap();
    let [first, second] =
        [first, second].map(|mut solver| run_to(&mut solver, 0.5).map(|_| solver.state().s.clone_as_vec()).unwrap());
    assert!(rms_error(&first, &second) < 1e-4 && first[0] < -0.1);
    assert_mentions(adi(&problem).restore(&path), "sensitivities");

    let mut decay = scalar(1.0, |y, _| -y, |_| -1.0).build().unwrap();
    decay.integrate_out = true;
    let (mut first, mut second) = (adi(&decay), adi(&decay));
    run_to(&mut first, 1.0).unwrap();
    first.save(&path).and_then(|()| second.restore(&path)).unwrap();
    run_to(&mut second, 2.0).unwrap();
    assert!((second.state().g[0] - (1.0 - (-2_f64).exp())).abs() < 1e-5);
}
