//! One file of an array whose parts are on several ranks.
//!
//! The first rank writes all of it, since a network file system may lose what several machines write into one page.

use super::replace;
use super::shared::require_shared_folder;
use crate::grid::runs;
use crate::ranks::{Call, Message, Ranks};
use crate::{GridArray, GridError};
use std::io::{Seek, SeekFrom, Write};
use std::path::Path;

/// About the most values in one message, which is all that the first rank holds of the others' at a time.
const PARCEL: usize = 1 << 20;

/// Writes a `header` and the array beside `path`. It takes that place only once it is whole.
pub(super) fn write_together(ranks: &Ranks, path: &Path, header: &[u8], array: &GridArray) -> Result<(), GridError> {
    ranks.meet(Call::Write, (path, header)).map_err(GridError::out_of_step)?;
    require_shared_folder(ranks, path)?;
    if ranks.rank() > 0 {
        for parcel in parcels(array).chain([Vec::new()]) {
            for values in [&[parcel.len() as f64], &parcel[..]] {
                ranks.exchange(&[Message { peer: 0, tag: 0, values }], &mut []);
            }
        }
        return ranks.agree(Ok(()));
    }
    let mut all =
        parcels(array).chain((1..ranks.size()).flat_map(|peer| std::iter::from_fn(move || receive(ranks, peer))));
    let outcome = replace(path, |file| {
        file.write_all(header)?;
        all.by_ref().try_for_each(|parcel| {
            let mut rest = &parcel[..];
            while let [start, length, more @ ..] = rest {
                let values;
                (values, rest) = more.split_at(*length as usize);
                file.seek(SeekFrom::Start((header.len() + *start as usize * size_of::<f64>()) as u64))?;
                file.write_all(bytemuck::cast_slice(values))?;
            }
            Ok(())
        })
    });
    // After a failure the others are still sending.
    all.for_each(drop);
    ranks.agree(outcome)
}

/// This rank's runs of values, each after its place in the whole array and its length.
fn parcels(array: &GridArray) -> impl Iterator<Item = Vec<f64>> {
    let pieces = runs(array.shape(), array.windows())
        .flat_map(|run| run.clone().step_by(PARCEL).map(move |start| (start, PARCEL.min(run.end - start))));
    let (mut pieces, mut rest) = (pieces.fuse(), array.values());
    std::iter::from_fn(move || {
        let mut parcel = Vec::new();
        while parcel.len() < PARCEL
            && let Some((start, length)) = pieces.next()
        {
            parcel.extend([start as f64, length as f64]);
            parcel.extend(&rest[..length]);
            rest = &rest[length..];
        }
        (!parcel.is_empty()).then_some(parcel)
    })
}

/// The next parcel of a rank. An empty one is its last.
fn receive(ranks: &Ranks, peer: usize) -> Option<Vec<f64>> {
    let take = |length: usize| {
        let mut values = vec![0.0; length];
        ranks.exchange(&[], &mut [Message { peer, tag: 0, values: &mut values[..] }]);
        values
    };
    Some(take(take(1)[0] as usize)).filter(|parcel| !parcel.is_empty())
}
