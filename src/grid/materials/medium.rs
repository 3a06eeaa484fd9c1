//! The materials as one set of parameters makes them: in each cell, and summed up at the nodes.

use super::enthalpy::Enthalpy;
use super::laws::Laws;
use super::table::Cursor;
use crate::grid::Node;
use crate::grid::error::GridError;
use crate::grid::model::{AnyMaterial, AnyProperty, CAPACITY, LINEAR_CAPACITY, Model, Moment, Species, ValueRule};
use crate::vector::AdiScalar;

/// What stands in for a capacity of zero, as a share of the least other one.
const NO_CAPACITY: f64 = 1e-9;

/// `linear`, plus a table.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Capacity {
    pub linear: f64,
    pub table: Option<usize>,
}

/// The capacity of a node: the mean over the cells that meet there.
#[derive(Default)]
pub(crate) struct MeanCapacity {
    pub linear: f64,
    /// Pairs of a table and its share.
    pub terms: Vec<(usize, f64)>,
}

pub(crate) struct Medium {
    pub p: Vec<f64>,
    pub t0: f64,
    pub laws: Laws,
    /// What multiplies the terms of each entry of the state: one over its capacity, or over the least one if that
    /// depends on `u`. It is zero for those that are not free, and empty if all are 1.
    pub row_scales: Vec<f64>,
    pub enthalpy: Option<Enthalpy>,
    /// For each node of a species, the share of its volume that is in the body; empty without a mask.
    pub fills: Vec<f64>,
    /// For each species, whether its flow is taken as `c v·∇u`, and not as the divergence of what it carries.
    pub is_incompressible: Vec<bool>,
    /// For each species, what stands in for a capacity of zero; itself zero if none is needed or possible.
    floors: Vec<f64>,
}

pub(crate) fn has_row_scales(model: &Model) -> bool {
    !(model.roles.are_all_free() && model.species.iter().all(Species::has_unit_capacity))
}

/// What stands in for the capacity of a species' cells that have none.
fn floor_of(model: &Model, laws: &Laws, moment: Moment<'_>, species: usize) -> f64 {
    let (own, mesh) = (&model.species[species], &model.mesh);
    let may_vanish =
        |own: &AnyMaterial| own.capacity.field().is_some_and(|own| own.constant().is_none_or(|own| own == 0.0));
    if !own.materials.iter().any(may_vanish) {
        return 0.0;
    }
    // A rank has no array's values in the outermost cells that it knows.
    let cells = mesh.linked_cells(0).map(|cell| (mesh.cell_index(&cell), cell));
    let linear = cells.filter(|cell| model.body.contains(cell.0)).filter_map(|(index, cell)| {
        Some(own.materials[own.material_of(index)].capacity.field()?.at(&model.body.centre(mesh, &cell), moment))
    });
    let (mut vanishes, mut least) = (false, f64::INFINITY);
    for value in linear.chain(laws.capacities(species).map(|table| laws.gauges[table].0)) {
        vanishes |= value == 0.0;
        if CAPACITY.allows(value) {
            least = least.min(value);
        }
    }
    let [vanishes, negated] = mesh.ranks().maxima([vanishes.into(), -least]);
    if vanishes > 0.0 && negated.is_finite() { NO_CAPACITY * -negated } else { 0.0 }
}

impl Medium {
    /// The most memory that [`Self::new`] takes.
    pub fn bytes(model: &Model) -> usize {
        let enthalpy = usize::from(model.has_enthalpy()) * Enthalpy::bytes_per_node(model.mesh.axes.len());
        let per_unknown =
            (usize::from(has_row_scales(model)) + usize::from(model.body.is_masked())) * size_of::<f64>() + enthalpy;
        Laws::bytes(model).saturating_add(per_unknown * model.mesh.unknowns())
    }

    pub fn new(model: &Model, p: &[f64], t0: f64) -> Result<Self, GridError> {
        Self::made(model, p, t0, None)
    }

    /// For parameters near its own. Enthalpies keep their scales, so that they are smooth in those.
    pub fn shifted(&self, model: &Model, p: &[f64]) -> Result<Self, GridError> {
        Self::made(model, p, self.t0, Some(self))
    }

    fn made(model: &Model, p: &[f64], t0: f64, base: Option<&Self>) -> Result<Self, GridError> {
        let laws = Laws::new(model, Moment { t: t0, p }, base.map(|base| (&base.laws, base.moment(t0))))?;
        model.mesh.ranks().agree(Self::with_laws(model, p, t0, laws, base))
    }

    fn with_laws(model: &Model, p: &[f64], t0: f64, laws: Laws, base: Option<&Self>) -> Result<Self, GridError> {
        let masked = 0..usize::from(model.body.is_masked()) * model.mesh.block;
        let fills = masked.map(|index| model.body.fill(&model.mesh, &model.mesh.locate(index).1)).collect();
        let species = 0..model.species.len();
        let (is_incompressible, floors) = match base {
            Some(base) => (base.is_incompressible.clone(), base.floors.clone()),
            None => (
                vec![false; species.len()],
                species.map(|own| floor_of(model, &laws, Moment { t: t0, p }, own)).collect(),
            ),
        };
        let mut medium =
            Self { p: p.to_vec(), t0, laws, row_scales: Vec::new(), enthalpy: None, fills, is_incompressible, floors };
        if !has_row_scales(model) {
            return Ok(medium);
        }
        let (mut scales, mut mean) = (vec![0.0; model.mesh.unknowns()], MeanCapacity::default());
        let mut enthalpy = model.has_enthalpy().then(Enthalpy::default);
        let is_constant = |own: &AnyMaterial| {
            !own.has_general_capacity() && own.capacity.field().is_none_or(|field| field.constant().is_some())
        };
        let are_constant: Vec<_> = model.species.iter().map(|own| own.materials.iter().all(is_constant)).collect();
        let (mut before, mut terms) = (None, Vec::new());
        for (index, scale) in scales.iter_mut().enumerate() {
            if !model.roles.is_free(index) {
                enthalpy.iter_mut().for_each(|enthalpy| enthalpy.push(1.0, 0.0, &[], 0.0));
                continue;
            }
            let (species, node) = model.mesh.locate(index);
            let before = before.replace((species, node)).filter(|before| before.0 == species && are_constant[species]);
            if !before.is_some_and(|before| model.is_alike(species, &node, &before.1)) {
                medium.mean_capacity(model, species, &node, &mut mean)?;
            }
            let (least, offset) = mean.terms.iter().fold((mean.linear, 0.0), |(least, offset), &(table, share)| {
                (least + share * medium.laws.gauges[table].0, offset + share * medium.laws.gauges[table].1)
            });
            let slowing = model.slowing(species, &node);
            *scale = base.filter(|_| enthalpy.is_some()).map_or(slowing / least, |base| base.row_scales[index]);
            let least = if base.is_some() { slowing / *scale } else { least };
            terms.clear();
            terms.extend(mean.terms.iter().map(|&(table, share)| (table, share / least)));
            enthalpy.iter_mut().for_each(|enthalpy| {
                enthalpy.push(mean.linear / least, offset / least, &terms, medium.laws.scales[species])
            });
        }
        (medium.row_scales, medium.enthalpy) = (scales, enthalpy);
        Ok(medium)
    }

    /// Whether any cell of the body has no capacity.
    pub fn lacks_capacity(&self) -> bool {
        self.floors.iter().any(|&floor| floor > 0.0)
    }

    pub fn moment(&self, t: f64) -> Moment<'_> {
        Moment { t, p: &self.p }
    }

    pub fn cursor(&self) -> Cursor<'_> {
        Cursor::new(&self.laws.tables)
    }

    #[inline]
    pub fn row_scale(&self, index: usize) -> f64 {
        self.row_scales.get(index).copied().unwrap_or(1.0)
    }

    pub fn capacity(&self, model: &Model, species: usize, cell: &Node) -> Result<Capacity, GridError> {
        let (own, index, centre) =
            (&model.species[species], model.mesh.cell_index(cell), model.body.centre(&model.mesh, cell));
        let material = own.material_of(index);
        let linear = own.materials[material].capacity.field().map(|field| field.at(&centre, self.moment(self.t0)));
        let linear = linear.map(|value| if value == 0.0 { self.floors[species] } else { value });
        if let Some(value) = linear.filter(|&value| !CAPACITY.allows(value)) {
            let nowhere =
                ValueRule { requirement: "it must be finite and positive in some part of the body", ..CAPACITY };
            let kind = if value == 0.0 { nowhere } else { LINEAR_CAPACITY };
            return Err(model.refuse_property(kind, species, &centre, None, value));
        }
        Ok(Capacity { linear: linear.unwrap_or(0.0), table: self.laws.capacity(species, material, index) })
    }

    /// Fails if a capacity's closure has used its time, which its table would ignore.
    pub fn check_steadiness<T: AdiScalar>(&self, model: &Model, t: f64, u: &[T]) -> Result<(), GridError> {
        let species = model.species.iter().enumerate();
        for (number, own) in species.filter(|(_, own)| own.materials.iter().any(AnyMaterial::has_general_capacity)) {
            let mut cells = model
                .mesh
                .cells()
                .enumerate()
                .filter(|(index, cell)| model.body.contains(*index) && model.mesh.holds(cell));
            model.mesh.ranks().agree(cells.try_for_each(|(index, cell)| {
                let AnyProperty::General(field) = &own.materials[own.material_of(index)].capacity else {
                    return Ok(());
                };
                let (centre, u) = (
                    model.body.centre(&model.mesh, &cell),
                    model.value(number, &cell, self.moment(t), |at| u[at].as_f64()),
                );
                let [first, now] = [self.t0, t].map(|t| u.map_or(0.0, |u| field(&centre, self.moment(t), u)));
                if (now - first).abs() > 1e-12 * first.abs() {
                    let kind = ValueRule {
                        requirement: "it has changed with the time, which a capacity must not",
                        ..CAPACITY
                    };
                    return Err(model.refuse_property(kind, number, &centre, u, now));
                }
                Ok(())
            }))?;
        }
        Ok(())
    }

    /// Sets `mean` to the capacity of a node of the body.
    pub fn mean_capacity(
        &self,
        model: &Model,
        species: usize,
        node: &Node,
        mean: &mut MeanCapacity,
    ) -> Result<(), GridError> {
        let (mut first, mut is_uniform, mut fill) = (None, true, 0.0);
        mean.linear = 0.0;
        mean.terms.clear();
        for corner in model.body.around(&model.mesh, node) {
            let capacity = self.capacity(model, species, &corner.cell)?;
            is_uniform &= *first.get_or_insert(capacity) == capacity;
            (mean.linear, fill) = (mean.linear + corner.share * capacity.linear, fill + corner.share);
            match mean.terms.iter_mut().find(|term| Some(term.0) == capacity.table) {
                Some(term) => term.1 += corner.share,
                None => mean.terms.extend(capacity.table.map(|table| (table, corner.share))),
            }
        }
        // Without rounding, equal nodes stay equal, and their lines share their factors.
        mean.linear = first.filter(|_| is_uniform).map_or(mean.linear / fill, |capacity| capacity.linear);
        mean.terms.iter_mut().for_each(|term| term.1 /= fill);
        Ok(())
    }

    /// The value of a capacity's table at `u`, and the enthalpy that it stands for.
    #[inline]
    pub fn heat(&self, cursor: &mut Cursor<'_>, table: usize, u: f64) -> (f64, f64) {
        let (capacity, integral) = cursor.at(table, u);
        (capacity, integral + self.laws.gauges[table].1)
    }

    /// The capacity and the enthalpy for each unit of volume.
    pub fn mean_heat(&self, cursor: &mut Cursor<'_>, mean: &MeanCapacity, u: f64) -> (f64, f64) {
        mean.terms.iter().fold((mean.linear, mean.linear * u), |(capacity, heat), &(table, share)| {
            let own = self.heat(cursor, table, u);
            (capacity + share * own.0, heat + share * own.1)
        })
    }
}
