//! Rooted trees whose edges are implicit or explicit: the index set of the order conditions.

use crate::matrix::{dot, products};
use crate::number::Number;
use crate::tableau::{Part, Tableau};

pub struct Tree {
    pub order: usize,
    /// The subtrees of the root, such as `I[] E[I[]]`.
    pub branches: String,
    /// The tree's coefficient in `h f(Y_j)`, for each stage.
    pub slopes: Vec<Number>,
    /// The product of the densities of the subtrees.
    branch_density: usize,
    /// Branches are added in a fixed order, so that each tree arises once.
    last_branch: usize,
}

impl Tree {
    /// The tree's coefficient in `h^k y^(k)`, for `k` its order.
    pub fn labellings(&self) -> Number {
        Number::integer((1..self.order).product::<usize>()).over(self.branch_density)
    }

    /// The tree's coefficient in each external stage.
    pub fn external_weights(&self, part: &Part) -> Vec<Number> {
        part.w.column(self.order).iter().map(|w| w * &self.labellings()).collect()
    }

    /// The tree's coefficient in each internal stage.
    fn stage_weights(&self, tableau: &Tableau, part: &Part) -> Vec<Number> {
        let external = self.external_weights(part);
        let rows = part.a.rows.iter().zip(&tableau.u.rows);
        rows.map(|(a, u)| dot(a, &self.slopes) + dot(u, &external)).collect()
    }
}

pub fn up_to_order(tableau: &Tableau) -> Vec<Tree> {
    let mut trees = vec![Tree {
        order: 1,
        branches: String::new(),
        slopes: vec![Number::integer(1); tableau.c.len()],
        branch_density: 1,
        last_branch: 0,
    }];
    for order in 2..=tableau.order {
        let mut grown = Vec::new();
        for (index, branch) in trees.iter().enumerate() {
            for (side, part) in tableau.parts().into_iter().enumerate() {
                let (rank, weights) = (2 * index + side, branch.stage_weights(tableau, part));
                let fits = |trunk: &&Tree| trunk.order + branch.order == order && trunk.last_branch <= rank;
                grown.extend(trees.iter().filter(fits).map(|trunk| Tree {
                    order,
                    branches: format!("{} {}[{}]", trunk.branches, ["I", "E"][side], branch.branches).trim().into(),
                    slopes: products(&trunk.slopes, &weights),
                    branch_density: trunk.branch_density * branch.order * branch.branch_density,
                    last_branch: rank,
                }));
            }
        }
        trees.append(&mut grown);
    }
    trees
}
