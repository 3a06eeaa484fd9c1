//! Lines that are eliminated from both ends towards the middle.
//!
//! Two threads then keep to the halves of the vector that they have in every other pass. Strips of
//! whole lines would move half of it between their caches, which can take ten times as long as the solve.

use super::fused::FusedPanel;
use super::layout::first_half;
use super::sweep::Sweep;
use super::tridiagonal::Panel;
use crate::vector::{AdiScalar, for_chunks};
use faer::MatMut;
use faer::reborrow::ReborrowMut;

/// `y` and `f` on some lines, with their positions in the order of elimination.
type Half<'a, T> = (MatMut<'a, T>, Option<MatMut<'a, T>>);

/// Work on both halves of a strip, and their joint.
type OnHalves<T, F> = fn(&mut [Panel<'_, T, F>; 2], &[F]);

impl<T: AdiScalar, F: AdiScalar> Sweep<'_, T, F> {
    /// Solves for the whole vector, which is one block.
    pub(super) fn twisted(&self, y: &mut [T], f: Option<&mut [T]>, is_threaded: bool) {
        let (stride, length, lanes) = (self.layout.stride, self.layout.length, self.panels.lanes);
        let halve = |values| {
            let (top, bottom) =
                MatMut::from_column_major_slice_mut(values, stride, length).split_at_col_mut(first_half(length));
            (top, bottom.reverse_cols_mut())
        };
        let ((y_top, y_bottom), (f_top, f_bottom)) = (halve(y), f.map(halve).unzip());
        let mut halves = [(y_top, f_top), (y_bottom, f_bottom)];
        let in_strips = |[top, bottom]: &mut [Half<'_, T>; 2], work: OnHalves<T, F>| {
            let strip = |lane: usize, (top, bottom)| {
                work(
                    &mut [self.half(0, lane, top), self.half(1, lane, bottom)],
                    self.factors_at(lane).after(length).values,
                );
            };
            for_chunks((reborrow(top), reborrow(bottom)), (stride, lanes), false, &strip, |(), ()| ());
        };
        if !is_threaded {
            // A strip at a time stays in the cache.
            return in_strips(&mut halves, |[top, bottom], joint| {
                top.forward();
                bottom.forward();
                top.join(bottom, joint);
                bottom.backward();
                top.backward();
            });
        }
        let in_halves = |halves: &mut [Half<'_, T>], pass: fn(&mut Panel<'_, T, F>)| {
            let half = |which: usize, half: &mut [Half<'_, T>]| {
                let strip = |lane: usize, strip| pass(&mut self.half(which, lane, strip));
                for_chunks(
                    reborrow(&mut half[0]),
                    (stride, lanes),
                    rayon::current_num_threads() > 2,
                    &strip,
                    |(), ()| (),
                );
            };
            for_chunks(halves, (2, 1), true, &half, |(), ()| ());
        };
        in_halves(&mut halves, |panel| panel.forward());
        in_strips(&mut halves, |[top, bottom], joint| top.join(bottom, joint));
        in_halves(&mut halves, |panel| panel.backward());
    }

    /// The top or the bottom of the strip that begins at `lane`.
    fn half<'p>(&'p self, which: usize, lane: usize, (y, f): Half<'p, T>) -> Panel<'p, T, F> {
        let (stride, length) = (self.layout.stride, self.layout.length);
        let offset = lane + which * (length - 1) * stride;
        let fused = self.fused.zip(f).map(|(work, f)| FusedPanel { work, f, offset });
        Panel { y, factors: self.factors_at(lane).after(which * first_half(length)), fused }
    }
}

fn reborrow<'h, T>((y, f): &'h mut Half<'_, T>) -> Half<'h, T> {
    (y.rb_mut(), f.as_mut().map(|f| f.rb_mut()))
}
