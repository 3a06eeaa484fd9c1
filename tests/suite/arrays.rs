//! Arrays and files, in and out, and the refusal of bad materials, shapes and data.

use crate::common::*;
use crate::solved::*;
use diffsol_adi::{GridError, VtkSeries};
use std::path::Path;

fn plate() -> GridBuilder<2> {
    let grid = GridBuilder::new([Axis::uniform(0.0, 3.0, 4), Axis::from_nodes([0.0, 1.0, 3.0])]);
    grid.conductivity(1.0).boundaries(Boundary::insulated()).init(0.0)
}

fn counting(shape: &[usize]) -> GridArray {
    GridArray::new(shape, (0..shape.iter().product()).map(|k: usize| k as f64).collect()).unwrap()
}

fn with_entry(shape: &[usize], value: f64) -> GridArray {
    GridArray::new(shape, (0..shape.iter().product()).map(|k: usize| if k == 4 { value } else { 1.0 }).collect())
        .unwrap()
}

#[test]
fn values_come_back_on_all_nodes() {
    let face = Boundary::dirichlet(Field::at_nodes(GridArray::new(&[1, 3], vec![-1.0, -2.0, -3.0]).unwrap()));
    let problem = plate().init(Field::at_nodes(counting(&[4, 3]))).boundary(Face::low(0), face).build().unwrap();
    let values = problem.eqn.values(&problem.eqn.init().call(0.0), 0.0, 0).unwrap();
    assert_eq!((values.shape(), problem.eqn.nodes(1)), (&[4, 3][..], &[0.0, 1.0, 3.0][..]));
    assert_eq!(values.values(), [-1.0, 1.0, 2.0, 3.0, -2.0, 5.0, 6.0, 7.0, -3.0, 9.0, 10.0, 11.0]);
}

#[test]
fn an_initial_state_from_cells_keeps_its_integral() {
    let problem = plate().init(Field::at_cells(counting(&[3, 2]))).build().unwrap();
    assert_near(problem.eqn.integral(&problem.eqn.init().call(0.0), 0.0, 0).unwrap(), 3.0 + 2.0 * 12.0, 1e-12);
}

#[test]
fn bad_input_is_named() {
    let round = |from: f64, to: f64| {
        GridBuilder::new([Axis::uniform(from, 1.0, 4), Axis::uniform(0.0, to, 4)])
            .boundaries(Boundary::insulated())
            .init(0.0)
    };
    let cases = [
        (plate().capacity(0.0), "capacity of species 0 is 0"),
        (plate().capacity(Field::steady(|[x, _], _| 1.0 - x)), "capacity of species 0 is -0.5 at [1.5, 0.5]"),
        (plate().capacity(Field::varying(|_, t, _| 1.0 + t)), "must not depend on the time"),
        (plate().capacity(Property::of_u(|u, _| u - 1.0)), "where u = 0"),
        (plate().conductivity(Property::of_u(|u, _| u.ln())), "conductivity of species 0 is -inf"),
        (plate().conductivity(-1.0), "conductivity"),
        (plate().conductivity(Property::table([(1.0, 1.0), (0.0, 2.0)])), "strictly increasing"),
        (plate().material(Material::new(1.0, 1.0).latent_heat(1.0, 2.0, 2.0)), "latent heat"),
        (plate().material(Material::new(1.0, 1.0).conductivity_along(2, 1.0)), "axis 2 does not exist"),
        (plate().material_in(|[x, _]| x > 9.0, Material::new(1.0, 1.0)), "holds the centre of no cell"),
        (plate().materials(with_entry(&[3, 2], 2.0), [1.0, 2.0].map(|k| Material::new(k, 1.0))), "has 2 at [1, 1]"),
        (plate().init(Field::at_nodes(counting(&[3, 4]))), "initial state has the shape [3, 4], but needs [4, 3]"),
        (plate().init(Field::at_nodes(with_entry(&[4, 3], f64::NAN))), "initial state has NaN at [0, 1]"),
        (plate().capacity(Field::at_cells(with_entry(&[3, 2], -2.0))), "capacity has -2 at [1, 1]"),
        (plate().mask(|_| false), "the mask is empty"),
        (plate().mask_cells(counting(&[4, 3])), "mask has the shape [4, 3], but needs [3, 2]"),
        (plate().mask(|[x, _]| x < 2.0).mixed(0, 1, 0.1), "mixed derivative"),
        (plate().boundary(Face::surface(), Boundary::insulated()), "needs a mask"),
        (plate().boundaries(Boundary::convection(-1.0, 0.0)), "film coefficient"),
        (plate().boundaries(Boundary::radiation(0.5, -10.0)), "kelvin"),
        (plate().boundaries(Boundary::periodic().within(|[x, _]| x < 1.0)), "must hold alone"),
        (plate().lower_bound(f64::NAN), "lower bound"),
        (plate().flow_along(0, f64::INFINITY), "velocity"),
        (round(-0.1, 1.0).cylindrical(), "radius, which must not be negative"),
        (round(0.0, 360.0).polar(), "radians"),
        (round(0.0, 1.0).spherical().boundary(Face::low(0), Boundary::dirichlet(1.0)), "takes no condition"),
    ];
    for (grid, expected) in cases {
        let error = grid.build().map(drop).expect_err(expected).to_string();
        assert!(error.contains(expected), "{error}");
    }
    assert!(matches!(GridArray::new(&[usize::MAX, 2], vec![0.0]), Err(GridError::WrongShape { .. })));
}

/// As NumPy's documentation describes the format.
fn npy(kind: &str, is_fortran: bool, shape: &str, data: &[u8]) -> Vec<u8> {
    let order = if is_fortran { "True" } else { "False" };
    let header = format!("{:117}\n", format!("{{'descr': {kind}, 'fortran_order': {order}, 'shape': {shape}, }}"));
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), data].concat()
}

fn read(folder: &Path, bytes: &[u8]) -> Result<GridArray, GridError> {
    std::fs::write(folder.join("array.npy"), bytes).unwrap();
    GridArray::read_npy(folder.join("array.npy"))
}

#[test]
fn npy_files_open_in_either_order_and_byte_order_and_with_any_number_type() {
    let folder = tempfile::tempdir().unwrap();
    for (kind, size) in [('f', 4), ('f', 8)]
        .into_iter()
        .chain(['i', 'u'].into_iter().flat_map(|kind| [1, 2, 4, 8].map(|size| (kind, size))))
    {
        for (is_fortran, is_big) in [(false, false), (false, true), (true, false), (true, true)] {
            let bytes = |value: u8| {
                let mut bytes = match (kind, size) {
                    ('f', 4) => f32::from(value).to_le_bytes().to_vec(),
                    ('f', _) => f64::from(value).to_le_bytes().to_vec(),
                    _ => u64::from(value).to_le_bytes()[..size].to_vec(),
                };
                bytes[..if is_big { size } else { 0 }].reverse();
                bytes
            };
            let data: Vec<u8> =
                if is_fortran { [0, 1, 2, 3, 4, 5] } else { [0, 2, 4, 1, 3, 5] }.into_iter().flat_map(bytes).collect();
            let file = npy(&format!("'{}{kind}{size}'", if is_big { '>' } else { '<' }), is_fortran, "(2, 3)", &data);
            assert_eq!(read(folder.path(), &file).unwrap(), counting(&[2, 3]));
        }
    }
    assert_eq!(read(folder.path(), &npy("'|b1'", false, "(2,)", &[0, 1])).unwrap(), counting(&[2]));
    counting(&[2, 3, 4]).write_npy(folder.path().join("own.npy")).unwrap();
    assert_eq!(GridArray::read_npy(folder.path().join("own.npy")).unwrap(), counting(&[2, 3, 4]));
}

#[test]
fn broken_npy_files_are_refused() {
    let (folder, whole) = (tempfile::tempdir().unwrap(), npy("'<f8'", false, "(2, 3)", &[0; 48]));
    let cases = [
        (whole[..150].to_vec(), "truncated: the shape [2, 3] needs 48 bytes, and it has 22"),
        (npy("'<f8'", false, "(100000, 100000, 1000)", &[0; 48]), "truncated"),
        (npy("'<f8'", false, "(4294967296, 4294967296, 2)", &[]), "impossible shape"),
        (npy("'<f8'", false, "(-1,)", &[]), "impossible shape"),
        (npy("'<c16'", false, "(1,)", &[0; 16]), "it holds '<c16'"),
        (npy(&"[".repeat(2000), false, "(1,)", &[]), "not that of a plain array"),
        (b"\x93NUMPY\x02\x00\xff\xff\xff\xff{".to_vec(), "truncated or too long"),
        (b"1,2,3\n".to_vec(), "not a .npy file"),
    ];
    for (bytes, expected) in cases {
        let error = read(folder.path(), &bytes).unwrap_err();
        assert!(matches!(error, GridError::File { .. }) && error.to_string().contains(expected), "{error}");
    }
    assert!((0..whole.len()).all(|length| read(folder.path(), &whole[..length]).is_err()));
    for (at, byte) in (0..128).flat_map(|at| [0, b'9', b'(', b'\'', 0xff].map(|byte| (at, byte))) {
        let changed = read(folder.path(), &[&whole[..at], &[byte], &whole[at + 1..]].concat());
        assert!(changed.is_err() || changed.is_ok_and(|array| array.values() == [0.0; 6]));
    }
    assert!(
        counting(&[2]).write_npy(folder.path().join("missing/array.npy")).unwrap_err().to_string().contains("missing")
    );
}

/// The bytes of a named array in a VTK file.
fn appended(file: &[u8], name: &str) -> Vec<u8> {
    let data = file.windows(8).position(|window| window == b"\"raw\">\n_").unwrap() + 8;
    let element = std::str::from_utf8(&file[..data]).unwrap().split(&format!("Name=\"{name}\"")).nth(1).unwrap();
    let offset: usize = element.split("offset=\"").nth(1).unwrap().split('"').next().unwrap().parse().unwrap();
    let (length, bytes) = file[data + offset..].split_first_chunk().unwrap();
    bytes[..u64::from_ne_bytes(*length) as usize].to_vec()
}

#[test]
fn a_vtk_series_lists_its_times_and_holds_the_values_the_mask_and_the_shape() {
    let folder = tempfile::tempdir().unwrap();
    let numbers = |file: &[u8], name: &str| bytemuck::pod_collect_to_vec::<u8, f64>(&appended(file, name));
    let grid = || plate().mask(|[x, y]| x < 2.0 || y < 1.0).init(Field::at_nodes(counting(&[4, 3])));
    let (flat, round) = (grid().build().unwrap(), grid().polar().build().unwrap());
    let (mut series, y) = (VtkSeries::new(folder.path().join("a&b"), ["<T>"]), flat.eqn.init().call(0.0));
    let [flat_file, round_file] = [(&flat, 0.0), (&round, 0.25)]
        .map(|(problem, t)| std::fs::read(series.write(&problem.eqn, &y, t).unwrap()).unwrap());
    assert_eq!(numbers(&flat_file, "&lt;T&gt;")[..11], counting(&[11]).values()[..]);
    assert_eq!(
        (numbers(&flat_file, "y"), appended(&flat_file, "vtkGhostType")),
        (vec![0.0, 1.0, 3.0], vec![0, 0, 0, 0, 0, 32])
    );
    assert_eq!(numbers(&round_file, "points")[18..21], [2.0 * 1.0_f64.cos(), 2.0 * 1.0_f64.sin(), 0.0]);

    let list = std::fs::read_to_string(folder.path().join("a&b.pvd")).unwrap();
    assert!(
        list.contains(r#"timestep="0.0" part="0" file="a&amp;b_0000.vtr""#)
            && list.contains(r#""0.25" part="0" file="a&amp;b_0001.vts""#)
    );
    std::fs::create_dir(folder.path().join("a&b_0002.vtr")).unwrap();
    assert!(matches!(series.write(&flat.eqn, &y, 0.5), Err(GridError::File { action: "write", .. })));
    assert_eq!(std::fs::read_to_string(folder.path().join("a&b.pvd")).unwrap(), list);
    assert!(VtkSeries::new(folder.path().join("c"), ["u", "v"]).write(&flat.eqn, &y, 0.0).is_err());
}
