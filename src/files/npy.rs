//! NumPy's `.npy` files.

use super::{failure, replace};
use crate::vector::zeroed;
use crate::{GridArray, GridError};
use npyz::{DType, Deserialize, NpyFile, NpyHeader, Order, TypeChar, WriteOptions, WriterBuilder};
use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::Path;

/// Far more than the header of an array of numbers takes.
const LONGEST_HEADER: usize = 4096;

impl GridArray {
    /// Reads a `.npy` file, so that NumPy's `a[i, j]` is `get(&[i, j])`. It needs the feature `npy`.
    ///
    /// The file may be in either order and byte order, and hold `f32`, `f64`, integers or booleans.
    ///
    /// # Errors
    /// If the file cannot be read, holds something else, or is shorter or longer than its header says.
    pub fn read_npy(path: impl AsRef<Path>) -> Result<Self, GridError> {
        let path = path.as_ref();
        let (shape, order, values) = read(path).map_err(|error| failure("read", path, error))?;
        Ok(match order {
            Order::Fortran => Self::new(&shape, values)?,
            Order::C => Self::new(&shape.into_iter().rev().collect::<Vec<_>>(), values)?.transposed(),
        })
    }

    /// Writes a `.npy` file of `f64`, with the same indices. It needs the feature `npy`.
    ///
    /// # Errors
    /// If the file cannot be written. One that was there is then left whole.
    pub fn write_npy(&self, path: impl AsRef<Path>) -> Result<(), GridError> {
        let shape: Vec<u64> = self.shape().iter().map(|&side| side as u64).collect();
        replace(path.as_ref(), |file| {
            let mut array =
                WriteOptions::new().default_dtype().order(Order::Fortran).shape(&shape).writer(file).begin_nd()?;
            array.extend(self.values().iter().copied())?;
            array.finish()
        })
    }
}

fn require(holds: bool, cause: &str) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::Error::other(cause)) }
}

/// Refuses what npyz would allocate, recurse or overflow on.
fn screen(start: &[u8]) -> io::Result<()> {
    require(start.starts_with(b"\x93NUMPY"), "it is not a .npy file; write it with `numpy.save`")?;
    let end = if start.get(6) == Some(&1) { 10 } else { 12 };
    let length =
        start.get(8..end).map(|bytes| bytes.iter().rev().fold(0, |length, &byte| length << 8 | usize::from(byte)));
    let text = length.and_then(|length| start.get(end..)?.get(..length));
    let text =
        String::from_utf8_lossy(text.ok_or(io::Error::other("its header is truncated or too long; write it again"))?);
    let is_flat = text.matches(['(', '[', '{']).count() == 2;
    require(is_flat, "its header is not that of a plain array; save one of f32, f64, integers or booleans")?;
    let sides =
        text.split(['(', ')']).nth(1).unwrap_or_default().split(',').map(str::trim).filter(|side| !side.is_empty());
    let size: f64 = sides.map(|side| side.parse::<u64>().map_or(f64::INFINITY, |side| side.max(1) as f64)).product();
    require(size < 1e18, "its header claims an impossible shape; write it again")
}

fn read(path: &Path) -> io::Result<(Vec<usize>, Order, Vec<f64>)> {
    let (mut file, mut start) = (BufReader::new(File::open(path)?), Vec::new());
    file.by_ref().take(LONGEST_HEADER as u64).read_to_end(&mut start)?;
    screen(&start)?;
    file.rewind()?;
    let header = NpyHeader::from_reader(&mut file)?;
    let unknown =
        || io::Error::other(format!("it holds {}; save f32, f64, integers or booleans", header.dtype().descr()));
    let DType::Plain(kind) = header.dtype() else { return Err(unknown()) };
    let convert: fn(NpyFile<BufReader<File>>, &mut [f64]) -> io::Result<()> =
        match (kind.type_char(), kind.size_field()) {
            (TypeChar::Float, 8) => |file, out| fill(file, out, |value: f64| value),
            (TypeChar::Float, 4) => |file, out| fill(file, out, |value: f32| value.into()),
            (TypeChar::Int, 8) => |file, out| fill(file, out, |value: i64| value as f64),
            (TypeChar::Int, 4) => |file, out| fill(file, out, |value: i32| value.into()),
            (TypeChar::Int, 2) => |file, out| fill(file, out, |value: i16| value.into()),
            (TypeChar::Int, 1) => |file, out| fill(file, out, |value: i8| value.into()),
            (TypeChar::Uint, 8) => |file, out| fill(file, out, |value: u64| value as f64),
            (TypeChar::Uint, 4) => |file, out| fill(file, out, |value: u32| value.into()),
            (TypeChar::Uint, 2) => |file, out| fill(file, out, |value: u16| value.into()),
            (TypeChar::Uint, 1) => |file, out| fill(file, out, |value: u8| value.into()),
            (TypeChar::Bool, 1) => |file, out| fill(file, out, |value: bool| value.into()),
            _ => return Err(unknown()),
        };
    let (needed, found) =
        (header.len() * kind.size_field(), file.get_ref().metadata()?.len().saturating_sub(file.stream_position()?));
    if needed != found {
        let (shape, fault) = (header.shape(), if found < needed { "truncated" } else { "too long" });
        let cause =
            format!("it is {fault}: the shape {shape:?} needs {needed} bytes, and it has {found}; write it again");
        return Err(io::Error::other(cause));
    }
    let too_large = || io::Error::other(format!("an array of the shape {:?} does not fit in memory", header.shape()));
    let mut values = usize::try_from(header.len()).ok().and_then(|length| zeroed(length).ok()).ok_or_else(too_large)?;
    let (shape, order) = (header.shape().iter().map(|&side| side as usize).collect(), header.order());
    convert(NpyFile::with_header(header, file), &mut values)?;
    Ok((shape, order, values))
}

fn fill<V: Deserialize>(file: NpyFile<impl Read>, out: &mut [f64], widen: fn(V) -> f64) -> io::Result<()> {
    let values = file.data::<V>().map_err(io::Error::other)?;
    out.iter_mut().zip(values).try_for_each(|(out, value)| value.map(|value| *out = widen(value)))
}
