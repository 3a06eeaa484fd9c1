//! The user's functions of the values at a node, called for a run of nodes at a time.

use super::field::Moment;
use crate::grid::Point;
use crate::grid::mesh::Mesh;
use crate::vector::{AdiScalar, contiguous, vectorised};
use faer::{MatMut, MatRef};
use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;

/// The values that a run holds, unless one node has more.
pub(crate) const RUN_VALUES: usize = 256;

/// Room for the values of a run, and at least for one node's Jacobian. It is on the stack unless the species are many.
pub(crate) struct Buffer {
    small: [f64; RUN_VALUES],
    large: Vec<f64>,
}

impl Buffer {
    #[inline]
    pub fn new(species: usize) -> Self {
        let entries = species * species;
        Self { small: [0.0; _], large: vec![0.0; if entries > RUN_VALUES { entries } else { 0 }] }
    }

    #[inline]
    pub fn several<const COUNT: usize>(species: usize) -> [Self; COUNT] {
        std::array::from_fn(|_| Self::new(species))
    }
}

impl Deref for Buffer {
    type Target = [f64];

    #[inline]
    fn deref(&self) -> &[f64] {
        if self.large.is_empty() { &self.small } else { &self.large }
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [f64] {
        if self.large.is_empty() { &mut self.small } else { &mut self.large }
    }
}

/// `|run, u, out|`, with `out` zero on entry.
pub(crate) type RunFunction = Arc<dyn Fn(NodeRun<'_>, &[f64], &mut [f64]) + Send + Sync>;

/// With `function` inlined in the loop, what is constant along a run is computed once.
pub(crate) fn over_runs<const D: usize>(
    function: impl Fn(&[f64], [f64; D], f64, &[f64], &mut [f64]) + Send + Sync + 'static,
) -> RunFunction {
    Arc::new(move |run, u, out| {
        let (mut point, Moment { t, p }, mut at) = ([0.0; D], run.moment, 0);
        let (species, entries) = (u.len() / run.nodes(), out.len() / run.nodes());
        let (mut u, mut out) = (u, out);
        point.copy_from_slice(&run.through[..D]);
        // This is compiled in the user's crate, where iterators would slow a debug build several times.
        while at < run.coordinates.len() {
            let (values, results);
            ((values, u), (results, out)) = (u.split_at(species), out.split_at_mut(entries));
            point[0] = run.coordinates[at];
            function(values, point, t, p, results);
            at += 1;
        }
    })
}

/// The most species for which a reaction is compiled as a loop over their own vectors.
pub(crate) const MOST_UNROLLED: usize = 4;

/// `|run, u, out|` with a slice for each species. It overwrites `out`.
pub(crate) type SpeciesFunction = Arc<dyn Fn(NodeRun<'_>, &[&[f64]], &mut [&mut [f64]]) + Send + Sync>;

/// With the number of species a constant, the compiler can vectorise `function` over the nodes.
fn over_species<const D: usize, F>(function: Arc<F>) -> SpeciesFunction
where
    F: Fn(&[f64], [f64; D], f64, &[f64], &mut [f64]) + Send + Sync + 'static,
{
    #[inline(always)]
    fn unrolled<const D: usize, const SPECIES: usize>(
        function: &impl Fn(&[f64], [f64; D], f64, &[f64], &mut [f64]),
        run: NodeRun<'_>,
        u: &[&[f64]],
        out: &mut [&mut [f64]],
    ) {
        let (mut point, Moment { t, p }, nodes, mut at) = ([0.0; D], run.moment, run.coordinates.len(), 0);
        point.copy_from_slice(&run.through[..D]);
        let mut each = out.iter_mut();
        let u: [&[f64]; SPECIES] = std::array::from_fn(|species| &u[species][..nodes]);
        let out: [&mut [f64]; SPECIES] =
            std::array::from_fn(|_| &mut each.next().expect("each species has one")[..nodes]);
        while at < nodes {
            let (mut values, mut rates, mut species) = ([0.0; SPECIES], [0.0; SPECIES], 0);
            while species < SPECIES {
                (values[species], species) = (u[species][at], species + 1);
            }
            point[0] = run.coordinates[at];
            function(&values, point, t, p, &mut rates);
            while species > 0 {
                species -= 1;
                out[species][at] = rates[species];
            }
            at += 1;
        }
    }
    Arc::new(move |run, u, out| {
        vectorised(
            #[inline(always)]
            |_| match u.len() {
                1 => unrolled::<D, 1>(&*function, run, u, out),
                2 => unrolled::<D, 2>(&*function, run, u, out),
                3 => unrolled::<D, 3>(&*function, run, u, out),
                _ => unrolled::<D, MOST_UNROLLED>(&*function, run, u, out),
            },
        )
    })
}

/// One or more neighbours along axis 0. Their values are kept node by node, with a node's species side by side.
#[derive(Clone, Copy)]
pub(crate) struct NodeRun<'a> {
    through: Point,
    coordinates: &'a [f64],
    moment: Moment<'a>,
}

impl<'a> NodeRun<'a> {
    pub fn at(point: &'a Point, moment: Moment<'a>) -> Self {
        Self { through: *point, coordinates: &point[..1], moment }
    }

    /// Cuts a range of one species' unknowns into runs, and calls `visit(first unknown, run)`.
    /// A [`Buffer`] must hold `entries` values at each node of a run.
    pub fn for_each(
        mesh: &Mesh,
        moment: Moment<'_>,
        (range, entries): (Range<usize>, usize),
        mut visit: impl FnMut(usize, NodeRun<'_>),
    ) {
        let longest = (RUN_VALUES / entries).max(1);
        mesh.for_each_row(range.start, range.len(), |_, node, row| {
            let runs = mesh.axes[0].nodes[node[0]..][..row.len()].chunks(longest);
            for (coordinates, first) in runs.zip(row.step_by(longest)) {
                visit(range.start + first, NodeRun { through: mesh.point(&node), coordinates, moment });
            }
        });
    }

    pub fn nodes(&self) -> usize {
        self.coordinates.len()
    }

    pub fn part(self, nodes: Range<usize>) -> Self {
        Self { coordinates: &self.coordinates[nodes], ..self }
    }

    /// Reads the run's values from a column for each species, in which it begins at the row `first`.
    pub fn gather<'b, T: AdiScalar>(
        &self,
        columns: MatRef<'_, T>,
        first: usize,
        buffer: &'b mut Buffer,
    ) -> &'b mut [f64] {
        let values = &mut buffer[..self.nodes() * columns.ncols()];
        for (species, column) in columns.col_iter().enumerate() {
            let column = &column.try_as_col_major().expect("columns have unit stride").as_slice()[first..];
            let nodes = values.chunks_exact_mut(columns.ncols());
            nodes.zip(column).for_each(|(node, value)| node[species] = value.as_f64());
        }
        values
    }
}

/// The reverse of [`NodeRun::gather`], by `store(element, value)`.
pub(crate) fn scatter<T>(values: &[f64], columns: MatMut<'_, T>, first: usize, store: impl Fn(&mut T, f64)) {
    let count = columns.ncols();
    for (species, column) in columns.col_iter_mut().enumerate() {
        let elements = contiguous(column)[first..].iter_mut();
        elements.zip(values.chunks_exact(count)).for_each(|(element, node)| store(element, node[species]));
    }
}

/// A reaction as the user states it.
#[derive(Clone)]
pub(crate) struct Reaction {
    pub rates: RunFunction,
    /// The same, for a few species in double precision.
    pub rates_by_species: SpeciesFunction,
    /// By rows.
    pub jacobian: Option<RunFunction>,
    pub is_implicit: bool,
    /// The absolute tolerance of each species.
    pub atols: Vec<f64>,
}

impl Reaction {
    pub fn new<const D: usize>(
        rates: impl Fn(&[f64], [f64; D], f64, &[f64], &mut [f64]) + Send + Sync + 'static,
        jacobian: Option<RunFunction>,
    ) -> Self {
        let rates = Arc::new(rates);
        let rates_by_species = over_species(rates.clone());
        Self {
            rates: over_runs(move |u, x, t, p, out| rates(u, x, t, p, out)),
            rates_by_species,
            is_implicit: jacobian.is_some(),
            jacobian,
            atols: Vec::new(),
        }
    }

    pub fn rates_at(&self, point: &Point, moment: Moment<'_>, u: &[f64]) -> Vec<f64> {
        let mut rates = vec![0.0; u.len()];
        (self.rates)(NodeRun::at(point, moment), u, &mut rates);
        rates
    }
}
