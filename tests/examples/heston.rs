//! The `heston` example against Alan Lewis's reference prices, and against his Fourier formula.

use super::Call;
use approx::assert_abs_diff_eq;
use clap::Parser;
use nalgebra::Complex;

fn call(flags: &str) -> Call {
    Call::parse_from(["heston"].into_iter().chain(flags.split_whitespace()))
}

fn by_fourier(call: &Call) -> f64 {
    let Call { v0, kappa, theta, sigma, rho, maturity, .. } = *call;
    let integrand = |u: f64| {
        let (beta, square) = (Complex::new(kappa - 0.5 * rho * sigma, -rho * sigma * u), u * u + 0.25);
        let root = (beta * beta + sigma * sigma * square).sqrt();
        let (ratio, decay) = ((beta - root) / (beta + root), (-root * maturity).exp());
        let from_level =
            kappa * theta * ((beta - root) * maturity - 2.0 * ((1.0 - ratio * decay) / (1.0 - ratio)).ln());
        let exponent = (from_level + v0 * (beta - root) * (1.0 - decay) / (1.0 - ratio * decay)) / (sigma * sigma);
        (exponent + Complex::new(0.0, u * call.forward().ln())).exp().re / square
    };
    let integral: f64 = (0..40_000).map(|k| 0.02 * integrand(0.02 * (f64::from(k) + 0.5))).sum();
    call.strike
        * (-call.rate * maturity).exp()
        * (call.forward() - call.forward().sqrt() * integral / std::f64::consts::PI)
}

#[test]
fn the_reference_prices_are_matched() {
    for (strike, expected) in
        [(80, 26.774758744), (90, 20.933349001), (100, 16.070154917), (110, 12.132211517), (120, 9.024913483)]
    {
        let call = call(&format!("--strike {strike}"));
        assert_abs_diff_eq!(by_fourier(&call), expected, epsilon = 1e-7);
        assert_abs_diff_eq!(call.price().unwrap().0, expected, epsilon = 2e-3);
    }
}

#[test]
fn other_markets_match_the_fourier_formula() {
    for flags in [
        "--rho -0.9",
        "--rho 0.9 --strike 120",
        "--kappa 1.5 --theta 0.04 --sigma 0.3 --rho -0.9",
        "--maturity 0.05",
        "--maturity 5 --spot 70 --sigma 0.5",
    ] {
        let (found, expected) = (call(flags).price().unwrap().0, by_fourier(&call(flags)));
        println!("{flags}: {found:.6} against {expected:.6}");
        assert_abs_diff_eq!(found, expected, epsilon = 2e-3);
    }
}

#[test]
fn the_accuracy_asked_for_is_reached() {
    for market in ["", "--strike 120 --rho 0.9", "--maturity 0.05", "--maturity 5 --spot 70 --sigma 0.5"] {
        for accuracy in [1e-2, 1e-3, 1e-4] {
            let call = call(&format!("{market} --accuracy {accuracy}"));
            assert_abs_diff_eq!(call.price().unwrap().0, by_fourier(&call), epsilon = accuracy);
        }
    }
    for flags in ["--accuracy 0", "--accuracy NaN", "--accuracy 1e-12"] {
        assert!(call(flags).price().is_err(), "{flags}");
    }
}

#[test]
fn impossible_markets_are_refused() {
    for flags in ["--rho 1.1", "--strike 0", "--maturity -1", "--v0 NaN", "--rate inf"] {
        assert!(call(flags).price().is_err(), "{flags}");
    }
}

#[test]
fn puts_keep_parity_with_the_fourier_formula() {
    for market in ["", "--strike 120 --rate 0.08 --dividend 0"] {
        let put = call(&format!("--put {market}"));
        let forward_contract = put.strike * (-put.rate * put.maturity).exp() * (put.forward() - 1.0);
        assert_abs_diff_eq!(put.price().unwrap().0, by_fourier(&put) - forward_contract, epsilon = 2e-3);
    }
}

/// The prices are Ikonen and Toivanen's.
#[test]
fn american_puts_match_the_published_prices() {
    let market =
        "--strike 10 --maturity 0.25 --kappa 5 --theta 0.16 --sigma 0.9 --rho 0.1 --rate 0.1 --dividend 0 --v0 0.0625";
    for (spot, expected) in (8..).zip([2.0, 1.107621, 0.520030, 0.213677, 0.082044]) {
        let put = call(&format!("--put --american --spot {spot} {market}"));
        assert_abs_diff_eq!(put.price().unwrap().0, expected, epsilon = 1e-3);
    }
}

#[test]
fn an_american_call_is_worth_more_only_with_a_dividend() {
    let [without, with] = ["0", "0.1"].map(|dividend| call(&format!("--american --rate 0.05 --dividend {dividend}")));
    assert_abs_diff_eq!(without.price().unwrap().0, by_fourier(&without), epsilon = 2e-3);
    assert!(with.price().unwrap().0 > by_fourier(&with) + 0.3);
}

#[test]
fn the_greeks_match_differences_of_the_fourier_formula() {
    let fields: [fn(&mut Call) -> &mut f64; 5] =
        [|c| &mut c.spot, |c| &mut c.kappa, |c| &mut c.theta, |c| &mut c.sigma, |c| &mut c.rho];
    for flags in ["", "--put --kappa 1.5 --theta 0.04 --sigma 0.3 --rho 0 --strike 110"] {
        let greeks = call(flags).greeks().unwrap();
        assert_eq!(greeks.len(), fields.len());
        for (found, field) in greeks.into_iter().zip(fields) {
            let [high, low] = [1e-4, -1e-4].map(|step| {
                let mut shifted = call(flags);
                *field(&mut shifted) += step;
                by_fourier(&shifted) - f64::from(shifted.put) * shifted.discounted(shifted.forward() - 1.0)
            });
            println!("{found:.6} against {:.6}", (high - low) / 2e-4);
            approx::assert_relative_eq!(found, (high - low) / 2e-4, epsilon = 2e-4, max_relative = 1e-3);
        }
    }
}
