//! The properties that depend on `u`, as tables, for one set of parameters.

use super::fit::Fit;
use super::table::TabulatedProperty;
use crate::grid::error::GridError;
use crate::grid::mesh::within;
use crate::grid::model::{
    AnyField, AnyMaterial, AnyProperty, CAPACITY, CONDUCTIVITY, INITIAL_STATE, LatentHeat, Model, Moment, ValueRule,
    interpolate,
};
use crate::grid::{MAX_DIMENSIONS, Node, Point};
use crate::ranks::Ranks;
use crate::vector::AdiScalar;
use std::sync::atomic::{AtomicBool, Ordering};

/// The points over the range of `u` at which a closure is searched for a peak: once, or for every cell.
const SAMPLES: usize = 1 << 14;
const SAMPLES_IN_A_CELL: usize = 1 << 8;
/// About the most that the table of one cell takes, with a jump or two.
const BYTES_PER_TABLE: usize = 16 << 10;

/// The tables of one material.
#[derive(Clone, Default)]
struct Own {
    conductivity: [Option<usize>; MAX_DIMENSIONS],
    capacity: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Laws {
    pub tables: Vec<TabulatedProperty>,
    /// For each table: its least value in the initial state, and what is added to its integral to make an enthalpy.
    pub gauges: Vec<(f64, f64)>,
    /// For each table: the value of `u` at which its gauge is set.
    references: Vec<f64>,
    /// By species and material.
    own: Vec<Vec<Own>>,
    /// By species and cell, where a capacity depends on the position too.
    of_cells: Vec<Vec<Option<u32>>>,
    /// The size of each species' values at the start, or 1 if they are zero.
    pub scales: Vec<f64>,
    /// One of those values, which stands in for the nodes outside the body.
    pub levels: Vec<f64>,
    /// Whether a conductivity that has no table has given an unusable value.
    pub is_suspect: AtomicBool,
}

/// The values that some cells hold at the start, and where the lowest is.
#[derive(Clone, Copy)]
struct Span {
    range: [f64; 2],
    point: Point,
}

impl Span {
    fn join(spans: [Option<Self>; 2]) -> Option<Self> {
        spans.into_iter().flatten().reduce(|a, b| {
            let lower = if b.range[0] < a.range[0] { b } else { a };
            Self { range: [lower.range[0], a.range[1].max(b.range[1])], ..lower }
        })
    }

    /// Joins those of all ranks, so that they make the same table.
    fn of_all(ranks: &Ranks, own: Option<Self>) -> Option<Self> {
        let [low, high] = ranks.maxima(own.map_or([f64::MIN; 2], |own| [-own.range[0], own.range[1]]));
        let point = ranks.first(own.filter(|own| own.range[0] == -low).map(|own| own.point.to_vec()))?;
        Some(Self { range: [-low, high], point: std::array::from_fn(|axis| point[axis]) })
    }
}

/// The initial values at the corners of the cells at this rank's nodes, or only at the nodes that it `holds`.
///
/// A value between two earlier ones in the same materials tells nothing new, and is left out.
fn initial_values(model: &Model, species: usize, start: Moment<'_>, holds: bool) -> impl Iterator<Item = (Node, f64)> {
    let is_general = |own: &AnyMaterial| {
        own.has_general_capacity() || own.conductivity.iter().any(|own| matches!(own, AnyProperty::General(_)))
    };
    let (may_skip, mut before, mut seen) = (!model.species[species].materials.iter().any(is_general), None, [0.0; 2]);
    let nodes = within(model.mesh.axes.iter().map(|side| side.linked_nodes()));
    nodes.filter(move |node| !holds || model.mesh.holds(node)).filter_map(move |node| {
        let u = model.initial_value(species, &node, start)?;
        let is_alike = before.replace(node).is_some_and(|before| may_skip && model.is_alike(species, &node, &before));
        let is_new = !(is_alike && seen[0] <= u && u <= seen[1]);
        seen = if is_alike { [u.min(seen[0]), u.max(seen[1])] } else { [u; 2] };
        is_new.then_some((node, u))
    })
}

/// What goes into the table of a property, or of the latent heats alone if it does not depend on `u`.
fn fit_of(
    property: &AnyProperty,
    heats: &[LatentHeat],
    kind: ValueRule,
    Span { range: starts, point }: Span,
    Moment { t, p }: Moment<'_>,
) -> Fit {
    let (p, mut breaks) = (p.to_vec(), heats.iter().flat_map(|heat| [heat.from, heat.to]).collect::<Vec<_>>());
    let (own, least, samples): (Box<dyn Fn(f64) -> f64 + Send + Sync>, _, _) = match property.clone() {
        AnyProperty::Law(law) => (Box::new(move |u| law(u, &p)), kind.least, SAMPLES),
        AnyProperty::General(field) => {
            (Box::new(move |u| field(&point, Moment { t, p: &p }, u)), kind.least, SAMPLES_IN_A_CELL)
        }
        AnyProperty::Table(points) => {
            breaks.extend(points.iter().map(|point| point.0));
            (Box::new(move |u| interpolate(&points, u)), kind.least, 1)
        }
        AnyProperty::OnLinks(_) | AnyProperty::InCells(_) => (Box::new(|_| 0.0), 0.0, 1),
    };
    breaks.sort_by(f64::total_cmp);
    breaks.dedup();
    let heats = heats.to_vec();
    let function = move |u: f64| match own(u) {
        value if value >= least => {
            let melting = heats.iter().filter(|heat| (heat.from..heat.to).contains(&u));
            melting.fold(value, |value, heat| value + heat.heat / (heat.to - heat.from))
        }
        unusable => unusable,
    };
    Fit { function: Box::new(function), least, breaks, samples, starts }
}

impl Laws {
    /// The memory of the tables that there may be one of for each cell.
    pub fn bytes(model: &Model) -> usize {
        let species = model
            .species
            .iter()
            .filter(|species| species.materials.iter().any(AnyMaterial::has_general_capacity))
            .count();
        model.mesh.cell_count().saturating_mul(species * BYTES_PER_TABLE)
    }

    /// Laws that are to be differenced with those of a `base` take its ranges and references, and so have no jumps by `p`.
    pub fn new(model: &Model, moment: Moment<'_>, base: Option<(&Self, Moment<'_>)>) -> Result<Self, GridError> {
        let references = base.map_or_else(Vec::new, |base| base.0.references.clone());
        let (mut laws, start) = (
            Self { scales: vec![1.0; model.species.len()], references, ..Self::default() },
            base.map_or(moment, |base| base.1),
        );
        if (0..model.mesh.axes.len()).any(|axis| model.is_nonlinear(axis)) {
            let ranks = model.mesh.ranks();
            (0..model.species.len())
                .try_for_each(|species| ranks.agree(laws.add_species(model, [start, moment], species)))?;
            ranks.agree((0..model.species.len()).try_for_each(|species| {
                initial_values(model, species, start, true).try_for_each(|(node, u)| {
                    laws.check_node(model, moment, (species, &node), u, 1e-9 * laws.scales[species])
                })
            }))?;
        }
        Ok(laws)
    }

    fn add_species(&mut self, model: &Model, [start, moment]: [Moment<'_>; 2], number: usize) -> Result<(), GridError> {
        let (mesh, species) = (&model.mesh, &model.species[number]);
        let mut of_cells =
            vec![
                None;
                if species.materials.iter().any(AnyMaterial::has_general_capacity) { mesh.cell_count() } else { 0 }
            ];
        let mut of_materials = vec![None; species.materials.len()];
        mesh.ranks().agree(initial_values(model, number, start, false).try_for_each(|(node, u)| {
            let point = mesh.point(&node);
            if !u.is_finite() {
                return Err(model.refuse_property(INITIAL_STATE, number, &point, None, u));
            }
            for cell in model.cells_at(&node) {
                for span in
                    [Some(&mut of_materials[species.material_of(cell)]), of_cells.get_mut(cell)].into_iter().flatten()
                {
                    *span = Span::join([*span, Some(Span { range: [u, u], point })]);
                }
            }
            Ok(())
        }))?;
        of_materials.iter_mut().for_each(|span| *span = Span::of_all(mesh.ranks(), *span));
        // The surroundings tell where the solution is going.
        let surroundings =
            species.walls.iter().flat_map(|wall| wall.conditions()).filter_map(|condition| condition.level());
        let known = of_materials.iter().flatten().flat_map(|span| span.range);
        let levels = known.chain(surroundings.filter_map(AnyField::constant).filter(|level| level.is_finite()));
        let wide = levels.fold([f64::MAX, f64::MIN], |[low, high], level| [low.min(level), high.max(level)]);
        self.scales[number] = Some(wide[0].abs().max(wide[1].abs())).filter(|scale| scale.is_normal()).unwrap_or(1.0);

        self.levels.push(of_materials.iter().flatten().next().map_or(0.0, |span| span.range[0]));

        let mut add = |property: &AnyProperty, heats: &[LatentHeat], kind: ValueRule, span: Span| {
            let fits = [heats, &[]].map(|heats| fit_of(property, heats, kind, span, moment));
            self.add_table(fits, span.range, (wide, species.has_flow()))
                .map_err(|value| model.refuse_property(kind, number, &span.point, Some(span.range[0]), value))
        };
        let mut own = vec![Own::default(); species.materials.len()];
        for ((own, material), span) in own.iter_mut().zip(&species.materials).zip(of_materials) {
            let Some(span) = span else { continue };
            for (table, property) in own.conductivity.iter_mut().zip(&material.conductivity).take(mesh.axes.len()) {
                if matches!(property, AnyProperty::Law(_) | AnyProperty::Table(_)) {
                    *table = Some(add(property, &[], CONDUCTIVITY, span)?);
                }
            }
            if !material.has_linear_capacity() && !material.has_general_capacity() {
                own.capacity = Some(add(&material.capacity, &material.latent_heats, CAPACITY, span)?);
            }
        }
        let mut tables = vec![None; of_cells.len()];
        for ((index, cell), span) in mesh.cells().enumerate().zip(of_cells) {
            let material = &species.materials[species.material_of(index)];
            if let Some(span) = span.filter(|_| material.has_general_capacity()) {
                let span = Span { point: model.body.centre(mesh, &cell), ..span };
                tables[index] = Some(add(&material.capacity, &material.latent_heats, CAPACITY, span)? as u32);
            }
        }
        self.own.push(own);
        self.of_cells.push(tables);
        Ok(())
    }

    /// Adds a table for values in a `range`, which may spread over a `wide` one. Fails with an unusable value.
    ///
    /// The second fit has no latent heats, and sets the scale: one of a narrow range would leave `u` no digits.
    fn add_table(
        &mut self,
        [whole, fit]: [Fit; 2],
        range: [f64; 2],
        (wide, has_flow): ([f64; 2], bool),
    ) -> Result<usize, f64> {
        let [low, high] = range.map(&fit.function);
        if !(low >= fit.least && low.is_finite()) {
            return Err(low);
        }
        // Differences of the integral are most accurate near its zero, which matters where they are small.
        if self.references.len() == self.tables.len() {
            self.references.push(if high >= fit.least && high < low { range[1] } else { range[0] });
        }
        let reference = self.references[self.tables.len()];
        let samples = (0..=16).map(|k| (fit.function)(wide[0] + (wide[1] - wide[0]) * f64::from(k) / 16.0));
        // One that vanishes at the edge of its domain must not set the scale.
        let floor = fit.least.max(1e-9 * low);
        let common = samples.filter(|&value| value >= floor).reduce(f64::min);
        let least = common.into_iter().chain([high]).filter(|&value| value >= floor).fold(low, f64::min);
        let table = TabulatedProperty::new(whole, reference, wide);
        // A flow carries an enthalpy from one material into another, so equal ones must have the same zero.
        let (slope, zero) = common.filter(|_| has_flow).map_or((least, reference), |common| (common, wide[0]));
        self.gauges.push((least, slope * zero - table.at(zero).1));
        self.tables.push(table);
        Ok(self.tables.len() - 1)
    }

    /// The tables of a species' capacities that this rank has.
    pub fn capacities(&self, species: usize) -> impl Iterator<Item = usize> {
        let of_cells = self.of_cells.get(species).into_iter().flatten().flatten().map(|&table| table as usize);
        self.own.get(species).into_iter().flatten().filter_map(|own| own.capacity).chain(of_cells)
    }

    pub fn conductivity(&self, species: usize, material: usize, axis: usize) -> Option<usize> {
        self.own.get(species)?[material].conductivity[axis]
    }

    /// The table of a cell's capacity, or of its latent heat if the rest does not depend on `u`.
    pub fn capacity(&self, species: usize, material: usize, cell: usize) -> Option<usize> {
        let of_cell = self.of_cells.get(species)?.get(cell).copied().flatten();
        of_cell.map(|table| table as usize).or(self.own[species][material].capacity)
    }

    /// Whether a property jumps within the values that the run begins with.
    pub fn has_jumps(&self) -> bool {
        self.tables.iter().any(|own| own.steepness(own.first_range()).is_infinite())
    }

    /// The values at which all tables are usable, as far as is known.
    fn common_range(&self) -> [f64; 2] {
        let ranges = self.tables.iter().map(TabulatedProperty::usable_range);
        ranges.fold([f64::MIN, f64::MAX], |all, own| [all[0].max(own[0]), all[1].min(own[1])])
    }

    /// Whether [`Self::check`] could fail on any rank.
    pub fn has_limits(&self, ranks: &Ranks) -> bool {
        !self.own.is_empty()
            && ranks.any(self.is_suspect.load(Ordering::Relaxed) || self.common_range() != [f64::MIN, f64::MAX])
    }

    /// Fails if a state is past the values that a property can be used at, by more than `slack(species, u)`.
    pub fn check<T: AdiScalar>(
        &self,
        model: &Model,
        moment: Moment<'_>,
        u: &[T],
        slack: impl Fn(usize, f64) -> f64,
    ) -> Result<(), GridError> {
        let ranks = model.mesh.ranks();
        if !self.has_limits(ranks) {
            return Ok(());
        }
        let ([low, high], is_suspect) = (self.common_range(), self.is_suspect.swap(false, Ordering::Relaxed));
        for (species, values) in u.chunks(model.mesh.block).enumerate() {
            let values = || {
                let numbered = (species * model.mesh.block..).zip(values.iter().map(|value| value.as_f64()));
                numbered.filter(|&(index, _)| model.roles.is_free(index))
            };
            // A front undershoots by a share of its height.
            let ends = values().fold([f64::MIN; 2], |[down, up], (_, u)| [down.max(-u), up.max(u)]);
            let height: f64 = ranks.maxima(ends).iter().sum();
            ranks.agree::<_, GridError>(values().try_for_each(|(index, u)| {
                let slack = || slack(species, u) + 1e-3 * height;
                if is_suspect || !(low..=high).contains(&u) && !(low - slack()..=high + slack()).contains(&u) {
                    self.check_node(model, moment, (species, &model.mesh.locate(index).1), u, slack())?;
                }
                Ok(())
            }))?;
        }
        Ok(())
    }

    fn check_node(
        &self,
        model: &Model,
        moment: Moment<'_>,
        (number, node): (usize, &Node),
        u: f64,
        slack: f64,
    ) -> Result<(), GridError> {
        let (species, point) = (&model.species[number], model.mesh.point(node));
        let check_table = |table: Option<usize>, kind: ValueRule| {
            let Some(table) = table.map(|table| &self.tables[table]).filter(|table| table.piece_at(u).is_endless())
            else {
                return Ok(());
            };
            let [low, high] = table.usable_range();
            if (low - slack..=high + slack).contains(&u) {
                return Ok(());
            }
            let value = table.exact(u);
            let rough = "between there and the initial values it is unusable, or too rough to tabulate";
            let kind = if kind.allows(value) { ValueRule { requirement: rough, ..kind } } else { kind };
            Err(model.refuse_property(kind, number, &point, Some(u), value))
        };
        for cell in model.cells_at(node) {
            let material = species.material_of(cell);
            check_table(self.capacity(number, material, cell), CAPACITY)?;
            for (axis, property) in species.materials[material].conductivity[..model.mesh.axes.len()].iter().enumerate()
            {
                check_table(self.conductivity(number, material, axis), CONDUCTIVITY)?;
                if let AnyProperty::General(field) = property
                    && ![u, u + slack, u - slack].into_iter().any(|u| CONDUCTIVITY.allows(field(&point, moment, u)))
                {
                    return Err(model.refuse_property(CONDUCTIVITY, number, &point, Some(u), field(&point, moment, u)));
                }
            }
        }
        Ok(())
    }
}
