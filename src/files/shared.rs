//! The check that all ranks see one folder.

use super::failure;
use crate::GridError;
use crate::ranks::Ranks;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::path::Path;

/// Fails on all ranks unless each finds a file that the first makes beside `path`.
pub(super) fn require_shared_folder(ranks: &Ranks, path: &Path) -> Result<(), GridError> {
    if ranks.is_alone() {
        return Ok(());
    }
    // The name is new, so neither an earlier run nor a cache can answer for it.
    let number = ranks.max((RandomState::new().hash_one(()) >> 12) as f64);
    let (token, is_first) = (path.with_file_name(format!(".{number}.partial")), ranks.rank() == 0);
    ranks.agree(if is_first {
        File::create_new(&token).map(drop).map_err(|error| failure("write", path, error))
    } else {
        Ok(())
    })?;
    let unseen = |_| {
        failure(
            "write",
            path,
            format!("rank {} has another folder there; choose one that all ranks share", ranks.rank()),
        )
    };
    let outcome = ranks.agree(File::open(&token).map(drop).map_err(unseen));
    // No rank may go on, and list the folder, while the file is still there.
    ranks
        .agree(if is_first { fs::remove_file(&token).map_err(|error| failure("write", path, error)) } else { Ok(()) })
        .and(outcome)
}
