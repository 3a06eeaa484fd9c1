//! Divides the entries of a Jacobian among the partitions.

use super::ends::Ends;
use crate::lines::{Entry, LineAxis, LineMatrix, Rows, Shape};
use crate::vector::{AdiScalar, precompiled};

/// The Jacobian of `M⁻¹ f`, as rows of each partition's band.
pub(super) struct Apportioned {
    bands: Vec<(LineAxis, Vec<f64>)>,
    /// The entries that fit no partition, at their strongest, as the correlation of a mixed derivative.
    pub correlation: f64,
    pub has_leftovers: bool,
}

impl Apportioned {
    /// `inverse_mass` is zero in the algebraic rows. `rounding` is that of the entries.
    pub fn new(rows: &Rows, shape: &Shape, ends: &[Ends], inverse_mass: &dyn Fn(usize) -> f64, rounding: f64) -> Self {
        let (size, directions) = (rows.size(), ends.len());
        let axes = shape.directions().chain(shape.species());
        let mut bands: Vec<_> = axes.map(|axis| (*axis, vec![0.0; size * axis.band.width()])).collect();
        let (mut diagonal, mut row_sums) = (vec![0.0; size], vec![vec![0.0; size]; directions]);
        let mut column_sums = row_sums.clone();
        let (mut correlation, mut has_leftovers) = (0.0_f64, false);
        let mut strengths = vec![0.0; directions];
        for row in (0..size).filter(|&row| inverse_mass(row) != 0.0) {
            let (mut leftover, mut net_leftover, inverse) = (0.0, 0.0, inverse_mass(row));
            strengths.fill(0.0);
            for entry in rows.row(row).filter(|entry| inverse_mass(entry.column) != 0.0) {
                let Entry { column, value, .. } = Entry { value: entry.value * inverse, ..entry };
                match shape.place(&entry) {
                    _ if column == row => diagonal[row] = value,
                    Some((partition, slot)) => {
                        let (axis, band) = &mut bands[partition];
                        band[row * axis.band.width() + slot] += value;
                        if partition < directions {
                            row_sums[partition][row] += value;
                            column_sums[partition][column] += value;
                            strengths[partition] += value.abs();
                        }
                    }
                    None => (leftover, net_leftover) = (leftover + value.abs(), net_leftover + value),
                }
            }
            if leftover != 0.0 {
                // The entries of a mixed derivative cancel. Ones that do not are cut links, and worse.
                strengths.sort_by(|a, b| b.total_cmp(a));
                correlation =
                    correlation.max(leftover.max(2.0 * net_leftover.abs()) / (strengths[0] * strengths[1]).sqrt());
                has_leftovers = true;
            }
        }

        // Each direction takes the diagonal that zeroes its rows or, for a conserved flux, its
        // columns: whichever leaves less over.
        let [by_rows, by_columns] = [&row_sums, &column_sums].map(|sums| Remainder::new(&diagonal, sums, ends));
        let (sums, remainder) =
            if by_columns.size() < 0.5 * by_rows.size() { (&column_sums, by_columns) } else { (&row_sums, by_rows) };
        let mut add_to_centre = |partition: usize, row: usize, value: f64| {
            let (axis, band) = &mut bands[partition];
            band[row * axis.band.width() + axis.band.half] += value;
        };
        for row in 0..size {
            (0..directions)
                .for_each(|partition| add_to_centre(partition, row, row_sums[partition][row] - sums[partition][row]));
            // Below rounding it is noise, which would keep equal lines from sharing their factors.
            if remainder.inner[row].abs() > 8.0 * rounding * diagonal[row].abs() {
                add_to_centre(shape.axes.len() - 1, row, remainder.inner[row]);
            }
        }
        remainder.at_ends.into_iter().for_each(|(partition, row, value)| add_to_centre(partition, row, value));
        Self { bands, correlation, has_leftovers }
    }

    pub fn fill<T: AdiScalar>(&self, partition: usize, matrix: &mut LineMatrix<T>) {
        let parts = self;
        precompiled!(|parts: &Apportioned, partition: usize, matrix: &mut LineMatrix<T>| {
            let (LineAxis { layout, band, .. }, rows) = &parts.bands[partition];
            matrix.fill(|line, out| {
                let stored = rows.chunks_exact(band.width()).skip(layout.start(line)).step_by(layout.stride);
                for (out, row) in out.chunks_exact_mut(band.width()).zip(stored) {
                    out.iter_mut().zip(row).for_each(|(out, &value)| *out = T::of(value));
                }
                true
            });
        });
    }

    /// The strength in a row of the terms that act on smooth modes as well.
    pub fn pointwise_rate(&self, row: usize) -> f64 {
        let rate = |(axis, rows): &(LineAxis, Vec<f64>)| {
            let entries = &rows[row * axis.band.width()..][..axis.band.width()];
            if axis.is_species { entries.iter().map(|entry| entry.abs()).sum() } else { entries[axis.band.half].abs() }
        };
        self.bands.iter().map(rate).sum()
    }
}

/// The diagonal, less what balances the directions' stencils.
struct Remainder {
    inner: Vec<f64>,
    at_ends: Vec<(usize, usize, f64)>,
}

impl Remainder {
    fn new(diagonal: &[f64], sums: &[Vec<f64>], ends: &[Ends]) -> Self {
        let mut inner: Vec<f64> =
            (0..diagonal.len()).map(|row| diagonal[row] + sums.iter().map(|sums| sums[row]).sum::<f64>()).collect();
        let mut at_ends = Vec::new();
        for (partition, ends) in ends.iter().enumerate() {
            ends.take_diagonal(&mut inner, |row, value| at_ends.push((partition, row, value)));
        }
        Self { inner, at_ends }
    }

    fn size(&self) -> f64 {
        self.inner.iter().map(|value| value.abs()).sum()
    }
}
