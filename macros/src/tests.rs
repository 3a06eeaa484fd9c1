//! The reader from text to verified tableau. `tests/ui.rs` pins the full messages.

use crate::expression::evaluate;
use crate::read;
use crate::source::{BUILTIN, decode};
use crate::tableau::Tableau;

fn coefficients(tableau: &Tableau) -> Vec<f64> {
    let own = tableau.parts().into_iter().flat_map(|part| [&part.a, &part.b, &part.w]);
    own.chain([&tableau.u, &tableau.v]).flat_map(|matrix| matrix.rounded().concat()).collect()
}

fn without_b_and_w(text: &str) -> String {
    let mut is_dropped = false;
    let kept = text.lines().filter(|line| {
        is_dropped = line.starts_with(['B', 'W']) || is_dropped && line.starts_with([' ', ']']);
        !is_dropped
    });
    kept.collect::<Vec<_>>().join("\n")
}

#[test]
fn expressions_are_rounded_once() {
    let long = format!("1{0}/3{0}", "0".repeat(500));
    for (text, nearest) in [
        ("0.1 + 0.2", 0.3),
        ("1/sqrt(2)", std::f64::consts::FRAC_1_SQRT_2),
        ("sqrt(2)*sqrt(2) - 2", 0.0),
        ("1 - 2 - 3*-4/2/3", 1.0),
        ("-1.5E-3", -0.0015),
        (&long, 1.0 / 3.0),
    ] {
        assert_eq!(evaluate(text).unwrap().to_f64(), nearest, "{text}");
    }
}

#[test]
fn malformed_expressions_are_refused() {
    for text in
        ["", "1/", "(1", "1 2", "0,5", "sqrt 2", "sqrt(-1)", "1/(1 - 3*(1/3))", "1e999", "1e40", "nan", "2^2", "."]
    {
        assert!(evaluate(text).is_err(), "{text}");
    }
}

#[test]
fn derived_matrices_equal_the_published_ones() {
    for (name, text) in &BUILTIN[..3] {
        let short = without_b_and_w(text);
        assert!(!short.contains("B =") && !short.contains("W ="));
        assert_eq!(coefficients(&read(&short).unwrap()), coefficients(&read(text).unwrap()), "{name}");
    }
}

#[test]
fn a_change_to_any_fraction_is_caught() {
    for (name, text) in BUILTIN {
        let start = text.find("\nc = ").unwrap();
        for (slash, _) in text.match_indices('/').filter(|(at, _)| *at > start) {
            let changed = format!("{}*1.000001{}", &text[..slash], &text[slash..]);
            assert!(read(&changed).is_err(), "{name}, byte {slash}");
        }
    }
}

#[test]
fn coupling_conditions_catch_what_row_sums_miss() {
    let changed = BUILTIN[4].1.replace(r#""13861/62500", "6889/62500""#, r#""13862/62500", "6888/62500""#);
    let message = read(&changed).unwrap_err().message;
    assert!(message.contains("coupling condition of order 3"), "{message}");
}

#[test]
fn pasted_and_resaved_files_read_like_the_clean_one() {
    let clean = BUILTIN[1].1;
    let utf16 = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [
        format!("\u{feff}{clean}").into_bytes(),
        clean.replace('\n', "\r\n").into_bytes(),
        clean.replace('-', "\u{2212}").into_bytes(),
        clean.replace(' ', "\u{a0}").into_bytes(),
        utf16,
    ] {
        let tableau = read(&decode(&bytes).unwrap()).unwrap();
        assert_eq!(coefficients(&tableau), coefficients(&read(clean).unwrap()));
    }
}

#[test]
fn truncated_files_are_refused() {
    let text = BUILTIN[0].1;
    let last_needed = text.rfind("A = [").unwrap();
    for end in (0..last_needed).filter(|&end| text.is_char_boundary(end)) {
        assert!(read(&text[..end]).is_err(), "{end}");
    }
}
