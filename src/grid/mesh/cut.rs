//! What a region leaves of a box: a share of its volume, and of each of its sides.
//!
//! The surface is found on the box's edges, and is flat between them. That is of second order where it is smooth.

use crate::grid::{MAX_DIMENSIONS, Point};

/// The box is searched this far inside its sides, so that a surface on one of them is seen alike with `<` and `<=`.
const INSET: f64 = 1e-7;
const BISECTIONS: usize = 30;

#[derive(Clone, Copy)]
pub(crate) struct Cut {
    pub fill: f64,
    /// For each axis, the open share of the side at the box's first vertex, and of the opposite one.
    pub open: [[f64; 2]; MAX_DIMENSIONS],
    /// A point amid the part that is left, and one amid its surface.
    pub inner: Point,
    pub on_surface: Point,
    /// Whether the region holds the first vertex, and the opposite one.
    pub holds: [bool; 2],
}

/// The share of the way from inside a region to outside it, or the reverse, at which `is_inside` changes.
pub(super) fn bisect(starts_inside: bool, is_inside: impl Fn(f64) -> bool) -> f64 {
    let mut ends = [0.0, 1.0];
    for _ in 0..BISECTIONS {
        let middle = 0.5 * (ends[0] + ends[1]);
        ends[usize::from(is_inside(middle) != starts_inside)] = middle;
    }
    0.5 * (ends[0] + ends[1])
}

/// Whether a region holds all or none of the vertices, the middles of the edges and sides, and the centre of a box.
pub(super) fn is_clear_of_surface(
    region: &dyn Fn(&Point) -> bool,
    [low, high]: [Point; 2],
    dimensions: usize,
) -> Option<bool> {
    let holds = |mut number: usize| {
        let mut point = low;
        for axis in 0..dimensions {
            point[axis] += [INSET / 2.0, 0.5, 1.0 - INSET / 2.0][number % 3] * (high[axis] - low[axis]);
            number /= 3;
        }
        region(&point)
    };
    let first = holds(0);
    (1..3_usize.pow(dimensions as u32)).all(|number| holds(number) == first).then_some(first)
}

fn mean(points: impl Iterator<Item = Point>) -> Option<Point> {
    let add = |(sum, count): (Point, f64), own: Point| (std::array::from_fn(|k| sum[k] + own[k]), count + 1.0);
    let (sum, count) = points.fold((Point::default(), 0.0), add);
    (count > 0.0).then(|| sum.map(|sum| sum / count))
}

/// A vertex of the unit box, from a bit for each axis.
fn vertex(bits: usize) -> Point {
    std::array::from_fn(|axis| (bits >> axis & 1) as f64)
}

/// The unit box as a region cuts it.
struct Vertices {
    are_inside: [bool; 1 << MAX_DIMENSIONS],
    /// Each with the first vertex of its edge, and the axis of that.
    crossings: Vec<(usize, usize, Point)>,
}

impl Vertices {
    /// The mean of the crossings on the side that spans the `free` axes from a vertex.
    fn surface(&self, free: usize, first: usize) -> Option<Point> {
        let own = self.crossings.iter().filter(|(from, axis, _)| from & !free == first && free >> axis & 1 == 1);
        mean(own.map(|crossing| crossing.2))
    }

    /// The share of that side which is inside: the pyramids on its own sides, with their tip on the surface.
    fn measure(&self, free: usize, first: usize) -> f64 {
        let Some(tip) = self.surface(free, first) else { return self.are_inside[first].into() };
        let pyramids = (0..MAX_DIMENSIONS).filter(|axis| free >> axis & 1 == 1).map(|axis| {
            let [near, far] = [0, 1].map(|end| self.measure(free ^ 1 << axis, first | end << axis));
            tip[axis] * near + (1.0 - tip[axis]) * far
        });
        pyramids.sum::<f64>() / f64::from(free.count_ones())
    }
}

impl Cut {
    /// A measure of what is left that does not count the volume which slivers are lent.
    pub fn openness(&self) -> f64 {
        self.open.as_flattened().iter().sum()
    }

    /// Of the box between two opposite vertices.
    pub fn new(region: &dyn Fn(&Point) -> bool, [from, to]: [Point; 2], dimensions: usize) -> Self {
        let place = |local: Point| -> Point {
            std::array::from_fn(|k| from[k] + (INSET + (1.0 - 2.0 * INSET) * local[k]) * (to[k] - from[k]))
        };
        let (all, mut own) = ((1 << dimensions) - 1, Vertices { are_inside: [false; _], crossings: Vec::new() });
        (0..=all).for_each(|bits| own.are_inside[bits] = region(&place(vertex(bits))));
        for (bits, axis) in (0..=all).flat_map(|bits| (0..dimensions).map(move |axis| (bits, axis))) {
            if own.are_inside[bits] != own.are_inside[bits | 1 << axis] {
                let at = |share: f64| std::array::from_fn(|k| if k == axis { share } else { vertex(bits)[k] });
                let share = bisect(own.are_inside[bits], |share| region(&place(at(share))));
                own.crossings.push((bits, axis, at(share)));
            }
        }
        let inside = || (0..=all).filter(|&bits| own.are_inside[bits]).map(vertex);
        // Where the surface is hollow, the mean of all the part's vertices may be outside.
        let amid = [mean(inside().chain(own.crossings.iter().map(|crossing| crossing.2))), mean(inside())];
        let surface = own.surface(all, 0);
        let depth =
            |point: &Point| point.iter().zip(surface.unwrap_or_default()).map(|(a, b)| (a - b).powi(2)).sum::<f64>();
        let deepest = inside().max_by(|a, b| depth(a).total_cmp(&depth(b)));
        let inner = amid.into_iter().chain([deepest]).flatten().map(place).find(|point| region(point));
        let sides = |axis: usize| [0, 1].map(|end| own.measure(all ^ 1 << axis, end << axis));
        Self {
            fill: own.measure(all, 0),
            open: std::array::from_fn(|axis| if axis < dimensions { sides(axis) } else { [0.0; 2] }),
            inner: inner.unwrap_or(to),
            on_surface: surface.map_or(to, place),
            holds: [0, all].map(|bits| own.are_inside[bits]),
        }
    }
}
