//! What a body is made of.

use super::field::{AnyField, Field, StateField, state_field};
use super::rule::ValueRule;
use crate::grid::MAX_DIMENSIONS;
use crate::grid::error::GridError;
use std::sync::Arc;

pub(crate) const DIFFUSIVITY: ValueRule = ValueRule::not_negative("diffusivity");
pub(crate) const CONDUCTIVITY: ValueRule = ValueRule::not_negative("conductivity");
pub(crate) const CAPACITY: ValueRule =
    ValueRule { name: "capacity", requirement: "it must be finite and positive", least: f64::MIN_POSITIVE };
/// One that does not depend on `u` may vanish in a part of the body.
pub(crate) const LINEAR_CAPACITY: ValueRule = ValueRule {
    requirement: "it must be finite and positive, or 0 in a layer that stores nothing",
    least: 0.0,
    ..CAPACITY
};
pub(crate) const CROSS_CONDUCTIVITY: ValueRule = ValueRule::finite("conductivity across two axes");
const TENSOR_OF_U: GridError = GridError::InvalidInput {
    name: "a conductivity tensor with entries off its diagonal",
    requirement: "must not depend on `u`, since it could not be kept positive definite; use constants or fields",
};

/// A conductivity or a capacity. A plain `f64` converts to one, and so does a [`Field`].
///
/// ```
/// # use diffsol_adi::Property;
/// let steel = Property::<3>::table([(300.0, 53.0), (1100.0, 27.0)]);
/// let porous = Property::<2>::of_u(|u, p| p[0] * u * u);
/// let graded = Property::general(|u, [x, _], _, _| 1.0 + x * u * u);
/// ```
#[derive(Clone)]
pub struct Property<const D: usize>(pub(crate) AnyProperty);

/// `|u, p|`.
pub(super) type Law = Arc<dyn Fn(f64, &[f64]) -> f64 + Send + Sync>;

#[derive(Clone)]
pub(crate) enum AnyProperty {
    /// Taken halfway between two nodes, as a diffusivity is.
    OnLinks(AnyField),
    /// Taken at the centre of each cell.
    InCells(AnyField),
    Law(Law),
    Table(Arc<[(f64, f64)]>),
    General(StateField),
}

impl<const D: usize> Property<D> {
    /// A function `|u, p|` of the species' own value and the problem's parameters. It may have kinks, jumps and peaks.
    ///
    /// It is sampled into a table as the solution's range grows, so its cost hardly matters.
    pub fn of_u(value: impl Fn(f64, &[f64]) -> f64 + Send + Sync + 'static) -> Self {
        Self(AnyProperty::Law(Arc::new(value)))
    }

    /// Pairs of `u` and the value there, with `u` increasing. It is linear between them, and constant beyond.
    pub fn table(points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self(AnyProperty::Table(points.into_iter().collect()))
    }

    /// A function `|u, x, t, p|`, which must be continuous in `u` for a conductivity, and must not depend on `t` for a
    /// capacity.
    ///
    /// This is the slowest kind by far. Where the position only picks the material, use
    /// [`material_in`](crate::GridBuilder::material_in).
    pub fn general(value: impl Fn(f64, [f64; D], f64, &[f64]) -> f64 + Send + Sync + 'static) -> Self {
        Self(AnyProperty::General(state_field(value)))
    }
}

impl<const D: usize> From<f64> for Property<D> {
    fn from(value: f64) -> Self {
        Field::from(value).into()
    }
}

impl<const D: usize> From<Field<D>> for Property<D> {
    fn from(field: Field<D>) -> Self {
        Self(AnyProperty::InCells(field.0))
    }
}

impl AnyProperty {
    /// Unless it depends on `u`.
    pub fn field(&self) -> Option<&AnyField> {
        match self {
            Self::OnLinks(field) | Self::InCells(field) => Some(field),
            _ => None,
        }
    }

    /// The field, and what it is for if the property is of a `kind`.
    pub fn field_mut(&mut self, kind: ValueRule) -> Option<(&mut AnyField, ValueRule)> {
        match self {
            Self::OnLinks(field) => Some((field, DIFFUSIVITY)),
            Self::InCells(field) => Some((field, kind)),
            _ => None,
        }
    }

    pub fn is_constant(&self) -> bool {
        self.field().is_some_and(AnyField::is_constant)
    }

    fn check(&self, kind: ValueRule) -> Result<(), GridError> {
        let Self::Table(points) = self else { return Ok(()) };
        let is_sorted = points.iter().all(|point| point.0.is_finite()) && points.is_sorted_by(|a, b| a.0 < b.0);
        let requirement = "must have at least one point, with finite and strictly increasing values of `u`";
        GridError::require(is_sorted && !points.is_empty(), "a property's table", requirement)?;
        match points.iter().position(|point| !kind.allows(point.1)) {
            Some(at) => Err(GridError::InvalidEntry {
                name: kind.name,
                index: vec![at],
                value: points[at].1,
                requirement: kind.requirement,
            }),
            None => Ok(()),
        }
    }
}

/// The value of a table at `u`.
pub(crate) fn interpolate(points: &[(f64, f64)], u: f64) -> f64 {
    let after = points.partition_point(|point| point.0 <= u);
    let (low, high) = (points[after.saturating_sub(1)], points[after.min(points.len() - 1)]);
    if low.0 == high.0 { low.1 } else { low.1 + (high.1 - low.1) * ((u - low.0) / (high.0 - low.0)) }
}

/// A conductivity `k` and a capacity `c` per unit volume, which is the density times the specific heat.
///
/// ```
/// # use diffsol_adi::{Material, Property};
/// let concrete = Material::<2>::new(1.15, 2.0e6);
/// let conductivity = Property::table([(-0.1, 2.2), (0.1, 0.56)]);
/// let water = Material::<2>::new(conductivity, 4.2e6).latent_heat(3.3e8, -0.1, 0.1);
/// ```
#[derive(Clone)]
pub struct Material<const D: usize>(pub(crate) AnyMaterial);

#[derive(Clone)]
pub(crate) struct AnyMaterial {
    pub conductivity: [AnyProperty; MAX_DIMENSIONS],
    /// The tensor's entries off its diagonal, with the lower axis first.
    pub across: Vec<([usize; 2], AnyField)>,
    pub capacity: AnyProperty,
    pub latent_heats: Vec<LatentHeat>,
    pub name: Option<String>,
    first_error: Option<GridError>,
}

#[derive(Clone, Copy)]
pub(crate) struct LatentHeat {
    pub heat: f64,
    pub from: f64,
    pub to: f64,
}

impl<const D: usize> Material<D> {
    /// A material that conducts alike in all directions.
    pub fn new(conductivity: impl Into<Property<D>>, capacity: impl Into<Property<D>>) -> Self {
        let mut material = AnyMaterial { capacity: capacity.into().0, ..AnyMaterial::PLAIN };
        material.conductivity.fill(conductivity.into().0);
        Self(material)
    }

    /// Another conductivity along one axis.
    #[must_use]
    pub fn conductivity_along(mut self, axis: usize, conductivity: impl Into<Property<D>>) -> Self {
        match self.0.conductivity[..D.min(MAX_DIMENSIONS)].get_mut(axis) {
            Some(own) => *own = conductivity.into().0,
            None => _ = self.0.first_error.get_or_insert(GridError::no_such_axis(axis)),
        }
        self
    }

    /// The entries `(k, l)` and `(l, k)` of the conductivity tensor, whose diagonal [`Self::conductivity_along`] gives.
    ///
    /// The tensor must be positive definite, and must not depend on `u`.
    ///
    /// ```
    /// # use diffsol_adi::Material;
    /// // Fibres at 30° to axis 0.
    /// let (along, across, (sin, cos)) = (25.0, 0.9, 30_f64.to_radians().sin_cos());
    /// let laminate = Material::<2>::new(along * cos * cos + across * sin * sin, 1.5e6)
    ///     .conductivity_along(1, along * sin * sin + across * cos * cos)
    ///     .conductivity_across(0, 1, (along - across) * sin * cos);
    /// ```
    #[must_use]
    pub fn conductivity_across(mut self, k: usize, l: usize, conductivity: impl Into<Property<D>>) -> Self {
        self.0.set_across([k, l], D, conductivity.into().0);
        self
    }

    /// Gives it a name for [`contact_between`](crate::GridBuilder::contact_between). Several materials may share one.
    #[must_use]
    pub fn named(mut self, name: &str) -> Self {
        self.0.name = Some(name.to_owned());
        self
    }

    /// Adds a `heat` per unit volume that is taken up evenly as `u` rises `from` one value `to` another.
    ///
    /// The range may be narrow, but not empty.
    #[must_use]
    pub fn latent_heat(mut self, heat: f64, from: f64, to: f64) -> Self {
        self.0.latent_heats.push(LatentHeat { heat, from, to });
        self
    }
}

impl AnyMaterial {
    /// No conduction, and a capacity of 1.
    pub const PLAIN: Self = Self {
        conductivity: [const { AnyProperty::OnLinks(AnyField::ZERO) }; MAX_DIMENSIONS],
        capacity: AnyProperty::InCells(AnyField::Constant(1.0)),
        latent_heats: Vec::new(),
        across: Vec::new(),
        name: None,
        first_error: None,
    };

    /// Sets an entry off the diagonal of a tensor of so many dimensions. [`Self::check`] reports a mistake.
    pub fn set_across(&mut self, [k, l]: [usize; 2], dimensions: usize, conductivity: AnyProperty) {
        let axes = [k.min(l), k.max(l)];
        let error = match conductivity.field() {
            _ if axes[1] >= dimensions => GridError::no_such_axis(axes[1]),
            _ if k == l => GridError::InvalidAxis {
                axis: k,
                requirement: "is given twice to `conductivity_across`; use `conductivity_along`",
            },
            None => TENSOR_OF_U,
            Some(field) => {
                self.across.retain(|entry| entry.0 != axes);
                return self.across.extend((!field.is_zero()).then(|| (axes, field.clone())));
            }
        };
        self.first_error.get_or_insert(error);
    }

    pub fn has_linear_capacity(&self) -> bool {
        self.capacity.field().is_some() && self.latent_heats.is_empty()
    }

    pub fn has_general_capacity(&self) -> bool {
        matches!(self.capacity, AnyProperty::General(_))
    }

    pub fn check(&self) -> Result<(), GridError> {
        self.first_error.clone().map_or(Ok(()), Err)?;
        if self.across.iter().flat_map(|entry| entry.0).any(|axis| self.conductivity[axis].field().is_none()) {
            return Err(TENSOR_OF_U);
        }
        self.conductivity.iter().try_for_each(|conductivity| conductivity.check(CONDUCTIVITY))?;
        self.capacity.check(CAPACITY)?;
        let is_steady = !self.capacity.field().is_some_and(AnyField::is_varying);
        GridError::require(is_steady, "the capacity", "must not depend on the time; use `Field::steady`")?;
        let is_valid = |&LatentHeat { heat, from, to }: &LatentHeat| {
            heat >= 0.0 && (to - from).is_finite() && to - from > 1e-12 * from.abs() && (heat / (to - from)).is_finite()
        };
        let requirement = "must be finite and not negative, with a range that ends above its start; \
                           give a pure substance a narrow one";
        GridError::require(self.latent_heats.iter().all(is_valid), "a latent heat", requirement)
    }
}
