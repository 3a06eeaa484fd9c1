use diffsol_adi_macros::declare_method;

// Stand-ins for the items of `diffsol-adi`, which depends on this crate.
struct GlmTableau;
trait AdiMethod {
    const TABLEAU: GlmTableau;
}

declare_method!(crate, glm, file = "wrong_a.toml", name = WrongA);
declare_method!(crate, glm, file = "wrong_b.toml", name = WrongB);
declare_method!(crate, glm, file = "wrong_v.toml", name = WrongV);
declare_method!(crate, glm, file = "not_triangular.toml", name = NotTriangular);
declare_method!(crate, glm, file = "short_row.toml", name = ShortRow);
declare_method!(crate, glm, file = "unknown_key.toml", name = UnknownKey);
declare_method!(crate, glm, file = "later_format.toml", name = LaterFormat);
declare_method!(crate, glm, file = "unquoted.toml", name = Unquoted);
declare_method!(crate, glm, file = "division_by_zero.toml", name = DivisionByZero);
declare_method!(crate, glm, file = "nested.toml", name = Nested);
declare_method!(crate, glm, file = "nested_lists.toml", name = NestedLists);
declare_method!(crate, glm, file = "large.toml", name = Large);
declare_method!(crate, glm, file = "missing.toml", name = Missing);
declare_method!(crate, glm, builtin = "peaceman", name = Peaceman);

fn main() {
    // A faulty method is still a type: using it adds no error.
    let _ = <WrongA as AdiMethod>::TABLEAU;
}
