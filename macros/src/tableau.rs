//! A tableau with every matrix present and of the right shape.

use crate::matrix::Matrix;
use crate::number::Number;

#[derive(Debug)]
pub struct Tableau {
    pub name: Option<String>,
    pub description: Option<String>,
    pub order: usize,
    pub order_offset: usize,
    pub stage_order: usize,
    pub c: Vec<Number>,
    pub c_offset: usize,
    pub u: Matrix,
    pub v: Matrix,
    pub implicit: Part,
    pub explicit: Part,
}

/// The implicit or the explicit method of the pair.
#[derive(Debug)]
pub struct Part {
    pub label: &'static str,
    pub a: Matrix,
    pub b: Matrix,
    pub w: Matrix,
}

impl Tableau {
    pub fn parts(&self) -> [&Part; 2] {
        [&self.implicit, &self.explicit]
    }

    /// Whether the first external stage is the solution itself, as in a Runge-Kutta method.
    pub fn solution_is_external(&self) -> bool {
        self.parts().iter().all(|part| {
            let row = &part.w.rows[0];
            row[0].to_f64() == 1.0 && row[1..].iter().all(Number::is_zero)
        })
    }
}

/// `c^k / k!`, entry by entry.
pub fn taylor_terms(c: &[Number], k: usize) -> Vec<Number> {
    c.iter().map(|node| node.taylor(k)).collect()
}

/// The terms of `Σ_l w_{k−l} / l!`: coefficient `k` of an external stage one step later.
pub fn advanced_terms(w_row: &[Number], k: usize) -> Vec<Number> {
    (0..=k).map(|l| &w_row[k - l] * &Number::integer(1).taylor(l)).collect()
}
