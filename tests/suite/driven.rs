//! Random bodies under a random table, against the same data in a closure with a stop time on each row.

use crate::combinations::more_seeds;
use crate::common::*;
use crate::support::inclusion::{gradient, readings};
use diffsol_adi::Reading;

const TOLERANCE: f64 = 1e-5;
const END: f64 = 1.0;

#[derive(Clone, Debug)]
struct Case {
    shape: &'static str,
    material: &'static str,
    /// What the table drives.
    place: &'static str,
    is_held: bool,
    has_lump: bool,
    options: AdiOptions,
    rows: Vec<(f64, f64)>,
}

impl Case {
    fn draw(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut one_of = |names: &[&'static str]| names[rng.usize(..names.len())];
        let shape = one_of(&["box", "voxels", "mask", "curved", "cylinder"]);
        let material = one_of(&["plain", "layers", "k(u)", "c(u)", "latent"]);
        let place = one_of(&["source", "power", "film", "ambient", "wall", "flux", "conductivity", "flow"]);
        let plain = AdiOptions::new;
        let options =
            [plain(), plain(), plain().bdf(), plain().always_split(), plain().unsplit()][rng.usize(..5)].clone();
        // Some rows are so near that they make a short pulse.
        let gaps: Vec<f64> = (0..6).map(|_| if rng.usize(..3) == 0 { 1e-4 } else { 0.1 + 0.15 * rng.f64() }).collect();
        let rows = (0..6).map(|row| (gaps[..=row].iter().sum(), 0.2 + 2.0 * rng.f64())).collect();
        let has_lump = rng.usize(..3) == 0;
        Self { shape, material, place, is_held: rng.bool(), has_lump, options, rows }
    }

    fn table(&self) -> Field<2> {
        if self.is_held { Field::steps(self.rows.clone()) } else { Field::series(self.rows.clone()) }
    }

    fn closure(&self) -> Field<2> {
        let (rows, is_held) = (self.rows.clone(), self.is_held);
        Field::varying(move |_, t, _| match rows.windows(2).find(|pair| t < pair[1].0) {
            Some(&[(from, low), (to, high)]) if !is_held => low + (high - low) * ((t - from) / (to - from)).max(0.0),
            Some(pair) => pair[0].1,
            None => rows[rows.len() - 1].1,
        })
    }

    /// The one parameter scales the data.
    fn problem(&self, data: Field<2>, tolerance: f64) -> GridProblem {
        let grid = GridBuilder::new([Axis::uniform(0.2, 1.0, 7), Axis::stretched(0.0, 1.0, 6, 0.3, 0.5)]);
        let (data, plain) = (data.times(Field::steady(|_, p| p[0])), || Material::new(0.4, 1.0));
        let grid = match self.material {
            "layers" => grid.material(plain()).material_in(|[x, _]| x > 0.6, Material::new(30.0, 2.0)),
            "k(u)" => grid.conductivity(Property::of_u(|u, _| 0.3 + u * u)),
            "c(u)" => grid.material(Material::new(0.4, Property::of_u(|u, _| 1.0 + u * u))),
            "latent" => grid.material(plain().latent_heat(0.5, 0.35, 0.45)),
            _ => grid.material(plain()),
        };
        let grid = match self.shape {
            "voxels" => grid.voxels(),
            "mask" => grid.mask(|[x, y]| x + y < 1.6),
            "curved" => grid.curved_mask(|[x, y]| x.hypot(y) < 1.2),
            "cylinder" => grid.cylindrical(),
            _ => grid,
        };
        let (grid, face) = (grid.boundaries(Boundary::convection(1.0, 0.0)).init(0.3), Face::low(0));
        let grid = match self.place {
            "source" => grid.source(data),
            "power" => grid.power_at([0.5, 0.4], data.times(0.2)),
            "film" => grid.boundary(face, Boundary::convection(data, 1.0)),
            "ambient" => grid.boundary(face, Boundary::convection(20.0, data)),
            "wall" => grid.boundary(face, Boundary::dirichlet(data)),
            "flux" => grid.boundary(face, Boundary::flux(data)),
            "conductivity" => grid.conductivity_along(1, data),
            _ => grid.flow_along(1, data),
        };
        let cooled = Face::low(1);
        let grid = match self.has_lump {
            true => grid.boundary(cooled, Boundary::convection(3.0, Field::lump(0))).lumps(
                [1.0],
                [Reading::heat_flow(cooled)],
                |_, flow, _, _, rates| rates[0] = -2.0 * flow[0],
            ),
            false => grid,
        };
        grid.sensors([[0.45, 0.3], [0.7, 0.5]]).p([1.0]).rtol(tolerance).atol(tolerance).build().unwrap()
    }

    fn expected(&self) -> Vec<f64> {
        let problem = self.problem(self.closure(), 1e-4 * TOLERANCE);
        let mut solver = problem.adi_with::<AdiDimsim3, LineLU<f64>>(AdiOptions::new().bdf()).unwrap();
        self.rows.iter().filter(|row| row.0 < END).for_each(|row| _ = run_to(&mut solver, row.0).unwrap());
        run_to(&mut solver, END).unwrap()
    }
}

#[test]
fn a_table_gives_what_its_closure_does_also_across_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    for seed in 0..12 + more_seeds() {
        let (case, path) = (Case::draw(seed), folder.path().join("halfway"));
        let (problem, expected) = (case.problem(case.table(), TOLERANCE), case.expected());
        let [mut unbroken, mut resumed] =
            [(); 2].map(|()| problem.adi_with::<AdiDimsim3, LineLU<f64>>(case.options.clone()).unwrap());
        // Every other run is saved on a row.
        run_to(&mut unbroken, if seed % 2 == 0 { case.rows[2].0 } else { 0.5 * END }).unwrap();
        unbroken.save(&path).unwrap();
        resumed.restore(&path).unwrap();
        let errors =
            [unbroken, resumed].map(|mut own| rms_error(&run_to(&mut own, END).unwrap(), &expected) / TOLERANCE);
        assert!(errors.iter().all(|&error| error < 10.0), "seed {seed}: {errors:?} for {case:?}");
    }
}

#[test]
fn both_gradients_by_the_size_of_a_table_are_those_of_differences() {
    let times = [0.4 * END, END];
    for (seed, case) in (0..6 + more_seeds()).map(|seed| (seed, Case { has_lump: false, ..Case::draw(seed) })) {
        let tight = case.problem(case.table(), 1e-10);
        let [high, low] = [1.0001, 0.9999].map(|p| {
            tight.eqn.update_params(&[p]).unwrap();
            readings(&tight, &times).unwrap().iter().sum::<f64>()
        });
        let problem = case.problem(case.table(), 0.01 * TOLERANCE);
        let options = if case.material == "latent" { AdiOptions::new() } else { case.options.clone() };
        let mut solver = problem.adi_sens_with::<AdiDimsim3, LineLU<f64>>(options).unwrap();
        let by_parameter = &solver.solve_dense_sensitivities(&times).unwrap().1[0];
        let forward: f64 = (0..4).map(|at| by_parameter[(at % 2, at / 2)]).sum();
        let backward = gradient(&problem, (&times, Some(40)), |readings| vec![1.0; readings.len()]).unwrap()[0];
        let errors = [forward, backward].map(|found| (found - (high - low) / 2e-4).abs());
        assert!(errors.iter().all(|&error| error < 2e-5), "seed {seed}: {errors:?} for {case:?}");
    }
}
