//! Finds a jump in a function of one number, also beneath a smooth change that is far larger.

/// A fourth difference that is less than this share of the second ones belongs to a smooth function.
const SMOOTH: f64 = 3e-3;
/// The fourth difference across a jump falls threefold at most as its interval is halved. That of a smooth function or
/// a kink keeps falling, and has faded at this share.
const FADED: f64 = 0.2;
/// The share of a change that one part of an interval has to hold for the search to go on there: at first, and after so
/// many halvings. A root such as `u^0.2` is steep, but no jump.
const CONCENTRATED: [f64; 2] = [0.6, 0.97];
const EARLY_HALVINGS: u32 = 24;

/// The function's value at a point, if it has one.
type ScalarFunction<'f> = &'f mut dyn FnMut(f64) -> Option<f64>;

/// A function's values at five even [points](Self::points) from one end to the other.
#[derive(Clone, Copy)]
pub(crate) struct Bracket {
    pub ends: [f64; 2],
    pub values: [f64; 5],
}

/// A function's values at two points. A search leaves them within rounding of each other.
pub(crate) struct Discontinuity {
    pub ends: [f64; 2],
    pub values: [f64; 2],
}

impl Bracket {
    pub fn points([first, last]: [f64; 2]) -> [f64; 5] {
        [0.0, 0.25, 0.5, 0.75, 1.0].map(|share| if share < 1.0 { first + share * (last - first) } else { last })
    }

    fn fourth_difference(&self) -> f64 {
        let [a, b, c, d, e] = self.values;
        ((a - c) + (e - c) - 4.0 * ((b - c) + (d - c))).abs()
    }

    /// What a smooth function does not explain of the fourth difference.
    pub fn roughness(&self) -> f64 {
        let bends = self.values.windows(3).map(|three| ((three[0] - three[1]) + (three[2] - three[1])).abs());
        self.fourth_difference() - SMOOTH * bends.fold(0.0, f64::max)
    }

    /// What the rounding of the points adds to the fourth difference. It shows at a late date.
    fn noise(&self) -> f64 {
        let ([first, last], change) = (self.ends, self.values[4] - self.values[0]);
        64.0 * f64::EPSILON * (change * first.abs().max(last.abs()) / (last - first)).abs()
    }

    /// The quarter that holds most of the change, if one does.
    fn steep_quarter(&self) -> Option<Discontinuity> {
        let points = Self::points(self.ends);
        let quarter = |at: usize| Discontinuity {
            ends: [points[at], points[at + 1]],
            values: [self.values[at], self.values[at + 1]],
        };
        let whole: f64 = (0..4).map(|at| quarter(at).size()).sum();
        (0..4).map(quarter).find(|own| own.size() >= CONCENTRATED[0] * whole)
    }

    /// Of the windows of half the width, the one with the largest fourth difference.
    fn halved(&self, function: ScalarFunction<'_>) -> Option<Self> {
        let (old, mut points, mut values) = (Self::points(self.ends), [self.ends[1]; 9], [self.values[4]; 9]);
        for at in 0..4 {
            let middle = 0.5 * (old[at] + old[at + 1]);
            points[2 * at..][..2].copy_from_slice(&[old[at], middle]);
            values[2 * at..][..2].copy_from_slice(&[self.values[at], function(middle)?]);
        }
        let window =
            |at: usize| Self { ends: [points[at], points[at + 4]], values: std::array::from_fn(|k| values[at + k]) };
        (0..5).map(window).max_by(|a, b| a.fourth_difference().total_cmp(&b.fourth_difference()))
    }

    /// A jump of more than the first of the `least` sizes, or than the second if a smooth change masks it.
    pub fn find_step(mut self, least: [f64; 2], function: ScalarFunction<'_>) -> Option<Discontinuity> {
        let faded = (FADED * self.fourth_difference()).max(least[1]);
        for _ in 0..f64::MANTISSA_DIGITS {
            // A jump against the slope may leave another quarter the steepest.
            if let Some(step) = self.steep_quarter().and_then(|quarter| quarter.narrowed(least[0], function)) {
                return Some(step);
            }
            (self.roughness() > faded + self.noise()).then_some(())?;
            self = self.halved(function)?;
        }
        None
    }
}

impl Discontinuity {
    pub fn size(&self) -> f64 {
        (self.values[1] - self.values[0]).abs()
    }

    /// Whether other values at the ends lack most of the step.
    pub fn is_gone(&self, [before, after]: [f64; 2]) -> bool {
        (after - before).abs() < 0.25 * self.size()
    }

    /// Keeps the half with more of the change until the ends meet, unless the change spreads out or gets below `least`.
    fn narrowed(mut self, least: f64, function: ScalarFunction<'_>) -> Option<Self> {
        for count in 0..f64::MANTISSA_DIGITS {
            let (whole, middle) = (self.size(), 0.5 * (self.ends[0] + self.ends[1]));
            (whole > least && whole.is_finite()).then_some(())?;
            if self.ends.contains(&middle) {
                break;
            }
            let value = function(middle)?;
            let end = usize::from((value - self.values[0]).abs() > (self.values[1] - value).abs());
            (self.ends[end], self.values[end]) = (middle, value);
            (self.size() >= CONCENTRATED[usize::from(count >= EARLY_HALVINGS)] * whole).then_some(())?;
        }
        Some(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn search(ends: [f64; 2], function: impl Fn(f64) -> f64) -> Option<Discontinuity> {
        let window = Bracket { ends, values: Bracket::points(ends).map(&function) };
        window.find_step([1e-9, 1e-6], &mut |x| Some(function(x)))
    }

    #[test]
    fn a_small_jump_is_found_anywhere_on_a_wave() {
        for (start, size) in [0.0, 0.3, 1.5, 1e6].into_iter().flat_map(|own| [1e-5, -1e-3, 1.0].map(|size| (own, size)))
        {
            for place in (0..20).map(|k| start + 0.001 + 0.005 * f64::from(k)) {
                let found = search([start, start + 0.1], |x| x.sin() + if x > place { size } else { 0.0 });
                let [before, after] = found.expect("there is a jump").ends;
                assert!(before <= place && place < after, "{size} at {place}");
                assert!(after - before <= f64::EPSILON * (start + 0.1), "{size} at {place}");
            }
        }
    }

    #[test]
    fn what_is_steep_but_continuous_is_no_jump() {
        let functions: [fn(f64) -> f64; 4] =
            [|x| (x / 1e-5).tanh(), |x| x.abs() + x.sin(), |x| (300.0 * x).sin(), |x| x.max(0.0).powf(0.2)];
        // At a late date, the last digit of the time would itself make a step of the root.
        for (date, count) in [(0.0, 4), (1.7e9, 3)] {
            for ends in [[-0.03, 0.07], [0.0, 0.1], [1e-3, 1.1e-3]] {
                let is_found = |own: &fn(f64) -> f64| search(ends.map(|end| date + end), |x| own(x - date)).is_some();
                assert_eq!(functions[..count].iter().position(is_found), None, "{ends:?} at {date}");
            }
        }
    }
}
