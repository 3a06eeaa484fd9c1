//! Files that meet earlier files, links, and what other programs write.

use crate::common::*;
use diffsol_adi::VtkSeries;
use std::fs;
use std::path::Path;

fn plate() -> GridProblem {
    unit_box::<2>(2).init(0.0).build().unwrap()
}

/// Writes frames whose values are all their own time.
fn write(series: &mut VtkSeries, times: &[f64]) -> Result<(), String> {
    let (problem, state) = (plate(), |t: f64| FaerVec::from_element(4, t, FaerContext::default()));
    times
        .iter()
        .try_for_each(|&t| series.write(&problem.eqn, &state(t), t).map(drop))
        .map_err(|error| error.to_string())
}

/// The first array of a frame, and the one after it.
fn arrays(path: &Path) -> [Vec<f64>; 2] {
    let bytes = fs::read(path).unwrap();
    let mut rest = &bytes[bytes.windows(3).position(|three| three == b">\n_").unwrap() + 3..];
    [(); 2].map(|()| {
        let (length, values) = rest.split_first_chunk().unwrap();
        let own;
        (own, rest) = values.split_at(u64::from_ne_bytes(*length) as usize);
        bytemuck::pod_collect_to_vec(own)
    })
}

/// What a reader shows: each listed time, and the value in its frame.
fn shown(list: &Path) -> Vec<[f64; 2]> {
    let text = fs::read_to_string(list).unwrap();
    assert!(text.ends_with("</Collection>\n</VTKFile>\n"));
    let frames =
        text.lines().filter(|line| line.starts_with("<DataSet")).map(|line| line.split('"').collect::<Vec<_>>());
    frames.map(|parts| [parts[1].parse().unwrap(), arrays(&list.with_file_name(parts[5]))[0][5]]).collect()
}

#[test]
fn a_second_run_is_refused_unless_it_replaces_or_continues_the_first() {
    let folder = tempfile::tempdir().unwrap();
    let list = folder.path().join("run.pvd");
    let series = || VtkSeries::new(&list, ["u"]);
    let mut first = series().continuing();
    write(&mut first, &[1.0, 2.0, 3.0]).unwrap();
    assert!(write(&mut series(), &[7.0]).unwrap_err().contains("`replacing` or `continuing`"));
    assert_eq!(shown(&list), [[1.0; 2], [2.0; 2], [3.0; 2]]);

    write(&mut series().continuing(), &[4.0]).unwrap();
    assert!(write(&mut first, &[9.0]).unwrap_err().contains("another writer"));
    assert_eq!(shown(&list), [[1.0; 2], [2.0; 2], [3.0; 2], [4.0; 2]]);
    // A restart from an earlier state hides what came after it, and deletes nothing.
    write(&mut series().continuing(), &[2.0, 2.5]).unwrap();
    write(&mut series().continuing(), &[2.75]).unwrap();
    assert_eq!(shown(&list), [[1.0; 2], [2.0; 2], [2.5; 2], [2.75; 2]]);
    assert_eq!(arrays(&folder.path().join("run_0002.vtr"))[0][5], 3.0);

    let whole = fs::read_to_string(&list).unwrap();
    for damaged in [&whole[..whole.len() - 30], &whole.replace("2.75", "soon"), "<VTKFile/>"] {
        fs::write(&list, damaged).unwrap();
        assert!(write(&mut series().continuing(), &[5.0]).unwrap_err().contains("mend it"));
    }
    fs::remove_file(&list).unwrap();
    assert!(write(&mut series(), &[5.0]).is_err() && write(&mut series().continuing(), &[5.0]).is_err());
    write(&mut series().replacing(), &[5.0]).unwrap();
    assert_eq!(shown(&list), [[5.0; 2]]);
}

#[test]
fn names_with_dots_and_repeated_times_stay_apart() {
    let folder = tempfile::tempdir().unwrap();
    for (name, t) in [("run_k0.5", 0.0), ("run_k0.7", 1.7e9)] {
        write(&mut VtkSeries::new(folder.path().join(name), ["u"]), &[t, t, t + 1.0, t + 1.0, t + 1.0]).unwrap();
    }
    for name in ["run_k0.5.pvd", "run_k0.7.pvd"] {
        let frames = shown(&folder.path().join(name));
        assert!(frames.len() == 5 && frames.is_sorted_by(|a, b| a[0] < b[0]), "{frames:?}");
        assert!(frames.iter().all(|[listed, own]| (listed - own).abs() <= 1e-8 + 1e-14 * own), "{frames:?}");
    }
}

#[cfg(unix)]
#[test]
fn the_list_grows_in_place_and_links_stay_links() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    for (link, target) in [("run.pvd", "list"), ("end.npy", "array")] {
        fs::write(at(target), "").unwrap();
        fs::set_permissions(at(target), fs::Permissions::from_mode(0o640)).unwrap();
        symlink(target, at(link)).unwrap();
    }
    symlink("not yet", at("run_0001.vtr")).unwrap();
    symlink("circle", at("circle")).unwrap();
    let (mut series, array) = (VtkSeries::new(at("run"), ["u"]), GridArray::new(&[1], vec![2.0]).unwrap());
    write(&mut series, &[1.0]).unwrap();
    let inode = fs::metadata(at("list")).unwrap().ino();
    write(&mut series, &[2.0]).unwrap();
    array.write_npy(at("end.npy")).unwrap();
    assert_eq!((shown(&at("list")), fs::metadata(at("list")).unwrap().ino()), (vec![[1.0; 2], [2.0; 2]], inode));
    assert_eq!(GridArray::read_npy(at("array")).unwrap(), array);
    assert!(["run.pvd", "end.npy", "run_0001.vtr"].iter().all(|name| at(name).is_symlink() && at(name).is_file()));
    assert!(["list", "array"].iter().all(|name| fs::metadata(at(name)).unwrap().mode() & 0o777 == 0o640));
    assert!(array.write_npy(at("circle")).is_err());
}

#[test]
fn bent_cells_have_positive_volumes_and_their_own_values() {
    type Place = fn([f64; 3]) -> [f64; 3];
    let grid = |axes: [Axis; 3]| GridBuilder::new(axes).diffusion(1.0).boundaries(Boundary::insulated());
    let [radius, long, short] =
        [(1.0, 2.0, 4), (0.5, 1.5, 25), (0.0, 1.0, 20)].map(|(a, b, n)| move || Axis::uniform(a, b, n));
    let cases: [(GridBuilder<3>, Place, f64); 3] = [
        (grid([radius(), long(), short()]).cylindrical(), |[r, z, angle]| [r * angle.cos(), r * angle.sin(), z], 1.5),
        (grid([radius(), long(), short()]).polar(), |[r, angle, z]| [r * angle.cos(), r * angle.sin(), z], 1.5),
        (
            grid([radius(), long(), short()]).spherical(),
            |[r, a, b]| [r * a.sin() * b.cos(), r * a.sin() * b.sin(), r * a.cos()],
            7.0 / 3.0 * (0.5_f64.cos() - 1.5_f64.cos()),
        ),
    ];
    let (folder, mark) = (tempfile::tempdir().unwrap(), |[x, y, z]: [f64; 3]| x + 10.0 * y + 100.0 * z);
    for (grid, place, volume) in cases {
        let problem = grid.init(Field::steady(move |x, _| mark(place(x)))).build().unwrap();
        let mut series = VtkSeries::new(folder.path().join("bent"), ["u"]).replacing();
        let path = series.write(&problem.eqn, &problem.eqn.init().call(0.0), 0.0).unwrap();
        let text = String::from_utf8_lossy(&fs::read(&path).unwrap()).into_owned();
        let extent = text.split("WholeExtent=\"").nth(1).unwrap().split('"').next().unwrap().split(' ');
        let cells: Vec<usize> = extent.skip(1).step_by(2).map(|last| last.parse().unwrap()).collect();
        let [values, points] = arrays(&path);
        assert!(values.iter().zip(points.as_chunks().0).all(|(value, &point)| (value - mark(point)).abs() < 1e-10));

        let point = |[i, j, k]: [usize; 3]| {
            nalgebra::Vector3::from(points.as_chunks::<3>().0[i + (cells[0] + 1) * (j + (cells[1] + 1) * k)])
        };
        let mut total = 0.0;
        for cell in 0..cells.iter().product() {
            let [i, j, k] = [cell % cells[0], cell / cells[0] % cells[1], cell / cells[0] / cells[1]];
            // The mean of the four edges along each of VTK's three directions.
            let edges = [0, 1, 2].map(|axis| {
                let corners = (0..8).map(|bits: usize| {
                    (bits >> axis & 1, point([i + (bits & 1), j + (bits >> 1 & 1), k + (bits >> 2)]))
                });
                corners.map(|(end, point)| point * (0.5 * end as f64 - 0.25)).sum::<nalgebra::Vector3<f64>>()
            });
            let own = edges[0].cross(&edges[1]).dot(&edges[2]);
            assert!(own > 0.0);
            total += own;
        }
        assert!((total / volume - 1.0).abs() < 0.01, "{total} for {volume}");
    }
}

fn npy(kind: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let header = format!("{{'descr': '{kind}', 'fortran_order': False, 'shape': ({shape}), }}\n");
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), data].concat()
}

#[test]
fn what_numpy_and_pillow_write() {
    let folder = tempfile::tempdir().unwrap();
    let read = |bytes: Vec<u8>| {
        fs::write(folder.path().join("a.npy"), bytes).unwrap();
        GridArray::read_npy(folder.path().join("a.npy")).map_err(|error| error.to_string())
    };
    assert_eq!(read(npy("|b1", "2, 2", &[0, 255, 1, 2])).unwrap().values(), [0.0, 1.0, 1.0, 1.0]);
    assert!(read(b"PK\x03\x04\x2d\0\0\0".to_vec()).unwrap_err().contains(".npz file; save one of its arrays"));
    assert!(read(npy("|O", "2,", b"\x80\x04")).unwrap_err().contains("Python objects; make them numbers"));

    // Sides that are no multiples of the tiles in which C order is turned round.
    let bytes: Vec<u8> = (0..35 * 3 * 2 * 70_i32).flat_map(i32::to_le_bytes).collect();
    let array = read(npy("<i4", "35, 3, 2, 70", &bytes)).unwrap();
    assert!(
        (0..bytes.len() / 4).all(|at| array.get(&[at / 420, at / 140 % 3, at / 70 % 2, at % 70]) == Some(at as f64))
    );
}

#[test]
fn voxels_are_written_as_cells() {
    let (folder, axes) = (tempfile::tempdir().unwrap(), [Axis::uniform(0.0, 3.0, 4), Axis::uniform(0.0, 2.0, 3)]);
    let grid = GridBuilder::new(axes).voxels().boundaries(Boundary::insulated()).mask(|[x, y]| x + y < 3.5);
    let problem = grid.init(Field::steady(|[x, y], _| x + 10.0 * y)).build().unwrap();
    VtkSeries::new(folder.path().join("image"), ["u"]).write(&problem.eqn, &problem.eqn.init().call(0.0), 0.0).unwrap();
    let bytes = std::fs::read(folder.path().join("image_0000.vtr")).unwrap();
    let text = String::from_utf8_lossy(&bytes);
    assert!(text.contains(r#"WholeExtent="0 3 0 2 0 0""#) && !text.contains("PointData"));
    assert_eq!(text.matches("<CellData").count(), 1);
    let values: Vec<u8> = [5.5, 6.5, 7.5, 15.5, 16.5].into_iter().flat_map(f64::to_ne_bytes).collect();
    assert!(bytes.windows(values.len()).any(|own| own == values));
}
