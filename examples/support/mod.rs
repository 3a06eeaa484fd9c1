//! What the examples, the benchmarks and the tests share. Each uses only a part.
#![allow(dead_code)]

pub mod cells;
pub mod chart;
pub mod convergence;
pub mod derivatives;
pub mod hard;
pub mod image;
pub mod inclusion;
pub mod jobs;
pub mod known;
pub mod methods;
pub mod objective;
pub mod package;
pub mod paper;
pub mod picture;
pub mod random;
pub mod roof;
pub mod traffic;
pub mod unsplit;

use indicatif::{ProgressBar, ProgressStyle};
use std::process::ExitCode;

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// Ends a program, with an error as its message rather than its debug form.
pub fn exit(outcome: Outcome) -> ExitCode {
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// A bar that shows only on a terminal, and goes away when dropped.
pub fn progress(length: usize, label: impl Into<String>) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len} {elapsed}").expect("the template is valid");
    ProgressBar::new(length as u64).with_style(style).with_message(label.into())
}

/// Creates the folder for a program's files.
pub fn make_folder(path: &std::path::Path) -> Outcome {
    std::fs::create_dir_all(path)
        .map_err(|error| format!("cannot create {}: {error}; choose another --out", path.display()).into())
}

/// A parser for a flag that counts something.
pub fn at_least_one() -> clap::builder::RangedU64ValueParser<usize> {
    clap::builder::RangedU64ValueParser::new().range(1..=u32::MAX.into())
}
