//! The layer of other ranks' unknowns around a rank's box. These *ghosts* are numbered after its own.

use super::{Chain, Message, Ranks};

/// Four axes and the species.
const MAX_AXES: usize = 5;

/// A position along each axis, counted from the box's first unknown.
pub(crate) type Offset = [isize; MAX_AXES];

/// The ghosts of one neighbour: across a face, an edge or a corner.
#[derive(Clone, Debug)]
struct HaloRegion {
    /// −1, 0 or 1 along each axis.
    steps: Offset,
    peer: usize,
    /// Among the ghosts.
    start: usize,
    size: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Halo {
    ranks: Ranks,
    chains: Vec<Chain>,
    /// Of the box, with the species last.
    sides: Vec<usize>,
    unknowns: usize,
    /// In the order of their [`code`].
    regions: Vec<HaloRegion>,
}

fn code(steps: &Offset) -> usize {
    steps.iter().rev().fold(0, |code, step| 3 * code + (step + 1) as usize)
}

impl Halo {
    /// The halo of a box that is not cut.
    pub const NONE: &Self =
        &Self { ranks: Ranks::ALONE, chains: Vec::new(), sides: Vec::new(), unknowns: 0, regions: Vec::new() };

    pub fn new(ranks: &Ranks, chains: &[Chain], species: usize) -> Self {
        let sides: Vec<usize> = chains.iter().map(|chain| chain.own().len()).chain([species]).collect();
        let mut halo = Self {
            ranks: ranks.clone(),
            chains: chains.to_vec(),
            unknowns: sides.iter().product(),
            sides,
            regions: Vec::new(),
        };
        for code in (0..3_usize.pow(chains.len() as u32)).filter(|_| !ranks.is_alone()) {
            let step = |axis: usize| (code / 3_usize.pow(axis as u32) % 3) as isize - 1;
            let steps = std::array::from_fn(|axis| if axis < chains.len() { step(axis) } else { 0 });
            let mut moves = chains.iter().zip(steps).filter(|(_, step)| *step != 0);
            let peer = moves.try_fold(ranks.rank(), |peer, (chain, step)| {
                Some(peer + chain.neighbour(usize::from(step > 0))? - ranks.rank())
            });
            if let Some(peer) = peer.filter(|_| steps != Offset::default()) {
                let size = halo.sides_of(&steps).product();
                halo.regions.push(HaloRegion { steps, peer, start: halo.size(), size });
            }
        }
        halo
    }

    pub fn ranks(&self) -> &Ranks {
        &self.ranks
    }

    /// Of an axis that is cut.
    pub fn chain(&self, axis: usize) -> Option<&Chain> {
        self.chains.get(axis).filter(|chain| chain.is_cut())
    }

    /// The number of ghosts.
    pub fn size(&self) -> usize {
        self.regions.last().map_or(0, |last| last.start + last.size)
    }

    fn sides_of(&self, steps: &Offset) -> impl DoubleEndedIterator<Item = usize> + ExactSizeIterator {
        self.sides.iter().zip(*steps).map(|(&side, step)| if step == 0 { side } else { 1 })
    }

    fn region(&self, steps: &Offset) -> Option<&HaloRegion> {
        Some(&self.regions[self.regions.binary_search_by_key(&code(steps), |region| code(&region.steps)).ok()?])
    }

    /// The number of the ghost at an offset, which is at most one step outside the box along each axis.
    pub fn index(&self, offset: &Offset) -> Option<usize> {
        let step = |axis: usize, &side: &usize| offset[axis].div_euclid(side as isize);
        let steps = std::array::from_fn(|axis| self.sides.get(axis).map_or(0, |side| step(axis, side)));
        let places = self.sides_of(&steps).zip(offset).rev();
        let within = places.fold(0, |index, (side, at)| index * side + at.rem_euclid(side as isize) as usize);
        Some(self.unknowns + self.region(&steps)?.start + within)
    }

    /// The offset of an unknown or a ghost.
    pub fn locate(&self, index: usize) -> Offset {
        let (steps, mut rest) = index.checked_sub(self.unknowns).map_or((Offset::default(), index), |ghost| {
            let region = &self.regions[self.regions.partition_point(|region| region.start <= ghost) - 1];
            (region.steps, ghost - region.start)
        });
        let mut offset = steps;
        for ((at, side), whole) in offset.iter_mut().zip(self.sides_of(&steps)).zip(&self.sides) {
            *at = if *at > 0 { *whole as isize } else { *at + (rest % side) as isize };
            rest /= side;
        }
        offset
    }

    /// The place among the ghosts of those beyond one end of the lines along an axis. They follow in the order of the lines.
    pub fn face(&self, axis: usize, end: usize) -> Option<usize> {
        let steps = std::array::from_fn(|other| if other == axis { 2 * end as isize - 1 } else { 0 });
        self.region(&steps).map(|region| region.start)
    }

    /// Fills in the `ghosts` that lie beyond cuts of the `axes` alone, from the neighbours' `value` of their unknowns.
    pub fn fetch(&self, axes: &[usize], value: &dyn Fn(usize) -> f64, ghosts: &mut [f64]) {
        let is_wanted = |region: &HaloRegion| (0..MAX_AXES).all(|axis| region.steps[axis] == 0 || axes.contains(&axis));
        let (mut layers, mut incoming, mut rest) = (Vec::new(), Vec::new(), ghosts);
        for region @ HaloRegion { steps, peer, size, .. } in &self.regions {
            let values = rest.split_off_mut(..*size).expect("there is room for every ghost");
            if is_wanted(region) {
                incoming.push(Message { peer: *peer, tag: code(steps), values });
                let own: Vec<f64> = self.outermost(steps).into_iter().map(value).collect();
                layers.push((*peer, code(&steps.map(|step| -step)), own));
            }
        }
        let outgoing = layers.iter().map(|(peer, tag, values)| Message { peer: *peer, tag: *tag, values: &values[..] });
        self.ranks.exchange(&outgoing.collect::<Vec<_>>(), &mut incoming);
    }

    /// The values of all ghosts, from the neighbours' `value` of their unknowns.
    pub fn ghosts(&self, value: &dyn Fn(usize) -> f64) -> Vec<f64> {
        let mut ghosts = vec![0.0; self.size()];
        self.fetch(&[0, 1, 2, 3], value, &mut ghosts);
        ghosts
    }

    /// For `sums` of the unknowns and then the ghosts: adds those of the ghosts to their owners', and drops them.
    pub fn return_sums(&self, sums: &mut Vec<f64>) {
        let (ghosts, mut received) = (sums.split_off(sums.len() - self.size()), vec![0.0; self.size()]);
        let (mut outgoing, mut incoming, mut rest) = (Vec::new(), Vec::new(), &mut received[..]);
        for HaloRegion { steps, peer, start, size } in &self.regions {
            let values = rest.split_off_mut(..*size).expect("there is room for every ghost");
            incoming.push(Message { peer: *peer, tag: code(steps), values });
            let values = &ghosts[*start..][..*size];
            outgoing.push(Message { peer: *peer, tag: code(&steps.map(|step| -step)), values });
        }
        self.ranks.exchange(&outgoing, &mut incoming);
        let owners = self.regions.iter().flat_map(|region| self.outermost(&region.steps));
        owners.zip(received).for_each(|(index, sum)| sums[index] += sum);
    }

    /// The unknowns that are the ghosts of the neighbour at `steps`.
    fn outermost(&self, steps: &Offset) -> Vec<usize> {
        let (mut indices, mut stride) = (vec![0], 1);
        for (&side, &step) in self.sides.iter().zip(steps) {
            let places = if step > 0 { side - 1 } else { 0 }..if step < 0 { 1 } else { side };
            indices = places.flat_map(|at| indices.iter().map(move |inner| at * stride + inner)).collect();
            stride *= side;
        }
        indices
    }
}
