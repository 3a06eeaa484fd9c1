//! Reduces a Jacobian to the finest level's stencil.

use super::cut::Cut;
use super::stencil::{Coupling, Links, Stencil};
use super::volumes::infer;
use crate::lines::{Entry, Layout, Shape};
use crate::ranks::Halo;

/// Entries further away than this are no part of a stencil.
const REACH: isize = 4;

/// A Jacobian `J` on a box.
pub(crate) trait Jacobian {
    fn shape(&self) -> &Shape;
    /// Columns past the last row are its ghosts. The shape is that of this rank's box.
    fn halo(&self) -> &Halo {
        Halo::NONE
    }

    fn volumes(&self) -> Volumes;
    /// The relative error of the entries.
    fn rounding(&self) -> f64;
    /// Whether it is held as a sparse matrix, so that a sparse LU of any size is a fair last resort.
    fn is_assembled(&self) -> bool;
    /// One position may come more than once, to be summed.
    fn for_each_entry(&mut self, visit: &mut dyn FnMut(Entry));
    /// `out = J v`. It is called only if `J` is more than links between neighbours.
    fn product(&mut self, v: &[f64], out: &mut [f64]);
}

/// What is known of the weights that make the rows of a Jacobian conserve its fluxes.
pub(crate) enum Volumes {
    Exact(Vec<f64>),
    /// Right on a uniform grid: the mass matrix, or ones.
    Guess(Vec<f64>),
}

/// Gives some entries too little volume to disturb the coarse levels.
pub(crate) fn with_light_pins(mut volumes: Vec<f64>, pinned: &[usize]) -> Volumes {
    if !pinned.is_empty() {
        pinned.iter().for_each(|&index| volumes[index] = f64::INFINITY);
        let least = volumes.iter().copied().fold(1.0, f64::min);
        pinned.iter().for_each(|&index| volumes[index] = 1e-3 * least);
    }
    Volumes::Exact(volumes)
}

struct Collector {
    stencil: Stencil,
    halo: Halo,
    /// The size of the terms in each leak, to tell it from rounding.
    diagonal: Vec<f64>,
    is_exact: bool,
}

/// The most memory that [`collect`] takes.
pub(super) fn collecting_bytes(shape: &Shape, halo: &Halo) -> usize {
    let couplings = shape.species().map_or(0, |axis| 2 * (axis.layout.length - 1));
    ((2 * shape.directions().count() + couplings + 7) * shape.axes[0].layout.unknowns() + 8 * halo.size())
        * size_of::<f64>()
}

/// The stencil of `−sign · J`, and whether it is that exactly rather than nearly.
pub(super) fn collect(jacobian: &mut dyn Jacobian, sign: f64) -> (Stencil, bool) {
    let mut collector = Collector::new(jacobian.shape(), jacobian.halo());
    jacobian.for_each_entry(&mut |entry| collector.add(Entry { value: sign * entry.value, ..entry }));
    collector.finish(jacobian.volumes(), jacobian.rounding())
}

/// The steps from a row to the position of a column along one index, the shorter way round a ring.
fn displacement(layout: &Layout, is_cyclic: bool, row: usize, to: isize) -> isize {
    let (length, straight) = (layout.length as isize, to - layout.position(row) as isize);
    if is_cyclic && 2 * straight.abs() > length { straight - length * straight.signum() } else { straight }
}

impl Collector {
    fn new(shape: &Shape, halo: &Halo) -> Self {
        let zeros = || vec![0.0; shape.axes[0].layout.unknowns()];
        let directions = shape.axes.iter().enumerate().filter(|(_, axis)| !axis.is_species);
        let links = directions.filter(|(index, axis)| axis.layout.length > 1 || halo.chain(*index).is_some()).map(
            |(index, axis)| Links {
                index,
                layout: axis.layout,
                is_cyclic: axis.band.is_cyclic && axis.layout.length > 2,
                up: zeros(),
                down: Some(zeros()),
                cut: halo.chain(index).map(|chain| {
                    let [out, back] = [(); 2].map(|()| [(); 2].map(|()| vec![0.0; axis.layout.lines()]));
                    Cut { chain: chain.clone(), out, back }
                }),
            },
        );
        let stencil = Stencil {
            ranks: halo.ranks().clone(),
            layouts: shape.axes.iter().map(|axis| axis.layout).collect(),
            species: shape.species().map(|axis| axis.layout),
            links: links.collect(),
            couplings: Vec::new(),
            mass: Vec::new(),
            leak: zeros(),
        };
        Self { stencil, halo: halo.clone(), diagonal: zeros(), is_exact: true }
    }

    fn add(&mut self, entry: Entry) {
        let Entry { row, column, value } = entry;
        let Stencil { links, leak, species, layouts, .. } = &mut self.stencil;
        if row == column {
            leak[row] -= value;
            self.diagonal[row] += value.abs();
        }
        if row == column || value == 0.0 {
            return;
        }
        // Most entries link neighbours, and finding that out takes few divisions.
        let (lower, is_own) = (row.min(column), column < leak.len());
        if let Some(links) = links.iter_mut().find(|links| is_own && links.layout.stride == row.abs_diff(column))
            && let Some(down) = &mut links.down
            && links.layout.position(lower) + 1 < links.layout.length
        {
            *(if row == lower { &mut links.up[lower] } else { &mut down[lower] }) += value;
            return leak[row] -= value;
        }
        let ghost = (column >= leak.len()).then(|| self.halo.locate(column));
        let along = |Links { index, layout, is_cyclic, .. }: &Links| {
            displacement(
                layout,
                *is_cyclic,
                row,
                ghost.map_or_else(|| layout.position(column) as isize, |ghost| ghost[*index]),
            )
        };
        let steps: isize = links.iter().map(|links| along(links).abs()).sum();
        let distance = species.map_or(0, |own| {
            // A box that has ghosts has its species last.
            let of_column = ghost.map_or_else(|| own.position(column) as isize, |ghost| ghost[layouts.len() - 1]);
            displacement(&own, false, row, of_column)
        });
        self.is_exact &= steps == isize::from(distance == 0);
        if steps > REACH {
            return;
        }
        if distance != 0 {
            return self.couple(distance, entry);
        }
        leak[row] -= value;
        // An entry beyond the neighbours goes to them with the same first and second moment.
        for links in links {
            let (moved, Layout { length, stride, .. }) = (along(links) as f64, links.layout);
            if moved == 0.0 {
                continue;
            }
            let position = links.layout.position(row);
            let shares = [value * moved * (moved - 1.0) / 2.0, value * moved * (moved + 1.0) / 2.0];
            if let Some(Cut { chain, out, .. }) = &mut links.cut {
                let ends = (0..2).filter(|&end| position == end * (length - 1) && chain.neighbour(end).is_some());
                ends.for_each(|end| out[end][links.layout.line(row)] += shares[end]);
            }
            if links.is_cyclic || position + 1 < length {
                links.up[row] += shares[1];
            }
            if let Some(down) = links.down.as_mut().filter(|_| links.is_cyclic || position > 0) {
                down[if position > 0 { row - stride } else { row + (length - 1) * stride }] += shares[0];
            }
        }
    }

    fn couple(&mut self, distance: isize, entry: Entry) {
        let couplings = &mut self.stencil.couplings;
        let known = couplings.iter().position(|coupling| coupling.distance == distance).unwrap_or_else(|| {
            couplings.push(Coupling { distance, values: vec![0.0; self.diagonal.len()] });
            couplings.len() - 1
        });
        couplings[known].values[entry.row] += entry.value;
    }

    /// Gives all ranks the same couplings, in the same order.
    fn align_couplings(&mut self) {
        let reach = self.stencil.species.map_or(0, |species| species.length as isize - 1);
        let mut is_used = vec![0.0; 2 * reach as usize + 1];
        self.stencil.couplings.iter().for_each(|own| is_used[(own.distance + reach) as usize] = 1.0);
        self.stencil.ranks.maximise(&mut is_used);
        for (distance, _) in (-reach..).zip(is_used).filter(|(_, is_used)| *is_used > 0.0) {
            self.couple(distance, Entry { row: 0, column: 0, value: 0.0 });
        }
        self.stencil.couplings.sort_by_key(|coupling| coupling.distance);
    }

    /// `rounding` is the relative error of the entries.
    fn finish(mut self, volumes: Volumes, rounding: f64) -> (Stencil, bool) {
        for (leak, diagonal) in self.stencil.leak.iter_mut().zip(&self.diagonal) {
            *leak = if leak.abs() <= 8.0 * rounding * diagonal { 0.0 } else { *leak };
        }
        self.align_couplings();
        let is_isolated = self.cut_off_fixed_unknowns();
        let (mut stencil, mut is_exact) = (self.stencil, self.is_exact);
        stencil.mass = match volumes {
            Volumes::Exact(volumes) => volumes,
            Volumes::Guess(guess) => infer(&stencil.links, guess, &is_isolated),
        };
        let Stencil { links, couplings, mass, leak, .. } = &mut stencil;
        for values in couplings.iter_mut().map(|coupling| &mut coupling.values).chain([leak]) {
            values.iter_mut().zip(&*mass).for_each(|(value, volume)| *value *= volume);
        }
        links.iter_mut().for_each(|links| is_exact &= weigh_and_upwind(links, mass));
        let is_exact = stencil.ranks.all(is_exact);
        (stencil, is_exact)
    }

    /// A link to an unknown that has none of its own is a leak to a given value. Returns which those are.
    fn cut_off_fixed_unknowns(&mut self) -> Vec<bool> {
        let Stencil { links, leak, .. } = &mut self.stencil;
        let mut is_isolated = vec![true; leak.len()];
        for links in &*links {
            links
                .for_each(|index, below, _| is_isolated[index] &= links.up[index] == 0.0 && links.down()[below] == 0.0);
            if let Some(cut) = &links.cut {
                cut.rows(&links.layout).for_each(|(end, line, row)| is_isolated[row] &= cut.out[end][line] == 0.0);
            }
        }
        for links in links {
            if let Some(cut) = &mut links.cut {
                let beyond = cut.beyond(&links.layout, |index| is_isolated[index].into());
                for (end, line, row) in cut.rows(&links.layout).filter(|&(end, line, _)| beyond[end][line] > 0.0) {
                    self.is_exact &= cut.out[end][line] == 0.0;
                    leak[row] += std::mem::take(&mut cut.out[end][line]);
                }
            }
            let (mut up, mut down) = (links.up.clone(), links.down().to_vec());
            links.for_each(|index, _, above| {
                for (row, column, link) in [(index, above, &mut up[index]), (above, index, &mut down[index])] {
                    if is_isolated[column] && *link != 0.0 {
                        leak[row] += std::mem::take(link);
                        self.is_exact = false;
                    }
                }
            });
            (links.up, links.down) = (up, Some(down));
        }
        is_isolated
    }
}

/// Multiplies the rows by their volumes, and adds diffusion where central differences of a flow
/// leave a negative link, on which line smoothing diverges. Returns whether none was added.
fn weigh_and_upwind(links: &mut Links, volumes: &[f64]) -> bool {
    let (mut up, mut down) = (vec![0.0; volumes.len()], vec![0.0; volumes.len()]);
    let (mut is_symmetric, mut is_unchanged) = (true, true);
    links.for_each(|index, _, above| {
        let (forward, backward) = (volumes[index] * links.up[index], volumes[above] * links.down()[index]);
        let added = (-forward.min(backward)).max(0.0);
        (up[index], down[index]) = (forward + added, backward + added);
        is_unchanged &= added == 0.0;
        is_symmetric &= (forward - backward).abs() <= 1e-12 * forward;
    });
    (links.up, links.down) = (up, (!is_symmetric).then_some(down));
    if let Some(cut) = &mut links.cut {
        cut.rows(&links.layout).for_each(|(end, line, row)| cut.out[end][line] *= volumes[row]);
        cut.chain.swap(&cut.out, &mut cut.back);
        for (forward, backward) in cut.out.iter_mut().flatten().zip(cut.back.iter_mut().flatten()) {
            let added = (-forward.min(*backward)).max(0.0);
            (*forward, *backward, is_unchanged) = (*forward + added, *backward + added, is_unchanged && added == 0.0);
        }
    }
    is_unchanged
}
