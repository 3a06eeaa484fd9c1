//! One difference quotient of a function with many values, and the estimate of its error.

/// The most by which rounding changes a value, in units of its last place.
const ROUNDINGS: f64 = 4.0;

/// A function's values at the number that it is differentiated by.
#[derive(Clone, Copy)]
pub(crate) struct Values<'v> {
    pub at: f64,
    /// Values that are not finite do not count.
    pub values: &'v [f64],
    /// So many values in a row have one unit, and are judged together.
    pub group: usize,
    /// Their relative error.
    pub rounding: f64,
}

/// How good the derivatives of one group of values are. Each number is the largest in the group.
#[derive(Clone, Copy, Default)]
pub(crate) struct Accuracy {
    pub slope: f64,
    /// The change of the slope over the step. It is the yardstick where the slope is zero.
    pub bend: f64,
    /// The error that a third point shows, and the one that rounding may cause in the values that have changed.
    pub truncation: f64,
    pub noise: f64,
    /// The slope that rounding could hide in any of the values.
    pub blindness: f64,
}

pub(crate) struct Quotient {
    /// The high end, the low end, and the point between them that shows the error.
    pub nodes: [f64; 3],
    pub is_central: bool,
    pub derivatives: Vec<f64>,
    /// How far each value at the third point is from the curve through the others.
    pub misfits: Vec<f64>,
    pub groups: Vec<Accuracy>,
}

impl Values<'_> {
    /// The relative error at which a quotient is good enough.
    pub fn goal(&self) -> f64 {
        self.rounding.powf(0.45)
    }

    /// Whether a function still has all its values at another number.
    pub fn allows(&self, others: &[f64]) -> bool {
        others.iter().zip(self.values).all(|(other, own)| other.is_finite() || !own.is_finite())
    }
}

impl Accuracy {
    pub fn size(&self) -> f64 {
        self.slope.max(self.bend)
    }

    pub fn error(&self) -> f64 {
        self.truncation + self.noise
    }

    /// Whether no value has changed.
    pub fn is_flat(&self) -> bool {
        self.size() == 0.0 && self.truncation == 0.0
    }
}

impl Quotient {
    /// From the values at the `nodes`. One end is the number itself if the quotient is one-sided.
    pub fn new(centre: &Values<'_>, nodes: [f64; 3], [above, below, between]: [&[f64]; 3]) -> Self {
        let [high, low, inner] = nodes.map(|node| node - centre.at);
        let (inverse_span, is_central) = ((high - low).recip(), high != 0.0 && low != 0.0);
        // The weights of the ends in the parabola or the line at the third point, and what turns its misfit into an error.
        let (weights, gain) = if is_central {
            let weights = [inner / high * (inner - low) * inverse_span, inner / low * (high - inner) * inverse_span];
            (weights, (high / (high - inner) * (low / (inner - low)) / inner).abs())
        } else {
            let weights = [(inner - low) * inverse_span, (high - inner) * inverse_span];
            (weights, inverse_span / (weights[0] * weights[1]))
        };
        let length = centre.values.len();
        let (mut derivatives, mut misfits) = (Vec::with_capacity(length), Vec::with_capacity(length));
        let mut groups = vec![Accuracy::default(); length.div_ceil(centre.group)];
        for (own, (first, values)) in
            groups.iter_mut().zip((0..).step_by(centre.group).zip(centre.values.chunks(centre.group)))
        {
            for (index, &value) in (first..).zip(values) {
                let [up, down, off] = [above[index] - value, below[index] - value, between[index] - value];
                let (slope, misfit) = ((up - down) * inverse_span, off - weights[0] * up - weights[1] * down);
                derivatives.push(slope);
                misfits.push(misfit);
                if value.is_finite() {
                    let noise = ROUNDINGS * centre.rounding * value.abs().max(above[index].abs()) * inverse_span;
                    own.slope = own.slope.max(slope.abs());
                    own.bend = own.bend.max(if is_central { (up + down).abs() * inverse_span } else { 0.0 });
                    own.truncation = own.truncation.max(misfit.abs() * gain);
                    own.noise = own.noise.max(if [up, down, off] == [0.0; 3] { 0.0 } else { noise });
                    own.blindness = own.blindness.max(noise);
                }
            }
        }
        Self { nodes, is_central, derivatives, misfits, groups }
    }

    pub fn span(&self) -> f64 {
        self.nodes[0] - self.nodes[1]
    }
}
