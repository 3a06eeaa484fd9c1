//! The macro behind `diffsol_adi::adi_dimsim!` and `diffsol_adi::adi_glm!`.
//!
//! Depend on `diffsol-adi`, not on this crate: its interface is not stable.

mod arguments;
mod complete;
mod expand;
mod expression;
mod fault;
mod matrix;
mod number;
mod parse;
mod source;
mod tableau;
mod trees;
mod verify;

use arguments::Arguments;
use fault::Fault;
use source::Source;
use tableau::Tableau;

/// Declares a method type. The input is `$crate, dimsim | glm, key = value, ...`.
#[doc(hidden)]
#[proc_macro]
pub fn declare_method(input: proc_macro::TokenStream) -> proc_macro::TokenStream {
    let arguments = syn::parse_macro_input!(input as Arguments);
    let expanded = Source::load(&arguments.origin).and_then(|source| {
        let tableau = read(&source.text).map_err(|fault| source.describe(&fault))?;
        Ok(expand::method(&arguments, &source, &tableau))
    });
    expanded.unwrap_or_else(|message| expand::failure(&arguments, &message)).into()
}

fn read(text: &str) -> Result<Tableau, Fault> {
    let tableau = complete::complete(parse::parse(text)?)?;
    verify::verify(&tableau)?;
    Ok(tableau)
}

#[cfg(test)]
mod tests;
