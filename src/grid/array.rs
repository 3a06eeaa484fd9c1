//! Values on the nodes or cells of a grid.

use super::GridError;
use std::sync::Arc;

/// An array of `f64` whose first index runs along axis 0, the second along axis 1, and so on.
///
/// [`Field::at_nodes`](crate::Field::at_nodes) and [`Field::at_cells`](crate::Field::at_cells) take one in, and
/// [`GridEquations::values`](crate::GridEquations::values) gives one out. Clones share their values.
///
/// ```
/// # use diffsol_adi::GridArray;
/// let array = GridArray::new(&[3, 2], vec![0.0, 1.0, 2.0, 10.0, 11.0, 12.0])?;
/// assert_eq!(array.get(&[2, 1]), Some(12.0));
/// assert_eq!(array.transposed().get(&[0, 2]), Some(2.0));
/// # Ok::<(), diffsol_adi::GridError>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct GridArray {
    shape: Vec<usize>,
    values: Arc<Vec<f64>>,
}

impl GridArray {
    /// From values with the first index varying fastest, as in the state.
    ///
    /// # Errors
    /// If their number is not the product of the `shape`.
    pub fn new(shape: &[usize], values: Vec<f64>) -> Result<Self, GridError> {
        let size = shape.iter().try_fold(1_usize, |size, &side| size.checked_mul(side));
        if size != Some(values.len()) {
            let (found, expected) = (vec![values.len()], vec![size.unwrap_or(usize::MAX)]);
            return Err(GridError::WrongShape { name: "values", found, expected, place: "element of the given shape" });
        }
        Ok(Self { shape: shape.to_vec(), values: Arc::new(values) })
    }

    /// The entries along each axis.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// All entries, with the first index varying fastest.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// One entry, or `None` if the index is not in the array.
    pub fn get(&self, index: &[usize]) -> Option<f64> {
        let sides = || index.iter().zip(&self.shape);
        let fits = index.len() == self.shape.len() && sides().all(|(at, side)| at < side);
        fits.then(|| self.values[sides().rev().fold(0, |flat, (at, side)| flat * side + at)])
    }

    /// With the axes in reverse order. That turns an image, indexed `[y, x]`, into `[x, y]`.
    #[must_use]
    pub fn transposed(&self) -> Self {
        let source = |mut flat: usize| {
            let (mut source, mut stride) = (0, self.values.len());
            for &side in self.shape.iter().rev() {
                stride /= side;
                (source, flat) = (source + flat % side * stride, flat / side);
            }
            self.values[source]
        };
        let values = (0..self.values.len()).map(source).collect();
        Self { shape: self.shape.iter().rev().copied().collect(), values: Arc::new(values) }
    }

    /// Fails at the first entry that is not `valid(flat index, value)`.
    pub(super) fn check(
        &self,
        (name, requirement): (&'static str, &'static str),
        valid: impl Fn(usize, f64) -> bool,
    ) -> Result<(), GridError> {
        let Some((mut flat, &value)) = self.values.iter().enumerate().find(|&(flat, &value)| !valid(flat, value))
        else {
            return Ok(());
        };
        let mut index = Vec::new();
        for side in &self.shape {
            index.push(flat % side);
            flat /= side;
        }
        Err(GridError::InvalidEntry { name, index, value, requirement })
    }
}
