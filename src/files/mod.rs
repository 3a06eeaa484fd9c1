//! Arrays and solutions in the formats of other programs, and restart files.
//!
//! It adds methods to the types of the [grid builder](crate::grid) and to the solver, behind the features `npy`, `vtk`
//! and `restart`.

#[cfg(feature = "vtk")]
mod collection;
#[cfg(feature = "npy")]
mod npy;
#[cfg(feature = "restart")]
mod restart;
#[cfg(feature = "restart")]
mod restart_format;
#[cfg(feature = "vtk")]
mod series;
#[cfg(any(feature = "npy", feature = "vtk"))]
mod shared;
#[cfg(feature = "npy")]
mod together;
#[cfg(feature = "vtk")]
mod vtk;

#[cfg(feature = "vtk")]
pub use series::VtkSeries;

use crate::GridError;
use atomic_write_file::AtomicWriteFile;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

/// As in Linux.
const MOST_LINKS: usize = 40;

fn failure(action: &'static str, path: &Path, cause: impl ToString) -> GridError {
    GridError::File { action, path: path.to_path_buf(), cause: cause.to_string() }
}

/// Where a chain of symbolic links ends. There need be no file there yet.
fn followed(path: &Path) -> io::Result<PathBuf> {
    let mut path = path.to_path_buf();
    for _ in 0..MOST_LINKS {
        let Ok(target) = fs::read_link(&path) else { return Ok(path) };
        path = path.parent().unwrap_or(Path::new("")).join(target);
    }
    Err(io::Error::other("its symbolic links go round in a circle"))
}

/// Writes a file beside `path`, which takes its place and its mode only once it is whole. A link keeps pointing to it.
fn replace(path: &Path, write: impl FnOnce(&mut BufWriter<&mut File>) -> io::Result<()>) -> Result<(), GridError> {
    let fill = |file: &mut File| {
        let mut buffer = BufWriter::new(file);
        write(&mut buffer).and_then(|()| buffer.flush())
    };
    let attempt = || {
        // A device or a pipe must stay what it is.
        if fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir()) {
            return fill(&mut File::options().write(true).open(path)?);
        }
        let mut file = AtomicWriteFile::open(followed(path)?)?;
        fill(file.as_file_mut()).and_then(|()| file.commit())
    };
    attempt().map_err(|error| failure("write", path, error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_fails_halfway_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("result");
        replace(&path, |file| file.write_all(b"old")).unwrap();
        let error = replace(&path, |file| {
            file.write_all(&[7; 100_000])?;
            Err(io::ErrorKind::StorageFull.into())
        });
        assert!(matches!(error, Err(GridError::File { action: "write", .. })));
        assert_eq!(std::fs::read(&path).unwrap(), b"old");
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
