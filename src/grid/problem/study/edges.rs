//! Finds where the user's regions and closures jump.
//!
//! A grid moves an edge to its nearest line. Several finer grids may move it to the same place, and so agree on the answer
//! to another problem. So a study puts a line on each edge that is a plane of the grid, and is wary if there are others.

use crate::grid::Point;
use crate::grid::face::Face;
use crate::grid::mesh::{Mask, Region, box_of};
use crate::grid::model::{AnyField, AnyProperty, Condition, Moment, Placement, Reaction, Species};

/// Places closer than this share of a cell count as one.
const NEAR: f64 = 1e-6;
/// How far aside an edge is looked for again, in cells.
const ASIDE: f64 = 1e-3;
/// The halvings that leave only the rounding of a coordinate.
const HALVINGS: usize = 46;

/// A function of the position that may jump.
struct Probe<'p> {
    value: Box<dyn Fn(&Point) -> f64 + 'p>,
    /// The face of the box that it belongs to, if it does.
    face: Option<Face>,
    /// Whether the grid follows a curved edge of it within its cells.
    is_followed: bool,
}

pub(super) struct Edges {
    /// For each axis, the places between its grid lines where a line has to be added.
    pub planes: Vec<Vec<f64>>,
    /// Whether an edge remains that every grid takes as a staircase.
    pub has_staircase: bool,
}

/// The places in `[from, to]` where a function jumps. Its distance from a chord stays as that shrinks, and only there.
fn find_jumps(value: &dyn Fn(f64) -> f64, ends: [(f64, f64); 2], found: &mut Vec<f64>) {
    let middle = |[low, high]: [(f64, f64); 2]| {
        let (x, size) = (0.5 * (low.0 + high.0), low.1.abs().max(high.1.abs()));
        let point = (x, value(x));
        let bend = (point.1 - 0.5 * (low.1 + high.1)).abs();
        (point, if bend > 1e-9 * size { bend } else { 0.0 })
    };
    let mut open = vec![(ends, middle(ends), 0)];
    while let Some(([low, high], (point, bend), depth)) = open.pop() {
        if bend > 0.0 && (depth == HALVINGS || point.0 <= low.0 || point.0 >= high.0) {
            found.push(point.0);
        } else if bend > 0.0 && open.len() < HALVINGS {
            for half in [[low, point], [point, high]] {
                let own = middle(half);
                open.extend((own.1 > if depth < 8 { 0.4 } else { 0.8 } * bend).then_some((half, own, depth + 1)));
            }
        }
    }
}

impl<'p> Probe<'p> {
    fn new(value: impl Fn(&Point) -> f64 + 'p) -> Self {
        Self { value: Box::new(value), face: None, is_followed: false }
    }

    fn of_region(region: &'p Region) -> Self {
        Self::new(|point| region(point).into())
    }

    fn of_field(field: &'p AnyField, moment: Moment<'p>) -> Option<Self> {
        field.closures().map(|field| Self::new(move |point| field.at(point, moment)))
    }

    /// A law of `u` is read at one `level`.
    fn of_species(species: &'p Species, dimensions: usize, moment: Moment<'p>, level: f64) -> Vec<Self> {
        let mut fields = vec![&species.source, &species.init, &species.lower_bound];
        fields.extend(species.advection.iter().chain(&species.velocity));
        fields.extend(species.mixed.iter().map(|own| &own.1).chain(species.contacts.iter().map(|own| &own.resistance)));
        let mut probes = Vec::new();
        for material in &species.materials {
            fields.extend(material.across.iter().map(|entry| &entry.1));
            for property in material.conductivity[..dimensions].iter().chain([&material.capacity]) {
                fields.extend(property.field());
                if let AnyProperty::General(law) = property {
                    probes.push(Self::new(move |point| law(point, moment, level)));
                }
            }
        }
        fields.dedup_by(|a, b| a.is_same_as(b));
        probes.extend(fields.into_iter().filter_map(|field| Self::of_field(field, moment)));
        for placement in &species.placements {
            if let Placement::Region { contains, .. } = placement {
                probes.push(Self::of_region(contains));
            }
        }
        let regions = species.powers.iter().filter_map(|power| power.region());
        probes.extend(regions.map(|region| Self { is_followed: true, ..Self::of_region(region) }));
        for face in Face::all(dimensions) {
            for part in &species.wall(face).parts {
                let fields = [part.condition.data(), part.condition.coefficient()].into_iter().flatten();
                let mut own: Vec<Self> = fields.filter_map(|field| Self::of_field(field, moment)).collect();
                own.extend(part.region.as_ref().map(Self::of_region));
                if let Condition::Nonlinear(flux) = &part.condition {
                    own.push(Self::new(move |point| flux(point, moment, level)));
                }
                probes.extend(own.into_iter().map(|own| Self { face: Some(face), ..own }));
            }
        }
        probes
    }
}

/// What has edges.
pub(super) struct Description<'d> {
    pub lines: &'d [Vec<f64>],
    pub mask: Option<&'d Mask>,
    pub species: &'d [Species],
    pub reaction: Option<&'d Reaction>,
    pub moment: Moment<'d>,
    /// A typical value of each species.
    pub levels: &'d [f64],
}

impl Edges {
    pub fn of(Description { lines, mask, species, reaction, moment, levels }: Description<'_>) -> Self {
        let mut edges = Self { planes: vec![Vec::new(); lines.len()], has_staircase: false };
        let mut probes = match mask {
            Some(Mask::Shape(region)) => vec![Probe::of_region(region)],
            Some(Mask::Curved(region)) => vec![Probe { is_followed: true, ..Probe::of_region(region) }],
            _ => Vec::new(),
        };
        for (number, (own, &level)) in species.iter().zip(levels).enumerate() {
            probes.extend(Probe::of_species(own, lines.len(), moment, level));
            probes.extend(reaction.map(|own| Probe::new(move |point| own.rates_at(point, moment, levels)[number])));
            // A source at a point then has the same place in its cell on every grid.
            for [from, to] in own.powers.iter().filter_map(|power| power.ends()) {
                (0..lines.len()).filter(|&k| from[k] == to[k]).for_each(|k| edges.add(&lines[k], k, from[k]));
            }
        }
        for probe in probes.iter().filter(|probe| probe.face != Some(Face::surface()) || mask.is_some()) {
            (0..lines.len()).for_each(|axis| edges.search(lines, probe, axis));
        }
        for (planes, lines) in edges.planes.iter_mut().zip(lines) {
            // So many are the pixels of a curved shape.
            if planes.len() > 2 * lines.len() {
                (*planes, edges.has_staircase) = (Vec::new(), true);
            }
        }
        edges
    }

    fn is_known(&self, lines: &[f64], axis: usize, x: f64) -> bool {
        let cell = lines.partition_point(|&line| line <= x).clamp(1, lines.len() - 1) - 1;
        let is_near = |other: &f64| (other - x).abs() <= NEAR * (lines[cell + 1] - lines[cell]);
        lines[cell..cell + 2].iter().chain(&self.planes[axis]).any(is_near)
    }

    fn add(&mut self, lines: &[f64], axis: usize, x: f64) {
        if !self.is_known(lines, axis, x) && self.planes[axis].len() <= 2 * lines.len() {
            self.planes[axis].push(x);
        }
    }

    /// Along the lines through the cells' centres.
    fn search(&mut self, lines: &[Vec<f64>], probe: &Probe<'_>, axis: usize) {
        let wall = probe.face.filter(|&face| face != Face::surface());
        let is_across = |other: usize| other != axis && wall.is_none_or(|face| face.axis != other);
        if wall.is_some_and(|face| face.axis == axis) {
            return;
        }
        let (own, mut found) = (&lines[axis], Vec::new());
        for cell in box_of((0..lines.len()).map(|k| if is_across(k) { lines[k].len() - 1 } else { 1 })) {
            let point_at = |x: f64, aside: f64| -> Point {
                std::array::from_fn(|k| match wall {
                    _ if k == axis => x,
                    Some(face) if face.axis == k => lines[k][face.side * (lines[k].len() - 1)],
                    // Unequal shares keep the step from running along a diagonal.
                    _ => lines.get(k).map_or(0.0, |own| {
                        own[cell[k]] + (0.5 + aside * (1.0 + 0.37 * k as f64)) * (own[cell[k] + 1] - own[cell[k]])
                    }),
                })
            };
            let value = |x: f64| (probe.value)(&point_at(x, 0.0));
            for pair in own.windows(2) {
                let margin = NEAR * (pair[1] - pair[0]);
                find_jumps(&value, [pair[0] + margin, pair[1] - margin].map(|x| (x, value(x))), &mut found);
                for x in found.drain(..) {
                    let jump = |aside: f64| {
                        (probe.value)(&point_at(x + 1e-3 * margin, aside))
                            - (probe.value)(&point_at(x - 1e-3 * margin, aside))
                    };
                    let jump_here = jump(0.0);
                    match [ASIDE, -ASIDE].iter().any(|&aside| jump(aside) / jump_here > 0.5) {
                        true => self.add(own, axis, x),
                        false => self.has_staircase |= !probe.is_followed && jump_here != 0.0,
                    }
                }
            }
        }
    }
}
