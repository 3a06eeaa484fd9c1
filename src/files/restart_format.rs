//! The bytes of a restart file, which `docs/restart.md` describes: a header, six lists of numbers, and a checksum.

use crc32fast::Hasher;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::path::Path;

const MAGIC: &[u8; 12] = b"DIFFSOL-ADI\n";
const VERSION: u32 = 1;
pub(super) const LISTS: usize = 6;
/// The magic, the version and the lengths of the lists. Their own checksum follows.
const HEADER: usize = MAGIC.len() + 4 + 8 * LISTS;
const CHECKSUM: usize = 4;

const COPY_AGAIN: &str = "copy it again, or use an earlier one";

fn refusal(cause: impl Into<String>) -> io::Error {
    io::Error::other(cause.into())
}

pub(super) struct Writer<'w> {
    file: &'w mut dyn Write,
    hasher: Hasher,
}

impl<'w> Writer<'w> {
    pub fn new(file: &'w mut dyn Write, lengths: [usize; LISTS]) -> io::Result<Self> {
        let lengths = lengths.map(|length| (length as u64).to_le_bytes());
        let header = [MAGIC, &VERSION.to_le_bytes()[..], lengths.as_flattened()].concat();
        file.write_all(&header)?;
        file.write_all(&crc32fast::hash(&header).to_le_bytes())?;
        Ok(Self { file, hasher: Hasher::new() })
    }

    pub fn write(&mut self, numbers: &[f64]) -> io::Result<()> {
        let bytes: Vec<u8> = numbers.iter().flat_map(|number| number.to_le_bytes()).collect();
        self.hasher.update(&bytes);
        self.file.write_all(&bytes)
    }

    pub fn finish(self) -> io::Result<()> {
        self.file.write_all(&self.hasher.finalize().to_le_bytes())
    }
}

/// Nothing that it has read counts until [`Self::finish`] has passed.
pub(super) struct Reader {
    file: BufReader<File>,
    hasher: Hasher,
    pub lengths: [usize; LISTS],
}

impl Reader {
    pub fn open(path: &Path) -> io::Result<Self> {
        let metadata = fs::metadata(path)?;
        if !metadata.is_file() {
            return Err(refusal("it is no regular file"));
        }
        let (mut file, mut start, size) = (BufReader::new(File::open(path)?), Vec::new(), metadata.len());
        file.by_ref().take((HEADER + CHECKSUM) as u64).read_to_end(&mut start)?;
        if !start.iter().zip(MAGIC).all(|(found, own)| found == own) {
            return Err(refusal(
                "it is no restart file, or its first bytes are damaged; give one that `save` has written",
            ));
        }
        let Some((header, checksum)) = start.split_at_checked(HEADER).filter(|parts| parts.1.len() == CHECKSUM) else {
            return Err(refusal(format!("it is cut short, at {size} bytes; {COPY_AGAIN}")));
        };
        if checksum != crc32fast::hash(header).to_le_bytes() {
            return Err(refusal(format!("it is damaged, since its header does not match its checksum; {COPY_AGAIN}")));
        }
        let (version, lengths) = header[MAGIC.len()..].split_at(4);
        let version = u32::from_le_bytes(version.as_chunks().0[0]);
        if version != VERSION {
            return Err(refusal(format!(
                "it has format {version}, and this release reads format {VERSION}; use a newer one"
            )));
        }
        let lengths: [u64; LISTS] = std::array::from_fn(|list| u64::from_le_bytes(lengths.as_chunks().0[list]));
        let expected =
            lengths.iter().map(|&length| 8 * u128::from(length)).sum::<u128>() + (HEADER + 2 * CHECKSUM) as u128;
        if u128::from(size) != expected {
            let fault = if u128::from(size) < expected { "cut short" } else { "damaged" };
            return Err(refusal(format!("it is {fault}, with {size} bytes in place of {expected}; {COPY_AGAIN}")));
        }
        Ok(Self { file, hasher: Hasher::new(), lengths: lengths.map(|length| length as usize) })
    }

    pub fn read(&mut self, count: usize) -> io::Result<Vec<f64>> {
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(8 * count)?;
        bytes.resize(8 * count, 0);
        self.file.read_exact(&mut bytes)?;
        self.hasher.update(&bytes);
        Ok(bytes.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)).collect())
    }

    /// Comes after the last number. Returns the checksum.
    pub fn finish(mut self) -> io::Result<u32> {
        let (mut stored, checksum) = ([0; CHECKSUM], self.hasher.finalize());
        self.file.read_exact(&mut stored)?;
        if stored != checksum.to_le_bytes() {
            return Err(refusal(format!("it is damaged, since its numbers do not match their checksum; {COPY_AGAIN}")));
        }
        Ok(checksum)
    }
}
