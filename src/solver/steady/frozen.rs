//! Equations whose time stands still while the solver's goes on.

use crate::error::AdiError;
use crate::split::{
    Experience, Linearisation, Lines, NewtonSettings, OwnSplit, Partitioner, Partitions, SolveMode, SplitInfo, Stages,
    Variables, Variation, Verdict, Visit, Work,
};
use crate::vector::{AdiScalar, Stage, Tolerances};
use std::rc::Rc;

/// A partitioner, and at once its partitions, at the time `t` whatever time they are given.
pub(super) struct Frozen<T, P> {
    pub t: T,
    pub inner: P,
}

impl<T: AdiScalar, P: Partitioner<T>> Frozen<T, P> {
    fn own(&self) -> &dyn Partitions<T> {
        self.inner.current().expect("they are lent only once they are built")
    }

    fn own_mut(&mut self) -> &mut dyn Partitions<T> {
        self.inner.current_mut().expect("they are lent only once they are built")
    }
}

impl<T: AdiScalar, P: Partitioner<T>> Partitioner<T> for Frozen<T, P> {
    fn build(&mut self, mode: SolveMode, _: T, y: &[T]) -> Result<(), AdiError> {
        self.inner.build(mode, self.t, y)
    }

    fn is_detected(&self) -> bool {
        self.inner.is_detected()
    }

    fn variables(&self, _: T, variations: usize) -> Result<Option<Rc<dyn Variables<T>>>, AdiError> {
        let freeze = |inner: Rc<dyn Variables<T>>| Rc::new(Frozen { t: self.t, inner }) as _;
        Ok(self.inner.variables(self.t, variations)?.map(freeze))
    }

    fn set_tolerances(&mut self, tolerances: &Rc<Tolerances<T>>) {
        self.inner.set_tolerances(tolerances);
    }

    fn current(&self) -> Option<&dyn Partitions<T>> {
        self.inner.current().is_some().then_some(self)
    }

    fn current_mut(&mut self) -> Option<&mut dyn Partitions<T>> {
        self.inner.current().is_some().then_some(self)
    }
}

impl<T: AdiScalar> Variables<T> for Frozen<T, Rc<dyn Variables<T>>> {
    fn encode(&self, _: f64, y: &mut [T], dy: Option<&mut [T]>) {
        self.inner.encode(self.t.as_f64(), y, dy);
    }

    fn decode(&self, _: f64, y: &mut [T], dy: Option<&mut [T]>, near: &[T]) {
        self.inner.decode(self.t.as_f64(), y, dy, near);
    }

    fn jump(&self, _: [f64; 2], _: &Tolerances<T>) -> bool {
        false
    }
}

impl<T: AdiScalar, P: Partitioner<T>> Stages<T> for Frozen<T, P> {
    fn evaluate(&mut self, partition: usize, _: T, y: &[T], scale: T, out: &mut [T]) -> Result<(), AdiError> {
        let t = self.t;
        self.own_mut().evaluate(partition, t, y, scale, out)
    }

    fn solve(&mut self, partition: usize, stage: &mut Stage<'_, T>) -> Result<(), AdiError> {
        let t = std::mem::replace(&mut stage.t, self.t);
        let outcome = self.own_mut().solve(partition, stage);
        stage.t = t;
        outcome
    }

    fn with_lines(&mut self, _: T, h: f64, gamma: f64, visit: &mut dyn FnMut(Lines<'_, T>)) -> Result<(), AdiError> {
        let t = self.t;
        self.own_mut().with_lines(t, h, gamma, &mut |Lines { units, solve }| {
            let solve = |partition: usize, first: usize, stage: &mut Stage<'_, T>| {
                let own = std::mem::replace(&mut stage.t, t);
                solve(partition, first, stage);
                stage.t = own;
            };
            visit(Lines { units, solve: &solve });
        })
    }

    fn constrain(&mut self, _: T, y: &mut [T]) {
        let t = self.t;
        self.own_mut().constrain(t, y);
    }
}

impl<T: AdiScalar, P: Partitioner<T>> Partitions<T> for Frozen<T, P> {
    fn info(&self) -> &SplitInfo {
        self.own().info()
    }

    fn with_variation(&mut self, variation: Variation<'_, T>, visit: Visit<'_, T>) -> Result<(), AdiError> {
        let t = self.t;
        self.own_mut().with_variation(Variation { t, ..variation }, visit)
    }

    fn stiffness(&mut self, _: T, y: &[T]) -> Result<f64, AdiError> {
        let t = self.t;
        self.own_mut().stiffness(t, y)
    }

    fn circulation(&self) -> f64 {
        self.own().circulation()
    }

    fn factor_bytes(&self) -> usize {
        self.own().factor_bytes()
    }

    fn take_work(&mut self) -> Work {
        self.own_mut().take_work()
    }

    fn tolerances(&mut self, y: &[T]) -> Option<&Tolerances<T>> {
        self.own_mut().tolerances(y)
    }

    fn review(&mut self, _: T, h: f64, y: &[T]) -> Result<Verdict, AdiError> {
        let t = self.t;
        self.own_mut().review(t, h, y)
    }

    fn linearisation(&self) -> Option<Linearisation<T>> {
        self.own().linearisation()
    }

    fn follow(&mut self, _: [T; 2], y: &[T]) -> bool {
        let t = self.t;
        self.own_mut().follow([t; 2], y)
    }

    fn linearise(&mut self, _: T, y: &[T]) -> Result<(), AdiError> {
        let t = self.t;
        self.own_mut().linearise(t, y)
    }

    fn experience(&self) -> Experience<T> {
        self.own().experience()
    }

    fn resume(&mut self, experience: Experience<T>) {
        self.own_mut().resume(experience);
    }

    fn extend(&mut self) {
        self.own_mut().extend();
    }

    fn holds_at(&mut self, _: T, y: &[T]) -> bool {
        let t = self.t;
        self.own_mut().holds_at(t, y)
    }
}

/// The partitions of equations that bring their own, without the code for a Jacobian of some matrix type.
pub(super) struct OwnPartitioner<'e> {
    pub equations: &'e dyn OwnSplit<f64>,
    pub newton: NewtonSettings<f64>,
    pub built: Option<Box<dyn Partitions<f64>>>,
}

impl Partitioner<f64> for OwnPartitioner<'_> {
    fn build(&mut self, mode: SolveMode, t: f64, y: &[f64]) -> Result<(), AdiError> {
        self.built = None;
        self.built = Some(self.equations.partitions(&self.newton, mode, (t, y), None)?);
        Ok(())
    }

    fn is_detected(&self) -> bool {
        false
    }

    fn variables(&self, t: f64, variations: usize) -> Result<Option<Rc<dyn Variables<f64>>>, AdiError> {
        self.equations.variables(t, variations)
    }

    fn set_tolerances(&mut self, tolerances: &Rc<Tolerances<f64>>) {
        self.newton.tolerances = tolerances.clone();
        self.built.iter_mut().for_each(|partitions| partitions.set_tolerances(tolerances));
    }

    fn current(&self) -> Option<&dyn Partitions<f64>> {
        self.built.as_deref()
    }

    fn current_mut(&mut self) -> Option<&mut dyn Partitions<f64>> {
        Some(&mut **self.built.as_mut()?)
    }
}
