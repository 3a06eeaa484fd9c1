//! Extrapolates the values of one output on finer and finer grids, and estimates the error of the result.
//!
//! Richardson's extrapolation makes one sequence from another, by removing a power of the spacing. Each sequence is judged
//! by how its own last entries differ, as Roache's grid convergence index judges the first, and the best one is taken.

// The constants were chosen on the seeds below 200,000 of the problems that `docs/accuracy.md` describes.

/// A few entries may agree by chance. So an error is at least a share of the last correction.
#[derive(Clone, Copy)]
struct Chance {
    /// It falls with the square of the entries beyond two.
    of_three_entries: f64,
    least: f64,
}

/// The powers that are removed in turn: those of a smooth problem, and those of one with a jump on a node or an upwind flow.
const LADDERS: [([f64; 4], Chance); 2] = [
    ([2.0, 4.0, 6.0, 8.0], Chance { of_three_entries: 0.01, least: 0.003 }),
    ([1.0, 2.0, 3.0, 4.0], Chance { of_three_entries: 0.8, least: 0.15 }),
];
/// For a power that is only known from the values themselves.
const OBSERVED: Chance = Chance { of_three_entries: 0.8, least: 0.15 };
/// A power of a ladder is removed if the observed order is within this share of it.
const MATCH: f64 = 0.1;
/// An order is regular if it has changed by less than this share.
const REGULAR: f64 = 0.25;
/// Up to this order a sequence diverges.
const LEAST_ORDER: f64 = 0.05;
/// The factors of safety: for a regular order, an irregular one, a staircase, and after an observed order is removed.
const SAFE_REGULAR: f64 = 4.0;
const SAFE_IRREGULAR: f64 = 1.5;
const SAFE_STAIRCASE: f64 = 2.0;
const SAFE_OBSERVED: f64 = 3.0;
/// An irregular sequence is taken to have this share of the order that was last removed.
const IRREGULAR_ORDER: f64 = 0.9;
/// Differences up to this many times the solver's error say nothing of the grid's.
const NOISE: f64 = 3.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trend {
    /// It no longer changes by more than the solver's error.
    Settled,
    Converging,
    /// Converging, with an order that is still falling to that of a corner.
    Slowing,
    Irregular,
    Diverging,
}

#[derive(Clone, Debug)]
pub(super) struct Estimate {
    pub value: Vec<f64>,
    pub error: f64,
    pub order: f64,
    /// The order at which the error is taken to fall.
    pub rate: f64,
    pub trend: Trend,
    /// Whether there are enough grids to trust it.
    pub is_confirmed: bool,
}

/// An output on each grid so far. It is one number, or a field whose norm is the RMS.
pub(super) struct Series {
    /// The first grid's is 1.
    spacings: Vec<f64>,
    samples: Vec<Vec<f64>>,
    solver_error: f64,
    relative_error: f64,
    has_staircase: bool,
}

/// A linear combination of the samples.
type Weights = Vec<f64>;

struct Candidate {
    weights: Weights,
    error: f64,
    rate: f64,
}

/// Of the values that are not NaN.
pub(super) fn rms(values: impl Iterator<Item = f64>) -> f64 {
    let known = values.filter(|value| !value.is_nan());
    let (norm, count) = known.fold((0.0, 0.0), |(norm, count): (f64, f64), value| (norm.hypot(value), count + 1.0));
    norm / count.sqrt()
}

fn difference(first: &[f64], second: &[f64]) -> Weights {
    first.iter().zip(second).map(|(first, second)| first - second).collect()
}

impl Chance {
    fn share(self, entries: usize) -> f64 {
        (self.of_three_entries / (entries as f64 - 2.0).powi(2)).max(self.least)
    }
}

impl Estimate {
    pub fn unknown(value: Vec<f64>) -> Self {
        Self { value, error: f64::INFINITY, order: f64::NAN, rate: 1.0, trend: Trend::Irregular, is_confirmed: false }
    }
}

impl Series {
    /// The solver's error on any grid is taken as the sum of an absolute part and a relative one.
    pub fn new(solver_error: f64, relative_error: f64, has_staircase: bool) -> Self {
        Self { spacings: Vec::new(), samples: Vec::new(), solver_error, relative_error, has_staircase }
    }

    /// Adds the grid whose cells are divided into so many `parts`.
    pub fn push(&mut self, parts: usize, sample: Vec<f64>) {
        self.spacings.push(1.0 / parts as f64);
        self.samples.push(sample);
    }

    /// For weights that sum to zero. The differences from the finest grid lose no digits.
    fn change<'s>(&'s self, weights: &'s [f64]) -> impl Iterator<Item = f64> + 's {
        let finest = self.samples[self.samples.len() - 1].iter().enumerate();
        finest.map(move |(at, finest)| {
            self.samples.iter().zip(weights).map(|(own, weight)| weight * (own[at] - finest)).sum()
        })
    }

    fn distance(&self, first: &[f64], second: &[f64]) -> f64 {
        rms(self.change(&difference(first, second)))
    }

    /// What some weights leave of a power of the spacing.
    fn share(&self, weights: &[f64], power: f64) -> f64 {
        weights.iter().zip(&self.spacings).map(|(weight, spacing)| weight * spacing.powf(power)).sum()
    }

    /// The sequence without a power of the spacing, which is one entry shorter.
    fn without(&self, sequence: &[Weights], power: f64) -> Vec<Weights> {
        let of_pair = |pair: &[Weights]| {
            let [coarse, fine] = [0, 1].map(|at| self.share(&pair[at], power));
            pair[0].iter().zip(&pair[1]).map(|(a, b)| (coarse * b - fine * a) / (coarse - fine)).collect()
        };
        sequence.windows(2).map(of_pair).collect()
    }

    /// The order that the last three entries show, unless they are fewer or oscillate.
    fn order(&self, sequence: &[Weights]) -> Option<f64> {
        let [first, second, third] = sequence.last_chunk()?;
        let (earlier, later) = (difference(second, first), difference(third, second));
        let size = rms(self.change(&later));
        let products =
            self.change(&earlier).zip(self.change(&later)).map(|(a, b)| (a / size * (b / size), (b / size).powi(2)));
        let (along, squares) =
            products.filter(|own| !own.0.is_nan()).fold((0.0, 0.0), |sum, own| (sum.0 + own.0, sum.1 + own.1));
        // The ends keep the halves from being a power that has been removed.
        let (ratio, mut bracket) = (Some(along / squares).filter(|&ratio| ratio > 0.0)?, [-3.1, 12.3]);
        for _ in 0..30 {
            let power = 0.5 * (bracket[0] + bracket[1]);
            bracket[usize::from(self.share(&earlier, power) / self.share(&later, power) > ratio)] = power;
        }
        Some(bracket[0])
    }

    /// The largest error of the last entry that so many before it suggest. `size` gives an entry's error in any unit.
    fn envelope(&self, sequence: &[Weights], back: usize, size: impl Fn(usize) -> f64) -> f64 {
        let last = sequence.len() - 1;
        let suggested =
            |entry: usize| self.distance(&sequence[entry], &sequence[last]) / (size(entry) / size(last) - 1.0).abs();
        (last.saturating_sub(back)..last).map(suggested).fold(0.0, f64::max)
    }

    /// The last entry of each sequence on a ladder that the observed orders support.
    fn climb(&self, mut sequence: Vec<Weights>, (ladder, chance): ([f64; 4], Chance), candidates: &mut Vec<Candidate>) {
        let (mut removed, mut correction) = (None, 0.0);
        // Behind a first-order term there may be half powers and logarithms, which pass for the power that is removed.
        let share_after = |is_later: bool, share: f64| if is_later && ladder[0] == 1.0 { 1.0 } else { share };
        for power in ladder {
            let (entries, last) = (sequence.len(), sequence[sequence.len() - 1].clone());
            let orders = [self.order(&sequence), self.order(&sequence[..entries - 1])];
            let regular =
                orders[0].zip(orders[1]).filter(|(now, before)| (now - before).abs() < REGULAR * now.max(1.0));
            let (rate, safety, back) = match regular {
                _ if self.has_staircase => (1.0, SAFE_STAIRCASE, 3),
                Some((now, before)) => (now.min(before).min(power), SAFE_REGULAR, 2),
                None => {
                    let seen =
                        orders.iter().take(entries - 2).try_fold(f64::MIN, |most, order| Some(most.max((*order)?)));
                    let seen = seen.filter(|_| entries > 2).unwrap_or(f64::MAX);
                    (removed.map_or(1.0, |own: f64| IRREGULAR_ORDER * own).min(seen), SAFE_IRREGULAR, 3)
                }
            };
            // A power that has been removed has no share, but one beside it has.
            let spread = self.envelope(&sequence, back, |entry| self.share(&sequence[entry], rate + 1e-4));
            if rate > LEAST_ORDER && (removed.is_some() || power > 1.0) {
                let share = removed.map_or(0.0, |own| share_after(own > ladder[0], chance.share(entries)));
                candidates.push(Candidate {
                    weights: last.clone(),
                    error: (safety * spread).max(share * correction),
                    rate,
                });
            }
            if self.has_staircase || entries <= 3 {
                return;
            }
            let is_steady = |&(now, before): &(f64, f64)| (now - before).abs() < REGULAR * now && now < power - 0.1;
            if let Some((rate, _)) = regular.filter(is_steady).filter(|own| own.0 > LEAST_ORDER) {
                let fitted = self.without(&sequence, rate);
                let spacings = &self.spacings[self.spacings.len() - fitted.len()..];
                let spread = self.envelope(&fitted, 3, |entry| spacings[entry].powf(rate));
                let (weights, share) =
                    (fitted[entries - 2].clone(), share_after(removed.is_some(), OBSERVED.share(entries - 1)));
                let error = (SAFE_OBSERVED * spread).max(share * self.distance(&weights, &last));
                candidates.push(Candidate { weights, error, rate });
            }
            // Beside a corner's term there is always one of second order.
            let is_behind = power == 2.0 && removed.is_none() && regular.is_some_and(|own| own.0 < power);
            if !is_behind && orders[0].is_none_or(|order| (order - power).abs() >= MATCH * power) {
                return;
            }
            sequence = self.without(&sequence, power);
            (removed, correction) = (Some(power), self.distance(&sequence[entries - 2], &last));
        }
    }

    pub fn estimate(&self) -> Estimate {
        let (grids, finest) = (self.samples.len(), &self.samples[self.samples.len() - 1]);
        if grids == 1 {
            return Estimate::unknown(finest.clone());
        }
        let plain: Vec<Weights> = (0..grids).map(|own| (0..grids).map(|at| f64::from(at == own)).collect()).collect();
        let noise = self.solver_error + self.relative_error * rms(finest.iter().copied());
        let back = if self.has_staircase { 3 } else { 2 };
        let range = plain[grids.saturating_sub(back + 1)..].iter().map(|own| self.distance(own, &plain[grids - 1]));
        let range = range.fold(0.0, f64::max);
        if range <= NOISE * noise {
            let (error, is_confirmed) = (range + noise, grids > back);
            return Estimate { error, trend: Trend::Settled, is_confirmed, ..Estimate::unknown(finest.clone()) };
        }

        let mut candidates = Vec::new();
        LADDERS.into_iter().for_each(|ladder| self.climb(plain.clone(), ladder, &mut candidates));
        candidates.iter_mut().for_each(|own| own.error += noise * own.weights.iter().map(|own| own.abs()).sum::<f64>());
        let (order, trend) = self.trend(&plain);
        let best =
            candidates.into_iter().filter(|_| trend != Trend::Diverging).min_by(|a, b| a.error.total_cmp(&b.error));
        let Some(Candidate { weights, error, rate }) = best else {
            return Estimate { order, trend, ..Estimate::unknown(finest.clone()) };
        };
        let value = self.change(&weights).zip(finest).map(|(change, finest)| finest + change).collect();
        let is_confirmed = grids > 3 || grids == 3 && (0.5..2.5).contains(&order) && !self.has_staircase;
        Estimate { value, error, order, rate, trend, is_confirmed }
    }

    /// The observed order. A corner's hides behind the second-order term, and so is looked for without that too.
    fn trend(&self, plain: &[Weights]) -> (f64, Trend) {
        let Some(order) = self.order(plain) else { return (f64::NAN, Trend::Irregular) };
        let before = self.order(&plain[..plain.len() - 1]);
        if order <= LEAST_ORDER && before.is_some_and(|before| before <= 2.0 * LEAST_ORDER) {
            return (order, Trend::Diverging);
        }
        let rest = self.without(plain, 2.0);
        let is_regular = before.is_some_and(|before| (order - before).abs() < REGULAR * order) && order < 1.98;
        match (self.order(&rest).filter(|_| is_regular && !self.has_staircase), self.order(&rest[..rest.len() - 1])) {
            (Some(now), before) if (LEAST_ORDER..2.6).contains(&now) => {
                let is_falling = before.is_none_or(|before| (0.1..1.0).contains(&(before - now)));
                (order.min(now), if is_falling { Trend::Slowing } else { Trend::Converging })
            }
            _ => (order, Trend::Converging),
        }
    }
}
