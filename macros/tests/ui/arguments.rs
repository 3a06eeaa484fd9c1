use diffsol_adi_macros::declare_method;

declare_method!(crate, dimsim, order = 5);
declare_method!(crate, dimsim, 3);
declare_method!(crate, dimsim, order = 2, order = 3);
declare_method!(crate, dimsim, order = 2, colour = red);
declare_method!(crate, glm, file = "method.toml");

fn main() {}
