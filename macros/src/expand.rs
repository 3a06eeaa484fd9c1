//! Writes the method type.

use crate::arguments::Arguments;
use crate::matrix::Matrix;
use crate::number::Number;
use crate::source::Source;
use crate::tableau::Tableau;
use proc_macro2::TokenStream;
use quote::quote;

pub fn method(arguments: &Arguments, source: &Source, tableau: &Tableau) -> TokenStream {
    let krate = &arguments.krate;
    let title = tableau.name.clone().unwrap_or_else(|| arguments.name.to_string());
    let documentation = format!("{title}. {}", tableau.description.as_deref().unwrap_or_default());
    let Tableau { order, stage_order, .. } = tableau;
    let c = row(&tableau.c);
    let [u, v] = [&tableau.u, &tableau.v].map(rows);
    let [implicit, explicit] = tableau.parts().map(|part| {
        let matrices = [&part.a, &part.b, &part.w].map(rows);
        quote!([#(#matrices),*])
    });
    // Including the file is what tells Cargo to rebuild when it changes.
    let tracked = source.path.iter().map(|path| path.to_string_lossy());
    let value = quote! {{
        #(const _: &[u8] = ::core::include_bytes!(#tracked);)*
        #krate::GlmTableau::__verified(#title, [#order, #stage_order], #c, [#u, #v], #implicit, #explicit)
    }};
    declaration(arguments, &documentation, &value)
}

/// Reports the fault but still declares the type, so that its uses cause no further errors.
pub fn failure(arguments: &Arguments, message: &str) -> TokenStream {
    let error = syn::Error::new(arguments.origin_span, message).to_compile_error();
    declaration(arguments, "A faulty method.", &error)
}

fn declaration(arguments: &Arguments, documentation: &str, tableau: &TokenStream) -> TokenStream {
    let Arguments { krate, name, visibility, .. } = arguments;
    quote! {
        #[doc = #documentation]
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #visibility struct #name;

        impl #krate::AdiMethod for #name {
            const TABLEAU: #krate::GlmTableau = #tableau;
        }
    }
}

fn row(entries: &[Number]) -> TokenStream {
    // As bits, so that no lint in the user's crate judges the digits.
    let bits = entries.iter().map(|entry| entry.to_f64().to_bits());
    quote!(&[#(::core::primitive::f64::from_bits(#bits)),*])
}

fn rows(matrix: &Matrix) -> TokenStream {
    let rows = matrix.rows.iter().map(|entries| row(entries));
    quote!(&[#(#rows),*])
}
