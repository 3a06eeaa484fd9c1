//! Builds and holds the partitions of a problem.

use super::detect::{Detected, DetectedBox, Supply, UnsplitDetected};
use super::domain::{ClampedFunction, Domain};
use super::handle::{Equations, Forcing, Implicit, ImplicitEquations, Mass};
use super::operator::OperatorSplit;
use super::unsplit::Unsplit;
use super::{NewtonSettings, Origin, Partitions, Split, SplitInfo, UnsplitReason, Variables};
use crate::error::AdiError;
use crate::ranks::Ranks;
use crate::vector::{AdiScalar, Tolerances};
use diffsol::{LinearSolver, Matrix};
use std::any::Any;
use std::cell::Cell;
use std::rc::Rc;

/// How the stages are to be solved. A problem that cannot take a solve mode takes the next one that it can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SolveMode {
    Split,
    /// Unsplit by the multigrid, for the reason given.
    Multigrid(UnsplitReason),
    /// Unsplit by the user's linear solver, after the others have failed.
    Direct,
}

impl SolveMode {
    /// Unsplit for the time being, with the split still to be had.
    pub const CHOSEN_UNSPLIT: Self = Self::Multigrid(UnsplitReason::Cheaper);
}

/// Equations that bring their own partitions.
pub(crate) trait OwnSplit<T> {
    fn directions(&self) -> usize;

    fn ranks(&self) -> &Ranks;

    /// The share of the state's entries that are unknowns.
    fn free_share(&self) -> f64;

    /// Whether some unknowns have no capacity, and so are stiff along all directions at any step.
    fn lacks_capacity(&self) -> bool;

    /// What the partitions integrate, unless that is a state and so many variations as they are.
    fn variables(&self, t: T, variations: usize) -> Result<Option<Rc<dyn Variables<T>>>, AdiError>;

    /// Around `(t, y)`, perhaps from what [`Partitions::into_spare`] has left.
    fn partitions(
        &self,
        newton: &NewtonSettings<T>,
        mode: SolveMode,
        point: (T, &[T]),
        spare: Option<Box<dyn Any>>,
    ) -> Result<Box<dyn Partitions<T>>, AdiError>;
}

/// What the partitions are made from.
#[derive(Clone)]
pub(crate) enum SplitSource<'a, M: Matrix> {
    Declared {
        split: Split<'a, M>,
        eqn: &'a dyn Equations<M>,
    },
    Own(&'a dyn OwnSplit<M::T>),
    /// With the sides of the grid if the user states them, and the correlation that the method bears explicitly.
    Jacobian {
        eqn: &'a dyn ImplicitEquations<M>,
        /// Present if the state has variations.
        forcing: Option<&'a dyn Forcing<M>>,
        sides: Option<Vec<usize>>,
        largest_correlation: f64,
        supply: Cell<Supply>,
    },
}

impl<'a, M: Matrix> SplitSource<'a, M> {
    fn forcing(&self) -> Option<&'a dyn Forcing<M>> {
        if let Self::Jacobian { forcing, .. } = self { *forcing } else { None }
    }

    /// The ranks that share the state.
    pub fn ranks(&self) -> Ranks {
        if let Self::Own(own) = self { own.ranks().clone() } else { Ranks::ALONE }
    }

    /// See [`OwnSplit::free_share`].
    pub fn free_share(&self) -> f64 {
        if let Self::Own(own) = self { own.free_share() } else { 1.0 }
    }

    /// The fewest implicit partitions that a solve mode can have, as far as is known without building them.
    pub fn fewest_partitions(&self, mode: SolveMode) -> usize {
        match self {
            Self::Declared { split, .. } => split.implicit.len(),
            Self::Own(own) if mode == SolveMode::Split => own.directions(),
            _ => 1,
        }
    }
}

/// Where a run gets its partitions. A clone has none until it builds them.
pub(crate) trait Partitioner<T> {
    /// Makes the partitions around `(t, y)`. After an error there are none.
    fn build(&mut self, mode: SolveMode, t: T, y: &[T]) -> Result<(), AdiError>;
    /// Whether the partitions come from a Jacobian, so that [`SolveMode::Direct`] is open.
    fn is_detected(&self) -> bool;
    /// See [`OwnSplit::variables`].
    fn variables(&self, t: T, variations: usize) -> Result<Option<Rc<dyn Variables<T>>>, AdiError>;
    /// See [`Partitions::set_tolerances`]. They hold for later partitions too.
    fn set_tolerances(&mut self, tolerances: &Rc<Tolerances<T>>);

    fn current(&self) -> Option<&dyn Partitions<T>>;
    fn current_mut(&mut self) -> Option<&mut dyn Partitions<T>>;
}

enum Built<'a, M: Matrix, LS> {
    Own(Box<dyn Partitions<M::T>>),
    Detected(Box<Detected<'a, M>>),
    Multigrid(Box<Unsplit<M::T, UnsplitDetected<'a, M>>>),
    Operators(Box<OperatorSplit<'a, M, LS>>),
}

pub(crate) struct ProblemPartitioner<'a, M: Matrix, LS> {
    source: SplitSource<'a, M>,
    newton: NewtonSettings<M::T>,
    domain: Rc<Domain<M::T>>,
    built: Option<Built<'a, M, LS>>,
}

impl<'a, M: Matrix, LS> ProblemPartitioner<'a, M, LS> {
    /// `start` is the initial state.
    pub fn new(source: SplitSource<'a, M>, newton: NewtonSettings<M::T>, start: &[M::T]) -> Self {
        let start = if matches!(source, SplitSource::Own(_)) { Vec::new() } else { start.to_vec() };
        Self { source, domain: Rc::new(Domain { tolerances: newton.tolerances.clone(), start }), newton, built: None }
    }
}

impl<M: Matrix, LS> Clone for ProblemPartitioner<'_, M, LS> {
    fn clone(&self) -> Self {
        Self { source: self.source.clone(), newton: self.newton.clone(), domain: self.domain.clone(), built: None }
    }
}

impl<'a, M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> ProblemPartitioner<'a, M, LS> {
    fn direct(&self, eqn: &'a dyn ImplicitEquations<M>, info: SplitInfo) -> Result<Built<'a, M, LS>, AdiError> {
        Ok(Built::Operators(Box::new(OperatorSplit::unsplit(
            eqn,
            self.source.forcing(),
            &self.domain,
            info,
            self.newton.clone(),
        )?)))
    }

    fn multigrid(&self, whole: UnsplitDetected<'a, M>, info: SplitInfo) -> Result<Built<'a, M, LS>, AdiError> {
        let par = whole.parallelism();
        Ok(Built::Multigrid(Box::new(Unsplit::new(whole, info, self.newton.clone(), par)?)))
    }

    fn built_for(
        &self,
        mode: SolveMode,
        (t, y): (M::T, &[M::T]),
        spare: Option<Box<dyn Any>>,
    ) -> Result<Built<'a, M, LS>, AdiError> {
        let (eqn, sides, largest_correlation, supply) = match (&self.source, mode) {
            (SplitSource::Declared { split, eqn }, _) => {
                let operators = OperatorSplit::new(split, &self.domain, self.newton.clone())?;
                return Ok(Built::Operators(Box::new(operators.checked_against(*eqn, t, y)?)));
            }
            (SplitSource::Own(own), _) => return own.partitions(&self.newton, mode, (t, y), spare).map(Built::Own),
            (SplitSource::Jacobian { eqn, sides, largest_correlation, supply, .. }, _) => {
                (*eqn, sides.as_deref(), *largest_correlation, supply)
            }
        };
        let rhs =
            ClampedFunction { op: Implicit::Rhs(eqn), domain: self.domain.clone(), forcing: self.source.forcing() };
        let read = || {
            let reading = DetectedBox::new(rhs, Mass::of(eqn), supply, sides, t, y)?;
            if self.source.forcing().is_some() && supply.get() == Supply::MatrixOnly {
                let remedy = "implement the Jacobian's product with a vector, and for an adjoint its transpose's";
                return Err(AdiError::Unsupported {
                    feature: "sensitivities with an assembled Jacobian alone",
                    remedy,
                });
            }
            Ok(reading)
        };
        match mode {
            SolveMode::Split => match read()?.map(|reading| reading.split(largest_correlation, t, y)) {
                Ok(detected) if detected.is_safe() => Ok(Built::Detected(Box::new(detected))),
                Ok(detected) => {
                    let origin = Origin::Unsplit(UnsplitReason::StrongCoupling);
                    let info = SplitInfo { origin, implicit: 1, has_explicit: false, ..detected.info().clone() };
                    self.multigrid(detected.into_reading().whole(t, y), info)
                }
                Err(info) => self.direct(eqn, info),
            },
            // Without the split, a shape that does not fit is no error: it only costs speed.
            SolveMode::Multigrid(reason) => match read() {
                Ok(Ok(reading)) => self.multigrid(reading.whole(t, y), SplitInfo::unsplit(reason)),
                Err(error @ (AdiError::OutOfMemory { .. } | AdiError::Unsupported { .. })) => Err(error),
                _ => self.direct(eqn, SplitInfo::unsplit(reason)),
            },
            SolveMode::Direct => self.direct(eqn, SplitInfo::unsplit(UnsplitReason::Abandoned)),
        }
    }
}

impl<M: Matrix<T: AdiScalar>, LS: LinearSolver<M>> Partitioner<M::T> for ProblemPartitioner<'_, M, LS> {
    fn build(&mut self, mode: SolveMode, t: M::T, y: &[M::T]) -> Result<(), AdiError> {
        // The old partitions' memory is needed for the new.
        let spare = match self.built.take() {
            Some(Built::Own(own)) if mode == SolveMode::CHOSEN_UNSPLIT => own.into_spare(),
            _ => None,
        };
        self.built = Some(self.built_for(mode, (t, y), spare)?);
        Ok(())
    }

    fn is_detected(&self) -> bool {
        matches!(self.source, SplitSource::Jacobian { .. })
    }

    fn variables(&self, t: M::T, variations: usize) -> Result<Option<Rc<dyn Variables<M::T>>>, AdiError> {
        if let SplitSource::Own(own) = self.source { own.variables(t, variations) } else { Ok(None) }
    }

    fn set_tolerances(&mut self, tolerances: &Rc<Tolerances<M::T>>) {
        self.newton.tolerances = tolerances.clone();
        self.current_mut().into_iter().for_each(|partitions| partitions.set_tolerances(tolerances));
    }

    fn current(&self) -> Option<&dyn Partitions<M::T>> {
        Some(match self.built.as_ref()? {
            Built::Own(own) => &**own,
            Built::Detected(detected) => &**detected,
            Built::Multigrid(unsplit) => &**unsplit,
            Built::Operators(operators) => &**operators,
        })
    }

    fn current_mut(&mut self) -> Option<&mut dyn Partitions<M::T>> {
        Some(match self.built.as_mut()? {
            Built::Own(own) => &mut **own,
            Built::Detected(detected) => &mut **detected,
            Built::Multigrid(unsplit) => &mut **unsplit,
            Built::Operators(operators) => &mut **operators,
        })
    }
}
