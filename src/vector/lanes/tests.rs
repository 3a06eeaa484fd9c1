//! Each instruction set that this processor has, against scalar arithmetic.

use super::{LANES, Lanes, Pack, Portable};
use crate::vector::{Simd, pseudo_random};

#[inline(always)]
fn check<L: Lanes<f64>>(lanes: L) {
    let mut values: Vec<f64> = (0..12 * LANES).map(pseudo_random).collect();
    (values[2], values[5]) = (1e-280, -0.0);
    let [a, b, c] = [0, 9, 21].map(|at| lanes.load(&values, at));
    let expect = |pack: L::Pack, scalar: &dyn Fn(f64, f64, f64) -> f64| {
        let mut found = [0.0; LANES];
        pack.store(&mut found, 0);
        assert_eq!(found, std::array::from_fn(|k| scalar(values[k], values[9 + k], values[21 + k])));
    };
    let simd = lanes.simd();
    expect((a + b) * c - a / b, &|a, b, c| (a + b) * c - a / b);
    expect(a.mul_add(b, c), &|a, b, c| simd.mul_add(a, b, c));
    expect(a.mul_sub_from(b, c), &|a, b, c| simd.mul_add(-a, b, c));
    expect(a.abs().max(b).min(c), &|a, b, c| a.abs().max(b).min(c));
    expect(a.flushed(), &|a, _, _| if a.abs() < 1e-270 { 0.0 } else { a });

    let (mut narrow, mut sums) = ([0.0_f32; LANES], [1.0; LANES]);
    b.store(&mut narrow, 0);
    expect(lanes.load(&narrow, 0), &|_, b, _| f64::from(b as f32));
    b.add_squares(0.5, &mut sums);
    expect(lanes.load(&sums, 0), &|_, b, _| simd.mul_add(b + 0.5, b + 0.5, 1.0));
    let mut poisoned = [0.0_f64; LANES];
    lanes.splat(f64::NAN).flushed().store(&mut poisoned, 0);
    assert!(poisoned.iter().all(|value| value.is_nan()));

    let lines: [&[f64]; LANES] = std::array::from_fn(|lane| &values[11 * lane..]);
    let across = lanes.load_across(&lines, 3);
    for (k, pack) in across.into_iter().enumerate() {
        pack.store(&mut sums, 0);
        assert_eq!(sums, lines.map(|line| line[3 + k]));
    }
    assert_eq!(L::Pack::along::<f64>(across), lines.map(|line| [line[3], line[4], line[5], line[6]]));

    // One of these places is aligned.
    for at in 0..LANES {
        let mut out = [0.0; 2 * LANES];
        #[allow(unsafe_code)]
        // SAFETY: the fence follows at once.
        unsafe {
            b.stream(&mut out, at)
        };
        simd.fence();
        assert_eq!(out[at..at + LANES], values[9..9 + LANES]);
    }
}

#[test]
fn packs_compute_as_scalars_do() {
    check(Portable::<f64, LANES>::new(Simd::BASELINE));
    #[cfg(target_arch = "x86_64")]
    {
        super::Avx2::detect().into_iter().for_each(check);
        super::Avx512::detect().into_iter().for_each(check);
    }
}
