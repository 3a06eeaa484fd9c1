//! Values on the nodes or cells of a grid.

use super::window::Window;
use crate::grid::error::GridError;
use crate::ranks::Ranks;
use crate::vector::prefer_huge_pages;
use std::ops::Range;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

/// An array of `f64` whose first index runs along axis 0, the second along axis 1, and so on.
///
/// [`Field::at_nodes`](crate::Field::at_nodes) and [`Field::at_cells`](crate::Field::at_cells) take one in, and
/// [`GridEquations::values`](crate::GridEquations::values) gives one out. Clones share their values.
///
/// An array may hold only a part of its entries: those of one rank if it comes from a distributed problem, and none if
/// it comes from `open_npy`. Its shape and its indices are still those of the whole.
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
    /// The entries that it holds.
    windows: Vec<Window>,
    values: Arc<Vec<f64>>,
    rest: Rest,
}

/// Gives the entries in some windows.
type Reader = dyn Fn(&[Window]) -> Result<Vec<f64>, GridError> + Send + Sync + RefUnwindSafe;

/// Where the other entries are.
#[derive(Clone)]
#[cfg_attr(not(feature = "npy"), allow(dead_code))]
enum Rest {
    With(Ranks),
    Stored(Arc<Reader>),
}

impl std::fmt::Debug for Rest {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::With(ranks) => ranks.fmt(f),
            Self::Stored(_) => f.write_str("in a file"),
        }
    }
}

impl PartialEq for Rest {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Stored(own), Self::Stored(other)) => Arc::ptr_eq(own, other),
            pair => matches!(pair, (Self::With(_), Self::With(_))),
        }
    }
}

fn whole(shape: &[usize]) -> Vec<Window> {
    shape.iter().map(|&side| (0..side).into()).collect()
}

/// The entries in some windows of an array, as ranges of its flat indices.
pub(crate) fn runs<'w>(shape: &'w [usize], windows: &'w [Window]) -> impl Iterator<Item = Range<usize>> + 'w {
    // Whole axes at the start are one with the next.
    let inner = shape.iter().zip(windows).take_while(|&(&side, window)| window.len() == side).count();
    let (unit, along): (usize, _) =
        (shape[..inner].iter().product(), windows.get(inner).cloned().unwrap_or((0..1).into()));
    let outer = move || shape.iter().zip(windows).skip(inner + 1);
    (0..outer().map(|(_, window)| window.len()).product()).flat_map(move |mut row: usize| {
        let (mut first, mut stride) = (0, unit * shape.get(inner).unwrap_or(&1));
        for (side, window) in outer() {
            (first, stride, row) =
                (first + stride * window.place(row % window.len()), stride * side, row / window.len());
        }
        along.ranges().map(move |range| first + unit * range.start..first + unit * range.end)
    })
}

/// The values of an array with these `sides`, with its axes in reverse order.
fn reversed(values: &[f64], sides: &[usize]) -> Vec<f64> {
    // Squares of the first and the last axis go through a buffer, so that both arrays are passed in whole cache lines.
    const WORKSPACE: usize = 32;
    let (&[first, ref middle @ .., last], false) = (sides, values.is_empty()) else { return values.to_vec() };
    let (count, mut out, mut workspace) =
        (values.len() / (first * last), vec![0.0; values.len()], [[0.0; WORKSPACE]; WORKSPACE]);
    prefer_huge_pages(&mut out);
    for from in 0..count {
        let (to, _) = middle.iter().fold((0, from), |(to, rest), side| (to * side + rest % side, rest / side));
        for (i, k) in (0..first).step_by(WORKSPACE).flat_map(|i| (0..last).step_by(WORKSPACE).map(move |k| (i, k))) {
            let (width, height) = (WORKSPACE.min(first - i), WORKSPACE.min(last - k));
            for (row, own) in workspace[..height].iter_mut().enumerate() {
                own[..width].copy_from_slice(&values[i + first * (from + count * (k + row))..][..width]);
            }
            for column in 0..width {
                let out = &mut out[k + last * (to + count * (i + column))..][..height];
                out.iter_mut().zip(&workspace).for_each(|(out, row)| *out = row[column]);
            }
        }
    }
    out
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
        Ok(Self::among(Ranks::ALONE, shape, whole(shape), values))
    }

    /// This rank's part.
    pub(crate) fn among(ranks: Ranks, shape: &[usize], windows: Vec<Window>, values: Vec<f64>) -> Self {
        Self { shape: shape.to_vec(), windows, values: Arc::new(values), rest: Rest::With(ranks) }
    }

    /// One that holds nothing, and reads what is asked for.
    pub(crate) fn stored(shape: Vec<usize>, reader: Arc<Reader>) -> Self {
        Self { windows: vec![(0..0).into(); shape.len()], shape, values: Arc::default(), rest: Rest::Stored(reader) }
    }

    pub(crate) fn windows(&self) -> &[Window] {
        &self.windows
    }

    /// The ranks that hold the other entries, if there are any.
    #[cfg(feature = "npy")]
    pub(crate) fn ranks(&self) -> Option<&Ranks> {
        if let Rest::With(ranks) = &self.rest
            && !ranks.is_alone()
        {
            Some(ranks)
        } else {
            None
        }
    }

    /// With all entries, unless other ranks have some.
    pub(crate) fn loaded(&self) -> Result<Self, GridError> {
        self.part(whole(&self.shape))
    }

    /// One that holds the entries in some windows, and no others.
    pub(crate) fn part(&self, windows: Vec<Window>) -> Result<Self, GridError> {
        let values = match &self.rest {
            Rest::Stored(read) => read(&windows)?,
            Rest::With(_) if windows == self.windows => return Ok(self.clone()),
            Rest::With(ranks) => {
                let requirement = "holds one rank's entries alone; pass it through `write_npy` and `open_npy`";
                GridError::require(ranks.is_alone(), "an array from a distributed problem", requirement)?;
                runs(&self.shape, &windows).flat_map(|run| &self.values[run]).copied().collect()
            }
        };
        Ok(Self::among(Ranks::ALONE, &self.shape, windows, values))
    }

    /// With others in place of the entries that it holds.
    pub(crate) fn with_values(self, values: Vec<f64>) -> Self {
        Self { values: Arc::new(values), ..self }
    }

    /// The entries along each axis.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// All entries that it holds, with the first index varying fastest.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// One entry, or `None` if the array does not hold it.
    pub fn get(&self, index: &[usize]) -> Option<f64> {
        let mut places = index.iter().zip(&self.windows).rev();
        let flat = places.try_fold(0, |flat, (&at, window)| Some(flat * window.len() + window.slot(at)?))?;
        self.values.get(flat).copied().filter(|_| index.len() == self.shape.len())
    }

    /// With the axes in reverse order. That turns an image, indexed `[y, x]`, into `[x, y]`.
    #[must_use]
    pub fn transposed(&self) -> Self {
        let shape = self.shape.iter().rev().copied().collect();
        if let Rest::Stored(_) = self.rest {
            let own = self.clone();
            let read = move |windows: &[Window]| {
                let part = own.part(windows.iter().rev().cloned().collect())?;
                Ok(Arc::unwrap_or_clone(part.transposed().values))
            };
            return Self::stored(shape, Arc::new(read));
        }
        let values = reversed(&self.values, &self.windows.iter().map(Window::len).collect::<Vec<_>>());
        Self {
            shape,
            windows: self.windows.iter().rev().cloned().collect(),
            values: Arc::new(values),
            rest: self.rest.clone(),
        }
    }

    /// Fails at the first entry that is not `valid(flat index, value)`.
    pub(crate) fn check(
        &self,
        (name, requirement): (&'static str, &'static str),
        valid: impl Fn(usize, f64) -> bool,
    ) -> Result<(), GridError> {
        let Some((mut flat, &value)) = self.values.iter().enumerate().find(|&(flat, &value)| !valid(flat, value))
        else {
            return Ok(());
        };
        let mut index = Vec::new();
        for window in &self.windows {
            index.push(window.place(flat % window.len()));
            flat /= window.len();
        }
        Err(GridError::InvalidEntry { name, index, value, requirement })
    }
}
