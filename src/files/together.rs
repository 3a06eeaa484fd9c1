//! One file, of which each rank writes its part in place. They must share a file system.

use super::failure;
use crate::grid::runs;
use crate::ranks::{Call, Ranks};
use crate::{GridArray, GridError};
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

/// Writes a `header` and the array beside `path`. It takes that place only once all ranks are done.
pub(super) fn write_together(ranks: &Ranks, path: &Path, header: &[u8], array: &GridArray) -> Result<(), GridError> {
    ranks.meet(Call::Write, (path, header)).map_err(GridError::out_of_step)?;
    // The name is new, so a rank on another file system cannot find it.
    let mut draft = path.as_os_str().to_owned();
    draft.push(format!(".{}.partial", ranks.max(std::process::id().into())));
    let (draft, is_first) = (PathBuf::from(draft), ranks.rank() == 0);
    let together = |takes_part: bool, work: &dyn Fn() -> io::Result<()>| {
        ranks.agree(if takes_part { work().map_err(|error| failure("write", path, error)) } else { Ok(()) })
    };
    together(is_first, &|| File::create(&draft)?.write_all(header))
        .and_then(|()| together(true, &|| write_part(&draft, header.len(), array)))
        .and_then(|()| together(is_first, &|| fs::rename(&draft, path)))
        .inspect_err(|_| _ = is_first.then(|| fs::remove_file(&draft)))
}

fn write_part(path: &Path, start: usize, array: &GridArray) -> io::Result<()> {
    let unseen = |error| io::Error::other(format!("{error}; choose a folder that all ranks share"));
    let (mut file, mut rest) = (File::options().write(true).open(path).map_err(unseen)?, array.values());
    for run in runs(array.shape(), array.windows()) {
        let values;
        (values, rest) = rest.split_at(run.len());
        file.seek(SeekFrom::Start((start + run.start * size_of::<f64>()) as u64))?;
        file.write_all(bytemuck::cast_slice(values))?;
    }
    file.sync_all()
}
