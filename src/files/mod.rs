//! Arrays and solutions in the formats of other programs.

#[cfg(feature = "npy")]
mod npy;
#[cfg(feature = "vtk")]
mod series;
#[cfg(feature = "npy")]
mod together;
#[cfg(feature = "vtk")]
mod vtk;

#[cfg(feature = "vtk")]
pub use series::VtkSeries;

use crate::GridError;
use atomic_write_file::AtomicWriteFile;
use std::io::{self, BufWriter, Write};
use std::path::Path;

fn failure(action: &'static str, path: &Path, cause: impl ToString) -> GridError {
    GridError::File { action, path: path.to_path_buf(), cause: cause.to_string() }
}

/// Writes a file beside `path`, which takes its place only once it is whole.
fn replace(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<(), GridError> {
    let attempt = || {
        let mut file = BufWriter::new(AtomicWriteFile::open(path)?);
        write(&mut file)?;
        file.into_inner()?.commit()
    };
    attempt().map_err(|error: io::Error| failure("write", path, error))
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
