//! The PDE as the user described it, checked for consistency.

use super::boundary::Condition;
use super::field::{AnyField, Moment, Row};
use super::mesh::{Mesh, Side};
use super::reaction::Reaction;
use super::{Axis, Face, GridError, MAX_DIMENSIONS, Node, Point};
use crate::vector::{AdiScalar, precompiled, require_vectors};

/// No solver gets by with fewer copies of the state.
const FEWEST_VECTORS: usize = 8;

/// The terms of one species.
#[derive(Clone)]
pub(super) struct Species {
    pub diffusion: [AnyField; MAX_DIMENSIONS],
    pub advection: [AnyField; MAX_DIMENSIONS],
    /// With the lower axis first.
    pub mixed: Vec<([usize; 2], AnyField)>,
    pub faces: [[Option<Condition>; 2]; MAX_DIMENSIONS],
    pub source: AnyField,
    pub init: AnyField,
    pub has_init: bool,
}

impl Species {
    pub const EMPTY: Self = Self {
        diffusion: [AnyField::ZERO; MAX_DIMENSIONS],
        advection: [AnyField::ZERO; MAX_DIMENSIONS],
        mixed: Vec::new(),
        faces: [const { [None, None] }; MAX_DIMENSIONS],
        source: AnyField::ZERO,
        init: AnyField::ZERO,
        has_init: false,
    };

    /// Whether all lines along an axis are the same.
    pub fn is_uniform(&self, axis: usize) -> bool {
        let is_plain = |side| !matches!(self.condition(Face { axis, side }), Condition::Robin { alpha, .. } if !alpha.is_constant());
        self.diffusion[axis].is_constant() && self.advection[axis].is_constant() && (0..2).all(is_plain)
    }

    pub fn condition(&self, face: Face) -> &Condition {
        self.faces[face.axis][face.side].as_ref().expect("`Model::new` checks every face")
    }
}

pub(super) struct Model {
    pub mesh: Mesh,
    pub species: Vec<Species>,
    pub reaction: Option<Reaction>,
}

/// Whether a face is Dirichlet and whether it is periodic, on which all species must agree.
fn face_kind(species: &[Species], face: Face) -> Result<(bool, bool), GridError> {
    let refuse = |requirement| GridError::InvalidBoundary { face, requirement };
    let kind = |species: &Species| match &species.faces[face.axis][face.side] {
        Some(condition) => Ok((matches!(condition, Condition::Dirichlet(_)), matches!(condition, Condition::Periodic))),
        None => Err(refuse("has no condition; set one with `boundary` or `boundaries`")),
    };
    let first = kind(&species[0])?;
    for other in species {
        if kind(other)? != first {
            return Err(refuse(
                "must be Dirichlet, or periodic, for all species or for none; a Robin condition with a large α can stand in for Dirichlet",
            ));
        }
    }
    Ok(first)
}

impl Model {
    pub fn new<T: AdiScalar>(
        axes: &[Axis],
        species: Vec<Species>,
        reaction: Option<Reaction>,
    ) -> Result<Self, GridError> {
        let nodes: Vec<usize> = axes.iter().map(Axis::count).collect();
        let unknowns = nodes.iter().fold(species.len(), |size, &count| size.saturating_mul(count.max(1)));
        require_vectors::<T>(FEWEST_VECTORS, unknowns).map_err(|_| GridError::too_large(nodes))?;
        let (mut sides, mut stride) = (Vec::new(), 1);
        for (axis, description) in axes.iter().enumerate() {
            let nodes = description.nodes(axis)?;
            let (low, high) = (face_kind(&species, Face::low(axis))?, face_kind(&species, Face::high(axis))?);
            if low.1 != high.1 {
                let face = if low.1 { Face::low(axis) } else { Face::high(axis) };
                return Err(GridError::InvalidBoundary {
                    face,
                    requirement: "is periodic, so the opposite face must be too",
                });
            }
            let (first, is_periodic) = (usize::from(low.0), low.1);
            let count = nodes.len() - first - usize::from(high.0 || is_periodic);
            sides.push(Side { nodes, first, count, is_periodic, stride });
            stride *= count;
        }
        GridError::require(
            species.iter().all(|species| species.has_init),
            "the initial state",
            "is missing; call `init` for every species",
        )?;
        Ok(Self { mesh: Mesh { sides, species: species.len(), block: stride }, species, reaction })
    }

    /// The given value at a node on a Dirichlet face of `axis`.
    pub fn face_value(&self, species: usize, axis: usize, node: &Node, moment: Moment<'_>) -> f64 {
        let face = Face { axis, side: usize::from(node[axis] > 0) };
        self.species[species].condition(face).data().map_or(0.0, |data| data.at(&self.mesh.point(node), moment))
    }

    /// `out += scale · field` on the unknowns from `offset` on, with each species' own field.
    pub fn add_field<T: AdiScalar>(
        &self,
        field: fn(&Species) -> &AnyField,
        moment: Moment<'_>,
        scale: f64,
        offset: usize,
        out: &mut [T],
    ) {
        self.mesh.for_each_row(offset, out.len(), |species, node, range| {
            let row =
                Row { through: self.mesh.point(&node), along: 0, coordinates: &self.mesh.sides[0].nodes[node[0]..] };
            let (field, out) = (field(&self.species[species]), &mut out[range]);
            if size_of::<T>() == size_of::<f64>() {
                return field.add_row(row, moment, scale, bytemuck::cast_slice_mut(out));
            }
            for (out, coordinates) in out.chunks_mut(64).zip(row.coordinates.chunks(64)) {
                let mut wide = [0.0; 64];
                field.add_row(Row { coordinates, ..row }, moment, scale, &mut wide[..out.len()]);
                out.iter_mut().zip(wide).for_each(|(out, value)| *out += T::of(value));
            }
        });
    }

    pub fn initialise<T: AdiScalar>(&self, moment: Moment<'_>, y: &mut [T]) {
        let model = self;
        precompiled!(|model: &Model, moment: Moment<'_>, y: &mut [T]| {
            y.fill(T::ZERO);
            model.add_field(|species| &species.init, moment, 1.0, 0, y);
        });
    }

    /// The error for a coefficient's value.
    #[cold]
    pub fn refuse(
        &self,
        (name, requirement): (&'static str, &'static str),
        (species, axis): (usize, usize),
        point: &Point,
        value: f64,
    ) -> GridError {
        GridError::InvalidCoefficient {
            name,
            species,
            axis,
            position: point[..self.mesh.sides.len()].to_vec(),
            value,
            requirement,
        }
    }
}
