//! Checks shapes, and derives the matrices that a file leaves out.

use crate::fault::{Fault, bail};
use crate::matrix::{Matrix, dot, solve};
use crate::number::Number;
use crate::parse::{Stated, StatedPart};
use crate::tableau::{Part, Tableau, advanced_terms, taylor_terms};

pub fn complete(stated: Stated) -> Result<Tableau, Fault> {
    let (stages, externals) = (stated.c.len(), stated.v.rows.len());
    check_shape(&stated.v, "V", externals, externals)?;
    let u = match &stated.u {
        Some(u) => u.clone(),
        None if stages == externals => Matrix::identity(stages, stated.c_offset),
        None => bail!(
            stated.c_offset,
            "`c` has {stages} entries and `V` has {externals} rows; make them agree, or state `U`"
        ),
    };
    check_shape(&u, "U", stages, externals)?;
    Ok(Tableau {
        implicit: complete_part(&stated, &stated.implicit, &u)?,
        explicit: complete_part(&stated, &stated.explicit, &u)?,
        name: stated.name,
        description: stated.description,
        order: stated.order,
        order_offset: stated.order_offset,
        stage_order: stated.stage_order,
        c: stated.c,
        c_offset: stated.c_offset,
        u,
        v: stated.v,
    })
}

fn check_shape(matrix: &Matrix, name: &str, rows: usize, columns: usize) -> Result<(), Fault> {
    let wanted = format!("`{name}` must be {rows} × {columns}, with its zeros written out");
    if matrix.rows.len() != rows {
        bail!(matrix.offsets[0], "{wanted}, but it has {} rows", matrix.rows.len());
    }
    match matrix.rows.iter().position(|row| row.len() != columns) {
        Some(i) => bail!(matrix.offsets[i], "{wanted}, but the length of row {} is {}", i + 1, matrix.rows[i].len()),
        None => Ok(()),
    }
}

fn complete_part(stated: &Stated, part: &StatedPart, u: &Matrix) -> Result<Part, Fault> {
    let (stages, externals, label) = (stated.c.len(), stated.v.rows.len(), part.label);
    check_shape(&part.a, &format!("{label}.A"), stages, stages)?;
    let w = match &part.w {
        Some(w) => w.clone(),
        None => derive_w(stated, part, u)?,
    };
    check_shape(&w, &format!("{label}.W"), externals, stated.order + 1)?;
    let b = match &part.b {
        Some(b) => b.clone(),
        None => derive_b(stated, part, &w)?,
    };
    check_shape(&b, &format!("{label}.B"), externals, stages)?;
    Ok(Part { label, a: part.a.clone(), b, w })
}

fn derive_w(stated: &Stated, part: &StatedPart, u: &Matrix) -> Result<Matrix, Fault> {
    let columns = stated.order + 1;
    if u.is_identity() && stated.stage_order == stated.order {
        // w_k = c^k/k! − A c^(k−1)/(k−1)!
        return Ok(Matrix::from_fn(part.a.offsets.clone(), columns, |i, k| match k {
            0 => Number::integer(1),
            _ => stated.c[i].taylor(k) - dot(&part.a.rows[i], &taylor_terms(&stated.c, k - 1)),
        }));
    }
    if stated.v.rows.len() == 1 {
        return Ok(Matrix::from_fn(vec![part.offset], columns, |_, k| Number::integer(u8::from(k == 0))));
    }
    bail!(
        part.offset,
        "state `{}.W`: it can be derived only if `U` is the identity and the stage order equals the order, or if there is one external stage",
        part.label
    )
}

fn derive_b(stated: &Stated, part: &StatedPart, w: &Matrix) -> Result<Matrix, Fault> {
    // B c^(k−1)/(k−1)! = Σ_l w_(k−l)/l! − V w_k, for k = 1..p
    let row = |i: usize| {
        let equation = |k: usize| {
            let advanced: Number = advanced_terms(&w.rows[i], k).into_iter().sum();
            let mut equation = taylor_terms(&stated.c, k - 1);
            equation.push(advanced - dot(&stated.v.rows[i], &w.column(k)));
            equation
        };
        solve((1..=stated.order).map(equation).collect())
    };
    let is_square = stated.c.len() == stated.order;
    match is_square.then(|| (0..w.rows.len()).map(row).collect()).flatten() {
        Some(rows) => Ok(Matrix { rows, offsets: w.offsets.clone() }),
        None => bail!(
            part.offset,
            "state `{}.B`: it can be derived only if `c` has exactly `order` entries, all different",
            part.label
        ),
    }
}
