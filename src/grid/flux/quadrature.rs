//! The integral of a conductivity between two values of `u`, where it has no table.

/// A law that is this close to a straight line between two values needs no more points.
const STRAIGHT: f64 = 1e-6;
/// The share of the whole by which Simpson's rule may differ from Lobatto's on a piece. The error is about its square.
const TOLERANCE: f64 = 1e-7;
/// No piece is longer than this share of the size of `u`, so that equal values at its points hide no peak.
const LONGEST: f64 = 1.0 / 16.0;
/// Bounds the work on a law that is noisy, or on an iterate that has strayed far.
const MOST_HALVINGS: usize = 400;

/// A range of `u`, with the law's values at its start, its middle and its end.
#[derive(Clone, Copy)]
struct Piece {
    ends: [f64; 2],
    values: [f64; 3],
    integral: f64,
    /// Infinite if it is too long to tell.
    error: f64,
}

impl Piece {
    /// By Lobatto's rule of five points.
    fn new(law: &mut impl FnMut(f64) -> f64, ends: [f64; 2], values: [f64; 3], longest: f64) -> Self {
        let (middle, length, [first, centre, last]) = (0.5 * (ends[0] + ends[1]), ends[1] - ends[0], values);
        let offset = 0.5 * length * (3.0_f64 / 7.0).sqrt();
        let inner = law(middle - offset) + law(middle + offset);
        let integral = length * (9.0 * (first + last) + 49.0 * inner + 64.0 * centre) / 180.0;
        let error = if length.abs() > longest { f64::INFINITY } else { (integral - simpson(length, values)).abs() };
        Self { ends, values, integral, error }
    }

    fn halves(&self, law: &mut impl FnMut(f64) -> f64, longest: f64) -> [Self; 2] {
        let middle = 0.5 * (self.ends[0] + self.ends[1]);
        [0, 1].map(|half| {
            let ends = [[self.ends[0], middle], [middle, self.ends[1]]][half];
            let values = [self.values[half], law(0.5 * (ends[0] + ends[1])), self.values[half + 1]];
            Self::new(law, ends, values, longest)
        })
    }
}

fn simpson(length: f64, [first, centre, last]: [f64; 3]) -> f64 {
    length * (first + 4.0 * centre + last) / 6.0
}

/// The integral from the first end to the second of a law that is not negative, and its values at the two. `scale` is
/// the size of `u`. The ends are among the points, so a law that is steep at one of them is not missed.
pub(super) fn integrate(mut law: impl FnMut(f64) -> f64, ends: [f64; 2], scale: f64) -> [f64; 3] {
    let (first, length) = (law(ends[0]), ends[1] - ends[0]);
    if length == 0.0 || !length.is_finite() {
        return [length * first, first, first];
    }
    let values @ [_, centre, last] = [first, law(ends[0] + 0.5 * length), law(ends[1])];
    let longest = LONGEST * scale.max(length.abs());
    if length.abs() <= longest && (first + last - 2.0 * centre).abs() <= STRAIGHT * centre {
        return [simpson(length, values), first, last];
    }
    let mut worst = Piece::new(&mut law, ends, values, longest);
    let (mut others, mut total) = (Vec::<Piece>::new(), worst.integral);
    while worst.error > TOLERANCE * total.abs() && others.len() < MOST_HALVINGS {
        others.extend(worst.halves(&mut law, longest));
        total = others.iter().map(|piece| piece.integral).sum();
        let place = (0..others.len()).max_by(|&a, &b| others[a].error.total_cmp(&others[b].error));
        worst = others.swap_remove(place.unwrap_or(0));
    }
    [total, first, last]
}
