//! NumPy's `.npy` files.

use super::together::write_together;
use super::{failure, replace};
use crate::grid::{Window, runs};
use crate::vector::zeroed;
use crate::{GridArray, GridError};
use npyz::{DType, Deserialize, NpyFile, NpyHeader, Order, TypeChar, WriteOptions, WriterBuilder};
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

/// Far more than the header of an array of numbers takes.
const LONGEST_HEADER: usize = 4096;

impl GridArray {
    /// Reads a `.npy` file, so that NumPy's `a[i, j]` is `get(&[i, j])`. It needs the feature `npy`.
    ///
    /// The file may be in either order and byte order, and hold `f32`, `f64`, integers or booleans, of which any
    /// byte but zero is true.
    ///
    /// # Errors
    /// If the file cannot be read, holds something else, or is shorter or longer than its header says.
    pub fn read_npy(path: impl AsRef<Path>) -> Result<Self, GridError> {
        Self::open_npy(path)?.loaded()
    }

    /// Like [`Self::read_npy`], but it reads only the header. The array holds no entries: a builder reads those that it
    /// needs, so each rank of a distributed problem reads its own part.
    ///
    /// # Errors
    /// As for [`Self::read_npy`].
    pub fn open_npy(path: impl AsRef<Path>) -> Result<Self, GridError> {
        let path = path.as_ref().to_path_buf();
        let Opened { header, .. } = open(&path).map_err(|error| failure("read", &path, error))?;
        let (shape, order) = (sides(&header), header.order());
        let read = move |windows: &[Window]| {
            read(&path, (&shape, order), windows).map_err(|error| failure("read", &path, error))
        };
        let array = Self::stored(sides(&header), Arc::new(read));
        Ok(if order == Order::C { array.transposed() } else { array })
    }

    /// Writes a `.npy` file of `f64`, with the same indices. It needs the feature `npy`.
    ///
    /// If the array comes from a distributed problem, every rank must call this. The first one writes the file.
    ///
    /// # Errors
    /// If the file cannot be written. One that was there is then left whole.
    pub fn write_npy(&self, path: impl AsRef<Path>) -> Result<(), GridError> {
        let path = path.as_ref();
        let header = header(self.shape()).map_err(|error| failure("write", path, error))?;
        if let Some(ranks) = self.ranks() {
            return write_together(ranks, path, &header, self);
        }
        let whole = self.loaded()?;
        replace(path, |file| {
            file.write_all(&header)?;
            file.write_all(bytemuck::cast_slice(whole.values()))
        })
    }
}

/// What comes before the values of an array of `f64`, with its first index fastest.
fn header(shape: &[usize]) -> io::Result<Vec<u8>> {
    let (shape, mut bytes): (Vec<u64>, _) = (shape.iter().map(|&side| side as u64).collect(), Vec::new());
    drop(WriteOptions::<f64>::new().default_dtype().order(Order::Fortran).shape(&shape).writer(&mut bytes).begin_nd()?);
    Ok(bytes)
}

fn require(holds: bool, cause: &str) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::Error::other(cause)) }
}

/// Refuses what npyz would allocate, recurse or overflow on.
fn screen(start: &[u8]) -> io::Result<()> {
    let archive =
        "it is a zip archive, such as an .npz file; save one of its arrays with `numpy.save(path, archive[name])`";
    require(!start.starts_with(b"PK"), archive)?;
    require(start.starts_with(b"\x93NUMPY"), "it is not a .npy file; write it with `numpy.save`")?;
    let end = if start.get(6) == Some(&1) { 10 } else { 12 };
    let length =
        start.get(8..end).map(|bytes| bytes.iter().rev().fold(0, |length, &byte| length << 8 | usize::from(byte)));
    let text = length.and_then(|length| start.get(end..)?.get(..length));
    let text =
        String::from_utf8_lossy(text.ok_or(io::Error::other("its header is truncated or too long; write it again"))?);
    let objects = "it holds pickled Python objects; make them numbers with `array.astype(float)`, and save that";
    require(!text.contains("|O"), objects)?;
    let is_flat = text.matches(['(', '[', '{']).count() == 2;
    require(is_flat, "its header is not that of a plain array; save one of f32, f64, integers or booleans")?;
    let sides =
        text.split(['(', ')']).nth(1).unwrap_or_default().split(',').map(str::trim).filter(|side| !side.is_empty());
    let size: f64 = sides.map(|side| side.parse::<u64>().map_or(f64::INFINITY, |side| side.max(1) as f64)).product();
    require(size < 1e18, "its header claims an impossible shape; write it again")
}

/// A header, and its file at the first value.
type NpyInput = (NpyHeader, BufReader<File>);

/// Reads some runs of a file's values, one after the other.
type Convert = fn(NpyInput, &mut dyn Iterator<Item = Range<usize>>, &mut [f64]) -> io::Result<()>;

/// A file that has been checked, and read up to its values.
struct Opened {
    file: BufReader<File>,
    header: NpyHeader,
    convert: Convert,
}

/// The one that varies fastest in the file first.
fn sides(header: &NpyHeader) -> Vec<usize> {
    let sides = header.shape().iter().map(|&side| side as usize);
    if header.order() == Order::C { sides.rev().collect() } else { sides.collect() }
}

fn open(path: &Path) -> io::Result<Opened> {
    let (mut file, mut start) = (BufReader::new(File::open(path)?), Vec::new());
    file.by_ref().take(LONGEST_HEADER as u64).read_to_end(&mut start)?;
    screen(&start)?;
    file.rewind()?;
    let header = NpyHeader::from_reader(&mut file)?;
    let unknown =
        || io::Error::other(format!("it holds {}; save f32, f64, integers or booleans", header.dtype().descr()));
    let DType::Plain(kind) = header.dtype() else { return Err(unknown()) };
    let convert: Convert = match (kind.type_char(), kind.size_field()) {
        (TypeChar::Float, 8) => |file, runs, out| fill(file, runs, out, |value: f64| value),
        (TypeChar::Float, 4) => |file, runs, out| fill(file, runs, out, |value: f32| value.into()),
        (TypeChar::Int, 8) => |file, runs, out| fill(file, runs, out, |value: i64| value as f64),
        (TypeChar::Int, 4) => |file, runs, out| fill(file, runs, out, |value: i32| value.into()),
        (TypeChar::Int, 2) => |file, runs, out| fill(file, runs, out, |value: i16| value.into()),
        (TypeChar::Int, 1) => |file, runs, out| fill(file, runs, out, |value: i8| value.into()),
        (TypeChar::Uint, 8) => |file, runs, out| fill(file, runs, out, |value: u64| value as f64),
        (TypeChar::Uint, 4) => |file, runs, out| fill(file, runs, out, |value: u32| value.into()),
        (TypeChar::Uint, 2) => |file, runs, out| fill(file, runs, out, |value: u16| value.into()),
        (TypeChar::Uint, 1) => |file, runs, out| fill(file, runs, out, |value: u8| value.into()),
        (TypeChar::Bool, 1) => fill_booleans,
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
    Ok(Opened { file, header, convert })
}

fn read(path: &Path, (shape, order): (&[usize], Order), windows: &[Window]) -> io::Result<Vec<f64>> {
    let Opened { file, header, convert } = open(path)?;
    require(sides(&header) == shape && header.order() == order, "it has changed since it was opened; open it again")?;
    let too_large = |_| io::Error::other(format!("an array of the shape {:?} does not fit in memory", header.shape()));
    let mut values = zeroed(windows.iter().map(Window::len).product()).map_err(too_large)?;
    convert((header, file), &mut runs(shape, windows), &mut values)?;
    Ok(values)
}

fn fill<V: Deserialize>(
    (header, file): NpyInput,
    runs: &mut dyn Iterator<Item = Range<usize>>,
    out: &mut [f64],
    widen: fn(V) -> f64,
) -> io::Result<()> {
    let (mut values, mut out) =
        (NpyFile::with_header(header, file).data::<V>().map_err(io::Error::other)?, out.iter_mut());
    for run in runs {
        values.seek_to(run.start as u64)?;
        values
            .by_ref()
            .take(run.len())
            .zip(&mut out)
            .try_for_each(|(value, out)| value.map(|value| *out = widen(value)))?;
    }
    Ok(())
}

/// npyz takes only 0 and 1. NumPy takes any other byte for true too, and Pillow writes 255.
fn fill_booleans(
    (_, mut file): NpyInput,
    runs: &mut dyn Iterator<Item = Range<usize>>,
    out: &mut [f64],
) -> io::Result<()> {
    let (start, mut out) = (file.stream_position()?, out.iter_mut());
    for run in runs {
        file.seek(SeekFrom::Start(start + run.start as u64))?;
        let mut bytes = vec![0; run.len()];
        file.read_exact(&mut bytes)?;
        bytes.into_iter().zip(&mut out).for_each(|(byte, out)| *out = (byte != 0).into());
    }
    Ok(())
}
