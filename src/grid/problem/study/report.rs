//! The result of a grid study, and its table.

use crate::grid::mesh::GridArray;
use std::fmt;

/// What [`converge`](crate::GridBuilder::converge) has found, with one entry for each output.
///
/// Print it for a table in Markdown, which has every grid and says if an output is not converging.
#[derive(Clone, Debug)]
#[must_use]
pub struct Study {
    pub(super) rows: Vec<Row>,
    pub(super) values: Vec<f64>,
    pub(super) errors: Vec<f64>,
    pub(super) orders: Vec<f64>,
    /// For each output that has not met the tolerance, why not.
    pub(super) faults: Vec<Option<String>>,
    pub(super) field: Option<GridArray>,
    pub(super) has_staircase: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Row {
    pub cells: Vec<usize>,
    pub values: Vec<f64>,
}

impl Study {
    /// The values that the outputs tend to. One that has no clear trend is that of the finest grid.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// Estimates of how far those are from the exact solution's, in their own units. One is infinite if its output diverges,
    /// or if there were too few grids to tell.
    pub fn errors(&self) -> &[f64] {
        &self.errors
    }

    /// The orders of convergence that the finest grids show. One is NaN if its output oscillates, or does not change.
    pub fn orders(&self) -> &[f64] {
        &self.orders
    }

    /// Whether every output is within the tolerance.
    pub fn is_converged(&self) -> bool {
        self.faults.iter().all(Option::is_none)
    }

    /// For each grid, from the stated one on: its cells along each axis, and its outputs.
    pub fn grids(&self) -> impl ExactSizeIterator<Item = (&[usize], &[f64])> {
        self.rows.iter().map(|row| (&row.cells[..], &row.values[..]))
    }

    /// The extrapolated field of [`converge_field`](crate::GridBuilder::converge_field), at the nodes of the stated grid,
    /// or as means over its voxels. It is NaN where any grid has no value.
    pub fn field(&self) -> Option<&GridArray> {
        self.field.as_ref()
    }

    fn complaints(&self) -> impl Iterator<Item = String> {
        let complaint = |(output, fault): (usize, &Option<String>)| {
            Some(format!("Output {output} is not converging: {}.", fault.as_ref()?))
        };
        self.faults.iter().enumerate().filter_map(complaint)
    }

    pub(super) fn warn(&self) {
        self.complaints().for_each(|complaint| log::warn!("grid study: {complaint}"));
    }
}

/// With so many significant digits.
fn number(value: f64, digits: usize) -> String {
    match value.abs().log10().floor() {
        power if (-2.0..6.0).contains(&power) => format!("{value:.*}", (digits as f64 - 1.0 - power).max(0.0) as usize),
        _ => format!("{value:.*e}", digits - 1),
    }
}

impl fmt::Display for Study {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Two more than are certain.
        let digits =
            |output: usize| ((self.values[output].abs() / self.errors[output]).log10() as usize).clamp(3, 13) + 3;
        let line = |label: &str, cell: &dyn Fn(usize) -> String| -> Vec<String> {
            [label.to_owned()].into_iter().chain((0..self.values.len()).map(cell)).collect()
        };
        let known = |value: f64, text: String| if value.is_finite() { text } else { "unknown".to_owned() };
        let heading = |output: usize| if self.field.is_some() { "RMS".to_owned() } else { format!("output {output}") };
        let mut lines = vec![line("cells", &heading)];
        for Row { cells, values } in &self.rows {
            let label = cells.iter().map(usize::to_string).collect::<Vec<_>>().join(" × ");
            lines.push(line(&label, &|output| number(values[output], digits(output))));
        }
        lines.push(line("extrapolated", &|output| number(self.values[output], digits(output))));
        lines.push(line("estimated error", &|output| {
            known(self.errors[output], format!("{:.1e}", self.errors[output]))
        }));
        lines.push(line("observed order", &|output| known(self.orders[output], format!("{:.2}", self.orders[output]))));

        let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
        let widths: Vec<usize> = (0..=self.values.len()).map(width).collect();
        lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
        for line in &lines {
            line.iter().zip(&widths).try_for_each(|(cell, &width)| write!(f, "| {cell:>width$} "))?;
            writeln!(f, "|")?;
        }
        if self.has_staircase {
            writeln!(f, "\nAn edge does not follow the grid lines, so the finest grid's values are not extrapolated.")?;
        }
        self.complaints().try_for_each(|complaint| writeln!(f, "\n{complaint}"))
    }
}
