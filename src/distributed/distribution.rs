//! The user's say in how the ranks share a problem.

use super::transport::Mpi;
use super::{DistributedEquations, DistributedProblem};
use crate::grid::{GridBuilder, GridError, Reduction, RootView, Sharing};
use crate::ranks::Ranks;
use crate::vector::AdiScalar;
use diffsol::Matrix;
use mpi::traits::Communicator;
use std::sync::Arc;

/// The ranks of a communicator, and how they share a problem. A reference to a communicator converts to one.
#[derive(Clone)]
#[must_use]
pub struct Distribution<'c> {
    communicator: &'c dyn Communicator,
    sharing: Sharing,
}

impl<'c> Distribution<'c> {
    /// With the cuts that should be quickest, and no root or output function.
    pub fn new(communicator: &'c impl Communicator) -> Self {
        Self { communicator, sharing: Sharing::default() }
    }

    /// The number of pieces along each axis. Their product must be the number of ranks, which are counted with axis 0 fastest.
    pub fn cuts(mut self, pieces: &[usize]) -> Self {
        self.sharing.division.pieces = Some(pieces.to_vec());
        self
    }

    /// Gives the builder's root function each rank's part of the state, and looks for the zeros of this reduction of the results.
    pub fn roots(mut self, reduction: Reduction) -> Self {
        self.sharing.roots = Some(RootView::Part(reduction));
        self
    }

    /// Gives it the readings of the builder's [`sensors`](GridBuilder::sensors) in place of the state.
    pub fn roots_of_sensors(mut self) -> Self {
        self.sharing.roots = Some(RootView::Sensors);
        self
    }

    /// Gives the builder's output function each rank's part of the state, and every rank this reduction of the results.
    pub fn outputs(mut self, reduction: Reduction) -> Self {
        self.sharing.outputs = Some(reduction);
        self
    }
}

impl<'c, C: Communicator> From<&'c C> for Distribution<'c> {
    fn from(communicator: &'c C) -> Self {
        Self::new(communicator)
    }
}

impl std::fmt::Debug for Distribution<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut fields = f.debug_struct("Distribution");
        fields
            .field("ranks", &self.communicator.size())
            .field("cuts", &self.sharing.division.pieces)
            .finish_non_exhaustive()
    }
}

impl<const D: usize, M: Matrix<T: AdiScalar>> GridBuilder<D, M> {
    /// Like [`Self::build`], with the grid cut into a box for each rank of a communicator. It needs the feature `mpi`.
    ///
    /// Every rank calls it with the same description. From then on, a panic on any of them ends the job.
    ///
    /// # Errors
    /// Every rank gets the same error. Besides the causes of [`Self::build`], the grid may be too small for the cuts, or
    /// have a root or an output function without the [`Distribution`] saying how that sees the state. Only a rank whose
    /// thread may not call MPI, by the granted thread level, fails alone.
    pub fn build_distributed<'c>(self, ranks: impl Into<Distribution<'c>>) -> Result<DistributedProblem<M>, GridError> {
        let Distribution { communicator, mut sharing } = ranks.into();
        let transport = Arc::new(Mpi::new(communicator)?);
        sharing.division.ranks = Ranks::new(transport.clone());
        self.build_as(&sharing, |grid| DistributedEquations::new(grid, transport)).map(DistributedProblem)
    }
}
