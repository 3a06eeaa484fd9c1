//! Finds a tableau file and turns it into clean text.

use crate::arguments::Origin;
use crate::fault::Fault;
use std::io::Read;
use std::path::{Path, PathBuf};

const MAX_BYTES: usize = 64 * 1024;

pub const BUILTIN: [(&str, &str); 5] = [
    ("adi-dimsim2", include_str!("../tableaux/adi-dimsim2.toml")),
    ("adi-dimsim3", include_str!("../tableaux/adi-dimsim3.toml")),
    ("adi-dimsim4", include_str!("../tableaux/adi-dimsim4.toml")),
    ("douglas", include_str!("../tableaux/douglas.toml")),
    ("ark436", include_str!("../tableaux/ark436.toml")),
];

pub struct Source {
    /// The file as the user named it.
    pub label: String,
    /// A user's file, whose edits must trigger a rebuild.
    pub path: Option<PathBuf>,
    pub text: String,
}

impl Source {
    pub fn load(origin: &Origin) -> Result<Self, String> {
        match origin {
            Origin::Builtin(name) => Self::builtin(name),
            Origin::File(label) => {
                let manifest = std::env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default();
                Self::file(label, Path::new(&manifest).join(label))
            }
        }
    }

    fn builtin(name: &str) -> Result<Self, String> {
        let Some((_, text)) = BUILTIN.iter().find(|(known, _)| *known == name) else {
            let known = BUILTIN.map(|(known, _)| known).join(", ");
            return Err(format!("no method `{name}` is built in; choose from {known}"));
        };
        Ok(Self { label: format!("{name}.toml"), path: None, text: text.to_string() })
    }

    fn file(label: &str, path: PathBuf) -> Result<Self, String> {
        let mut bytes = Vec::new();
        std::fs::File::open(&path).and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)).map_err(
            |error| {
                let cause = error.kind();
                format!("{label}: cannot be read ({cause}); give a path relative to your Cargo.toml")
            },
        )?;
        let text = decode(&bytes).map_err(|message| format!("{label}: {message}"))?;
        Ok(Self { label: label.into(), path: Some(path), text })
    }

    pub fn describe(&self, fault: &Fault) -> String {
        let before = self.text.bytes().take(fault.offset);
        let line = 1 + before.filter(|&byte| byte == b'\n').count();
        format!("{}:{line}: {}", self.label, fault.message)
    }
}

/// Decodes a file, and undoes what editors and PDF viewers do to plain text.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    if bytes.len() > MAX_BYTES {
        return Err(format!("the file is past the limit of {} KiB", MAX_BYTES / 1024));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    let text =
        text.filter(|text| !text.contains('\0')).ok_or("the file's encoding is not recognised; save it as UTF-8")?;
    let plain = |c: char| match c {
        '\u{feff}' | '\u{200b}' => None,
        '\u{2212}' | '\u{2010}'..='\u{2013}' => Some('-'),
        '\u{a0}' | '\u{2009}' | '\u{202f}' => Some(' '),
        '\r' => Some('\n'),
        other => Some(other),
    };
    Ok(text.replace("\r\n", "\n").chars().filter_map(plain).collect())
}
