//! The builder's methods that describe the body: its materials, its shape and its coordinates.

use super::builder::GridBuilder;
use crate::grid::mesh::{Coordinates, GridArray, Mask, region};
use crate::grid::model::{Contact, Field, Joint, Material, Placement, Property};
use crate::vector::AdiScalar;
use diffsol::Matrix;

impl<const D: usize, M: Matrix<T: AdiScalar>> GridBuilder<D, M> {
    /// The conductivity `a_k` of every axis, in place of a diffusivity.
    ///
    /// It may depend on `u`. A [`Field`] is evaluated at the centres of the cells, so it may jump on any grid line.
    pub fn conductivity(self, k: impl Into<Property<D>>) -> Self {
        self.set(0, |species| species.materials[0].conductivity.fill(k.into().0))
    }

    /// The conductivity `a_k` of one axis.
    pub fn conductivity_along(self, axis: usize, k: impl Into<Property<D>>) -> Self {
        self.set(axis, |species| species.materials[0].conductivity[axis] = k.into().0)
    }

    /// The entries `(k, l)` and `(l, k)` of the conductivity tensor, whose diagonal [`Self::conductivity_along`] gives.
    ///
    /// The tensor must be positive definite, and must not depend on `u`. Unlike [`Self::mixed`], the term is a flux.
    pub fn conductivity_across(self, k: usize, l: usize, conductivity: impl Into<Property<D>>) -> Self {
        self.set(0, |species| species.materials[0].set_across([k, l], D, conductivity.into().0))
    }

    /// The capacity `c` per unit volume; 1 by default. It may depend on `u`, but not on the time.
    ///
    /// It may be 0 in a part of the body, such as an air gap.
    pub fn capacity(self, c: impl Into<Property<D>>) -> Self {
        self.set(0, |species| species.materials[0].capacity = c.into().0)
    }

    /// The conductivity, the capacity and any latent heat at once. Like them, it holds wherever
    /// [`Self::material_in`] and [`Self::materials`] put no other.
    pub fn material(self, material: Material<D>) -> Self {
        self.set(0, |species| species.materials[0] = material.0)
    }

    /// The material of the cells whose centres are in a region. A later region covers an earlier one.
    pub fn material_in(
        self,
        contains: impl Fn([f64; D]) -> bool + Send + Sync + 'static,
        material: Material<D>,
    ) -> Self {
        self.set(0, |species| {
            species
                .placements
                .push(Placement::Region { contains: region(contains), material: species.materials.len() });
            species.materials.push(material.0);
        })
    }

    /// The material of each cell, by its place in a list, counted from 0.
    pub fn materials(self, numbers: GridArray, list: impl IntoIterator<Item = Material<D>>) -> Self {
        self.set(0, |species| {
            let first = species.materials.len();
            species.materials.extend(list.into_iter().map(|material| material.0));
            species.placements.push(Placement::Numbered { numbers, materials: first..species.materials.len() });
        })
    }

    /// A resistance per unit of area, in m² K/W, wherever two materials with these [names](Material::named) meet.
    ///
    /// The solution jumps there, so a problem with a contact has [voxels](Self::voxels).
    pub fn contact_between(self, first: &str, second: &str, resistance: impl Into<Field<D>>) -> Self {
        self.contact(0, Joint::Between([first.min(second), first.max(second)].map(str::to_owned)), resistance.into())
    }

    /// A resistance per unit of area on the grid line at a `position` along an axis. A field that is 0 elsewhere puts it
    /// on a part of that plane.
    ///
    /// The solution jumps there, so a problem with a contact has [voxels](Self::voxels).
    pub fn contact_at(self, axis: usize, position: f64, resistance: impl Into<Field<D>>) -> Self {
        self.contact(axis, Joint::Plane { axis, position }, resistance.into())
    }

    fn contact(self, axis: usize, joint: Joint, resistance: Field<D>) -> Self {
        self.set(axis, |species| {
            species.contacts.retain(|contact| contact.joint != joint);
            species.contacts.push(Contact { joint, resistance: resistance.0 });
        })
    }

    /// Puts the unknowns at the centres of the cells, which then conduct through their faces alone. This is for images.
    ///
    /// The walls stay on the faces of the box, half a cell from the nearest unknowns. The
    /// [values](crate::GridEquations::values) have one entry for each cell.
    pub fn voxels(mut self) -> Self {
        self.has_voxels = true;
        self
    }

    /// Keeps only the cells whose centres are in a region, for all species.
    /// [`Face::surface`](crate::Face::surface) takes the condition on the cut.
    ///
    /// The state stays that of the whole box, with zeros outside the body.
    pub fn mask(mut self, contains: impl Fn([f64; D]) -> bool + Send + Sync + 'static) -> Self {
        self.mask = Some(Mask::Shape(region(contains)));
        self
    }

    /// Keeps only a region, as [`Self::mask`] does, but cuts the cells along its surface. That is of second order where
    /// the surface is smooth.
    pub fn curved_mask(mut self, contains: impl Fn([f64; D]) -> bool + Send + Sync + 'static) -> Self {
        self.mask = Some(Mask::Curved(region(contains)));
        self
    }

    /// Sets the [mask](Self::mask) from an image, which is zero for the cells outside the body.
    pub fn mask_cells(mut self, voxels: GridArray) -> Self {
        self.mask = Some(Mask::Voxels(voxels));
        self
    }

    /// Makes the axes `r`, `z` and `φ`, as many as there are. A radius that begins at 0 needs no condition there.
    pub fn cylindrical(mut self) -> Self {
        self.coordinates = Coordinates::Cylindrical;
        self
    }

    /// Makes the axes `r`, `φ` and `z`, as many as there are, so that two axes make a disc.
    pub fn polar(mut self) -> Self {
        self.coordinates = Coordinates::Polar;
        self
    }

    /// Makes the axes `r`, the angle `θ` from the pole, and `φ`, as many as there are. The centre and the poles need no condition.
    pub fn spherical(mut self) -> Self {
        self.coordinates = Coordinates::Spherical;
        self
    }
}
