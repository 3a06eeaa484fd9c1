//! Pins the compile errors. After changing one, rerun with `TRYBUILD=overwrite`.

use std::path::Path;

const DIMSIM2: &str = include_str!("../tableaux/adi-dimsim2.toml");

#[test]
fn faults_are_reported_with_file_line_and_cause() {
    // Paths are relative to the manifest of the crate that trybuild generates.
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("../tests/trybuild/diffsol-adi-macros");
    std::fs::create_dir_all(&folder).unwrap();
    let nested = format!("{}3/2{}", "(".repeat(40), ")".repeat(40));
    let nested_lists = format!("c = {}{}", "[".repeat(500), "]".repeat(500));
    let padding = format!("#{}\nformat", "-".repeat(70_000));
    for (name, old, new) in [
        ("wrong_a", "\"3/2\"", "\"5/4\""),
        ("wrong_b", "73 - 34", "73 - 35"),
        ("wrong_v", "v = [\"(3", "v = [\"(4"),
        ("not_triangular", "[0, 0],", "[0, 0.5],"),
        ("short_row", "[\"3/2\", 0]", "[\"3/2\"]"),
        ("unknown_key", "order =", "ordre ="),
        ("later_format", "format = 1", "format = 2"),
        ("unquoted", "\"3/2\"", "3/2"),
        ("division_by_zero", "\"3/2\"", "\"3/(2 - 2)\""),
        ("nested", "3/2", &nested),
        ("nested_lists", "c = [0, 1]", &nested_lists),
        ("large", "format", &padding),
    ] {
        std::fs::write(folder.join(format!("{name}.toml")), DIMSIM2.replacen(old, new, 1)).unwrap();
    }
    trybuild::TestCases::new().compile_fail("tests/ui/*.rs");
}
