//! Checks that a tableau is the method it claims to be.

use crate::fault::{Fault, bail};
use crate::matrix::products;
use crate::number::Number;
use crate::tableau::{Part, Tableau, advanced_terms, taylor_terms};
use crate::trees;

/// Relative to the terms of a condition: coefficients written with 16 digits pass.
const TOLERANCE: f64 = 1e-14;
const MAX_TREE_ORDER: usize = 6;

pub fn verify(tableau: &Tableau) -> Result<(), Fault> {
    triangularity(&tableau.implicit, 1)?;
    triangularity(&tableau.explicit, 0)?;
    preconsistency(tableau)?;
    for part in tableau.parts() {
        stage_conditions(tableau, part)?;
        output_conditions(tableau, part)?;
    }
    if tableau.stage_order + 1 < tableau.order {
        coupling_conditions(tableau)?;
    }
    zero_stability(tableau)?;
    has_solution(tableau)
}

/// Fails unless the terms on the two sides have equal sums.
fn balance(left: Vec<Number>, right: Vec<Number>, offset: usize, condition: impl Fn() -> String) -> Result<(), Fault> {
    let size: f64 = left.iter().chain(&right).map(|term| term.to_f64().abs()).sum();
    let residual = (left.into_iter().sum::<Number>() - right.into_iter().sum()).to_f64();
    if residual.abs() > TOLERANCE * size.max(1.0) {
        bail!(
            offset,
            "{} fails with residual {residual:.2e}; check the coefficients in it, and give each exactly or to 16 digits",
            condition()
        );
    }
    Ok(())
}

/// Row `i` of `A` must be zero from column `i + first_zero` on.
fn triangularity(part: &Part, first_zero: usize) -> Result<(), Fault> {
    for (i, row) in part.a.rows.iter().enumerate() {
        if let Some(j) = (i + first_zero..row.len()).find(|&j| !row[j].is_zero()) {
            let strictly = if first_zero == 0 { "strictly " } else { "" };
            bail!(
                part.a.offsets[i],
                "`{}.A` must be {strictly}lower triangular, but row {}, column {} is {}",
                part.label,
                i + 1,
                j + 1,
                row[j].to_f64()
            );
        }
        if row[i].to_f64() < 0.0 {
            bail!(
                part.a.offsets[i],
                "the diagonal of `{}.A` must not be negative, but it is in row {}",
                part.label,
                i + 1
            );
        }
    }
    Ok(())
}

fn preconsistency(tableau: &Tableau) -> Result<(), Fault> {
    let w0 = tableau.implicit.w.column(0);
    let Tableau { u, v, explicit, .. } = tableau;
    for (i, row) in u.rows.iter().enumerate() {
        balance(products(row, &w0), vec![Number::integer(1)], u.offsets[i], || {
            format!("preconsistency, U w_0 = 1, in row {}", i + 1)
        })?;
    }
    for (i, row) in v.rows.iter().enumerate() {
        balance(products(row, &w0), vec![w0[i].clone()], v.offsets[i], || {
            format!("preconsistency, V w_0 = w_0, in row {}", i + 1)
        })?;
        balance(vec![explicit.w.rows[i][0].clone()], vec![w0[i].clone()], explicit.w.offsets[i], || {
            format!("preconsistency, the same w_0 in both `W`, in row {}", i + 1)
        })?;
    }
    Ok(())
}

fn stage_conditions(tableau: &Tableau, part: &Part) -> Result<(), Fault> {
    for k in 1..=tableau.stage_order {
        let (nodes, w) = (taylor_terms(&tableau.c, k - 1), part.w.column(k));
        for (i, a) in part.a.rows.iter().enumerate() {
            let terms = [products(a, &nodes), products(&tableau.u.rows[i], &w)].concat();
            balance(terms, vec![tableau.c[i].taylor(k)], part.a.offsets[i], || {
                format!(
                    "the stage condition of order {k} on row {} of `{}.A`, A c^(k-1)/(k-1)! + U w_k = c^k/k!,",
                    i + 1,
                    part.label
                )
            })?;
        }
    }
    Ok(())
}

fn output_conditions(tableau: &Tableau, part: &Part) -> Result<(), Fault> {
    for k in 1..=tableau.order {
        let (nodes, w) = (taylor_terms(&tableau.c, k - 1), part.w.column(k));
        for (i, b) in part.b.rows.iter().enumerate() {
            let terms = [products(b, &nodes), products(&tableau.v.rows[i], &w)].concat();
            balance(terms, advanced_terms(&part.w.rows[i], k), part.b.offsets[i], || {
                format!(
                    "the condition of order {k} on row {} of `{}.B`, B c^(k-1)/(k-1)! + V w_k = sum of w_(k-l)/l!,",
                    i + 1,
                    part.label
                )
            })?;
        }
    }
    Ok(())
}

/// With a low stage order, the conditions above no longer imply those of the other trees.
fn coupling_conditions(tableau: &Tableau) -> Result<(), Fault> {
    if tableau.order > MAX_TREE_ORDER {
        bail!(tableau.order_offset, "past order {MAX_TREE_ORDER}, the stage order must be at least `order` - 1");
    }
    for tree in trees::up_to_order(tableau) {
        for part in tableau.parts() {
            let external = tree.external_weights(part);
            for (i, b) in part.b.rows.iter().enumerate() {
                let terms = [products(b, &tree.slopes), products(&tableau.v.rows[i], &external)].concat();
                let exact = advanced_terms(&part.w.rows[i], tree.order);
                let exact = exact.iter().map(|term| term * &tree.labellings()).collect();
                balance(terms, exact, part.b.offsets[i], || {
                    format!(
                        "the coupling condition of order {} for the tree [{}] on row {} of `{}.B`",
                        tree.order,
                        tree.branches,
                        i + 1,
                        part.label
                    )
                })?;
            }
        }
    }
    Ok(())
}

fn zero_stability(tableau: &Tableau) -> Result<(), Fault> {
    let largest = |m: &[Vec<f64>]| m.iter().flatten().fold(0.0, |sum, entry| sum + entry.abs());
    let mut power = tableau.v.rounded();
    let bound = 1e4 * largest(&power).max(1.0);
    for _ in 0..24 {
        let entry = |row: &[f64], j: usize| row.iter().zip(&power).map(|(a, other)| a * other[j]).sum();
        power = power.iter().map(|row| (0..row.len()).map(|j| entry(row, j)).collect()).collect();
        if largest(&power) > bound {
            bail!(tableau.v.offsets[0], "the powers of `V` grow without bound, so the method is not zero-stable");
        }
    }
    Ok(())
}

fn has_solution(tableau: &Tableau) -> Result<(), Fault> {
    let ends_at_one = tableau.c.last().is_some_and(|node| node.to_f64() == 1.0);
    if tableau.solution_is_external() || ends_at_one && tableau.stage_order + 1 >= tableau.order {
        return Ok(());
    }
    bail!(
        tableau.c_offset,
        "no stage holds the solution: either end `c` with 1, at a stage order of at least `order` - 1, or make the first row of both `W` equal 1, 0, 0, ..."
    )
}
