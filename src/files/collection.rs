//! The `.pvd` file that lists the frames of a series. It is whole after every change, and grows in place.

use super::vtk::escaped;
use super::{failure, replace};
use crate::GridError;
use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;

const HEAD: &str = "<?xml version=\"1.0\"?>\n<VTKFile type=\"Collection\" version=\"1.0\">\n<Collection>\n";
const FOOT: &str = "</Collection>\n</VTKFile>\n";
/// The element of a frame, and that of one which a restart has gone back behind. ParaView passes over the second.
const SHOWN: &str = "DataSet";
const SUPERSEDED: &str = "Superseded";

#[derive(Clone, Debug)]
struct Frame {
    t: f64,
    file: String,
    is_shown: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Collection {
    frames: Vec<Frame>,
    /// The bits of the times that are shown.
    times: HashSet<u64>,
    /// The length of the file, once it has been written.
    length: Option<u64>,
}

impl Frame {
    fn parse(element: roxmltree::Node<'_, '_>) -> Option<Self> {
        let is_shown = [SUPERSEDED, SHOWN].iter().position(|&name| element.has_tag_name(name))? == 1;
        let t = element.attribute("timestep")?.parse().ok().filter(|t: &f64| t.is_finite())?;
        let file = element.attribute("file").filter(|_| element.attribute("part").is_none_or(|part| part == "0"))?;
        Some(Self { t, file: file.into(), is_shown })
    }

    fn line(&self) -> String {
        let element = if self.is_shown { SHOWN } else { SUPERSEDED };
        format!("<{element} timestep=\"{:?}\" part=\"0\" file=\"{}\"/>\n", self.t, escaped(&self.file))
    }
}

/// Equal for both zeros.
fn key(t: f64) -> u64 {
    (t + 0.0).to_bits()
}

impl Collection {
    /// Whether the file at `path` lists any frame.
    pub fn has_frames(path: &Path) -> bool {
        path.is_file() && fs::read(path).is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains(SHOWN))
    }

    /// The list at `path`, if there is one, for a run that goes on from the time `t`. Its frames from there on are superseded.
    pub fn continued(path: &Path, t: f64) -> Result<Self, GridError> {
        let refuse =
            |cause: String| failure("read", path, format!("{cause}; mend it, or begin a series with another name"));
        let text = match fs::read_to_string(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            other => other.map_err(|error| refuse(error.to_string()))?,
        };
        let document =
            roxmltree::Document::parse(&text).map_err(|error| refuse(format!("it is no whole XML file: {error}")))?;
        let list = document.root_element().first_element_child().filter(|list| list.has_tag_name("Collection"));
        let elements =
            list.ok_or_else(|| refuse("it is no VTK collection".into()))?.children().filter(|own| own.is_element());
        let frames = elements.map(|element| {
            let line = || document.text_pos_at(element.range().start).row;
            Frame::parse(element)
                .ok_or_else(|| refuse(format!("line {} is no frame with a finite time, one part and a file", line())))
        });
        let mut own = Self { frames: frames.collect::<Result<_, _>>()?, ..Self::default() };
        let way = own.way();
        own.frames.iter_mut().for_each(|frame| frame.is_shown &= (t - frame.t) * way > 0.0);
        own.times = own.frames.iter().filter(|frame| frame.is_shown).map(|frame| key(frame.t)).collect();
        Ok(own)
    }

    /// The files that it names, superseded ones included.
    pub fn files(&self) -> impl Iterator<Item = &str> {
        self.frames.iter().map(|frame| &frame.file[..])
    }

    /// The direction of the time.
    fn way(&self) -> f64 {
        if let [first, second, ..] = &self.frames[..]
            && second.t < first.t
        {
            -1.0
        } else {
            1.0
        }
    }

    /// A reader shows one frame for each time, so a time that is taken moves on by a hair.
    fn free_time(&self, mut t: f64) -> f64 {
        let span = self.frames.first().map_or(0.0, |first| (t - first.t).abs());
        let hair = self.way() * (1e-9 * span).max(4.0 * f64::EPSILON * t.abs()).max(1e-300);
        while self.times.contains(&key(t)) {
            t += hair;
        }
        t
    }

    /// Fails if the file at `path` is no longer the one that this list has written.
    pub fn check(&self, path: &Path) -> Result<(), GridError> {
        let Some(length) = self.length else { return Ok(()) };
        match fs::metadata(path).map_err(|error| failure("write", path, error))?.len() == length {
            true => Ok(()),
            false => Err(failure("write", path, "another writer has changed it; give each run a name of its own")),
        }
    }

    /// Adds a frame to the list at `path`. After an error both are as they were.
    pub fn add(&mut self, path: &Path, t: f64, file: &str) -> Result<(), GridError> {
        let frame = Frame { t: self.free_time(t), file: file.into(), is_shown: true };
        let end = frame.line() + FOOT;
        self.length = Some(match self.length {
            Some(length) => append(path, length, &end).map_err(|error| failure("write", path, error))?,
            None => {
                let text = HEAD.to_owned() + &self.frames.iter().map(Frame::line).collect::<String>() + &end;
                replace(path, |file| file.write_all(text.as_bytes()))?;
                text.len() as u64
            }
        });
        self.times.insert(key(frame.t));
        self.frames.push(frame);
        Ok(())
    }
}

/// Puts a new `end` in place of the foot of a file of some `length`, and returns its new length.
fn append(path: &Path, length: u64, end: &str) -> io::Result<u64> {
    let mut file = File::options().write(true).open(path)?;
    file.seek(SeekFrom::Start(length))?;
    // Blanks after the foot are still XML, so a full disk shows before anything is overwritten.
    file.write_all(" ".repeat(end.len() - FOOT.len()).as_bytes()).inspect_err(|_| _ = file.set_len(length))?;
    file.seek(SeekFrom::Start(length - FOOT.len() as u64))?;
    file.write_all(end.as_bytes())?;
    file.sync_data()?;
    file.stream_position()
}
