//! Files that the ranks write together, and arrays of which each reads its part.

use crate::common::*;
use crate::job::{ALL_COUNTS, folder, on_ranks};
use crate::problems::*;
use crate::support::hard::grains;
use diffsol_adi::diffsol::{ConstantOp, OdeEquations, OdeSolverMethod};
use diffsol_adi::mpi::traits::{Communicator, CommunicatorCollectives};
use diffsol_adi::prelude::*;
use diffsol_adi::{GridError, VtkSeries};
use npyz::WriterBuilder;
use std::path::Path;

#[test]
fn one_array_is_the_serial_one_byte_for_byte() {
    fn check<const D: usize>(world: &crate::job::World, grid: fn() -> GridBuilder<D>) {
        let [own, expected] = ["own.npy", "expected.npy"].map(|name| folder().join(name));
        for cuts in some_cuts(world, D) {
            let problem = cut(grid(), world, &cuts);
            problem.eqn.values(&problem.eqn.init().call(0.0), 0.3, 0).unwrap().write_npy(&own).unwrap();
            if world.rank() == 0 {
                let problem = grid().build().unwrap();
                problem.eqn.values(&problem.eqn.init().call(0.0), 0.3, 0).unwrap().write_npy(&expected).unwrap();
                assert!(std::fs::read(&own).unwrap() == std::fs::read(&expected).unwrap());
                assert_eq!(std::fs::read_dir(folder()).unwrap().count(), 2);
            }
        }
    }
    on_ranks(&ALL_COUNTS, |world| {
        [rings, body].into_iter().for_each(|grid| check(world, grid));
        check(world, plain);
    });
}

/// Each job goes on for a while from the file of the one before.
#[test]
fn a_run_restarts_on_another_number_of_ranks() {
    const COUNTS: [usize; 5] = [3, 8, 1, 4, 2];
    on_ranks(&COUNTS, |world| {
        let (path, leg) =
            (folder().join("state.npy"), COUNTS.iter().position(|&ranks| ranks == world.size() as usize).unwrap());
        let ([start, end], grid) = ([leg, leg + 1].map(|leg| 0.01 * leg as f64), || rings().rtol(1e-8).atol(1e-8));
        let resumed =
            if leg == 0 { grid() } else { grid().t0(start).init(Field::at_nodes(GridArray::open_npy(&path).unwrap())) };
        let problem = resumed.build_distributed(world).unwrap();
        let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
        solver.solve_dense(&[end]).unwrap();
        problem.eqn.values(solver.state().y, end, 0).unwrap().write_npy(&path).unwrap();
        let expected = from_first(world, || {
            let problem = grid().build().unwrap();
            let mut solver = problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap();
            solver.solve_dense(&[end]).unwrap();
            nodal(&problem.eqn, solver.state().y, end)
        });
        assert!(distance(GridArray::read_npy(&path).unwrap().values(), &expected) < 2e-7);
    });
}

/// As NumPy would by default: in C's order.
fn save_in_rows(array: &GridArray, path: &Path) {
    let shape: Vec<u64> = array.shape().iter().map(|&side| side as u64).collect();
    let file = std::fs::File::create(path).unwrap();
    let mut writer = npyz::WriteOptions::new().default_dtype().shape(&shape).writer(file).begin_nd().unwrap();
    writer.extend(array.transposed().values().iter().map(|&value| value as f32)).unwrap();
    writer.finish().unwrap();
}

#[test]
fn each_rank_reads_its_part_of_an_image() {
    on_ranks(&[2, 8], |world| {
        let (path, image) = (folder().join("image.npy"), grains::<2>(40, 0.7));
        let levels = GridArray::new(&[41, 41], (0..41 * 41).map(|node| f64::from(1 + node % 7)).collect()).unwrap();
        (world.rank() == 0).then(|| {
            [(&image, &path), (&levels, &path.with_extension("levels"))].map(|(array, path)| save_in_rows(array, path))
        });
        world.barrier();
        let grid = |image: &GridArray, levels: &GridArray| {
            let materials = [
                Material::new(9.0, 9.0),
                Material::new(Field::at_nodes(levels.clone()), Field::at_cells(image.clone())),
            ];
            let grid = unit_box([41; 2])
                .mask_cells(image.clone())
                .materials(image.clone(), materials)
                .init(Field::at_nodes(levels.clone()));
            grid.boundaries(Boundary::periodic()).boundary(Face::surface(), Boundary::convection(1.0, 0.0))
        };
        let expected = from_first(world, || {
            let mut problem = grid(&image, &levels).build().unwrap();
            fix_steps(&mut problem, 1e-4);
            nodal(&problem.eqn, stepped(problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), 3).state().y, 0.0)
        });
        let opened = [&path, &path.with_extension("levels")].map(|path| GridArray::open_npy(path).unwrap());
        for [image, levels] in [opened, [image, levels]] {
            let mut problem = cut(grid(&image, &levels), world, &some_cuts(world, 2)[0]);
            fix_steps(&mut problem, 1e-4);
            let solver = stepped(problem.adi::<AdiDimsim3, LineLU<f64>>().unwrap(), 3);
            assert!(distance(&sum(world, &nodal(&problem.eqn, solver.state().y, 0.0)), &expected) < 1e-10);
            let part = problem.eqn.values(solver.state().y, 0.0, 0).unwrap();
            let refusal = grid(&image, &part).build_distributed(world).unwrap_err();
            assert!(refusal.to_string().contains("open_npy"), "{refusal}");
        }
    });
}

fn attribute<'t>(line: &'t str, name: &str) -> &'t str {
    line.split(&format!(" {name}=\"")).nth(1).unwrap().split('"').next().unwrap()
}

/// The extent of a piece's file, and its first array.
fn read_piece(path: &Path) -> (String, Vec<f64>) {
    let bytes = std::fs::read(path).unwrap();
    let start = bytes.windows(3).position(|three| three == b">\n_").unwrap() + 3;
    let words = bytes[start..].as_chunks::<8>().0;
    let values = words[1..][..u64::from_ne_bytes(words[0]) as usize / 8].iter().map(|&word| f64::from_ne_bytes(word));
    (attribute(&String::from_utf8_lossy(&bytes[..start]), "Extent").into(), values.collect())
}

#[test]
fn the_pieces_of_a_series_cover_every_cell_once() {
    on_ranks(&[2, 3, 8], |world| {
        for (grid, extension) in [(rings as fn() -> GridBuilder<2>, "pvtr"), (obstacle, "pvts"), (body, "pvtr")] {
            let (problem, mut series) =
                (cut(grid(), world, &some_cuts(world, 2)[0]), VtkSeries::new(folder().join("run"), ["u"]).replacing());
            let path = series.write(&problem.eqn, &problem.eqn.init().call(0.0), 0.0).unwrap();
            assert_eq!(path, folder().join(format!("run_0000.{extension}")));
            let serial = grid().build().unwrap();
            let (expected, mut cells) = (serial.eqn.values(&serial.eqn.init().call(0.0), 0.0, 0).unwrap(), Vec::new());
            for line in std::fs::read_to_string(&path).unwrap().lines().filter(|line| line.starts_with("<Piece")) {
                let (extent, values) = read_piece(&folder().join(attribute(line, "Source")));
                assert_eq!(extent, attribute(line, "Extent"));
                let ends: Vec<usize> = extent.split(' ').map(|end| end.parse().unwrap()).collect();
                let nodes = (ends[2]..=ends[3]).flat_map(|j| (ends[0]..=ends[1]).map(move |i| [i, j]));
                assert!(
                    nodes
                        .clone()
                        .map(|node| expected.get(&node).unwrap().to_bits())
                        .eq(values.iter().map(|value| value.to_bits()))
                );
                cells.extend(nodes.filter(|node| node[0] < ends[1] && node[1] < ends[3]));
            }
            cells.sort_unstable();
            assert!(
                cells.is_sorted_by(|a, b| a < b)
                    && cells.len() == expected.shape().iter().map(|nodes| nodes - 1).product::<usize>()
            );
            assert!(
                std::fs::read_to_string(folder().join("run.pvd")).unwrap().contains(&format!("run_0000.{extension}"))
            );
            world.barrier();
        }
    });
}

#[test]
fn a_file_that_cannot_be_written_is_an_error_on_all() {
    on_ranks(&[3], |world| {
        let problem = body().build_distributed(world).unwrap();
        let y = problem.eqn.init().call(0.0);
        // A folder is in the way of the last step of one, and of one rank's piece of the other.
        ["taken.npy", "run_0000_2.vtr"]
            .into_iter()
            .for_each(|name| std::fs::create_dir_all(folder().join(name)).unwrap());
        let errors = [
            problem.eqn.values(&y, 0.0, 0).unwrap().write_npy(folder().join("missing/end.npy")).unwrap_err(),
            problem.eqn.values(&y, 0.0, 0).unwrap().write_npy(folder().join("taken.npy")).unwrap_err(),
            VtkSeries::new(folder().join("run"), ["u"]).write(&problem.eqn, &y, 0.0).unwrap_err(),
        ];
        assert!(errors.iter().all(|error| matches!(error, GridError::File { .. })));
        assert_shared(world, errors);
        let mut names = std::fs::read_dir(folder()).unwrap().map(|entry| entry.unwrap().path());
        assert!(
            !names.any(|name| name.extension().is_some_and(|end| end == "partial" || end == "pvtr" || end == "pvd"))
        );
    });
}

#[test]
fn a_series_is_refused_or_continued_on_all() {
    on_ranks(&[3], |world| {
        let problem = body().build_distributed(world).unwrap();
        let (series, y) = (|| VtkSeries::new(folder().join("run"), ["u"]), problem.eqn.init().call(0.0));
        series().write(&problem.eqn, &y, 0.0).unwrap();
        assert_mentions(series().write(&problem.eqn, &y, 1.0), "an earlier run");
        assert_eq!(series().continuing().write(&problem.eqn, &y, 1.0).unwrap(), folder().join("run_0001.pvtr"));
    });
}

#[test]
fn a_folder_that_the_ranks_do_not_share_is_an_error() {
    on_ranks(&[3], |world| {
        let own = folder().join(world.rank().min(1).to_string());
        std::fs::create_dir_all(&own).unwrap();
        std::env::set_current_dir(&own).unwrap();
        let problem = body().build_distributed(world).unwrap();
        let y = problem.eqn.init().call(0.0);
        assert_mentions(VtkSeries::new("run", ["u"]).write(&problem.eqn, &y, 0.0), "all ranks share");
        assert_mentions(problem.eqn.values(&y, 0.0, 0).unwrap().write_npy("end.npy"), "all ranks share");
        assert_eq!(std::fs::read_dir(&own).unwrap().count(), 0);
    });
}
