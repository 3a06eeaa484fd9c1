//! The arguments of the two macros.

use proc_macro2::{Span, TokenTree};
use syn::parse::{Parse, ParseStream};
use syn::{Error, Ident, LitInt, LitStr, Result, Token, Visibility};

pub enum Origin {
    Builtin(String),
    File(String),
}

pub struct Arguments {
    /// The path of `diffsol-adi`, under whatever name the user depends on it.
    pub krate: TokenTree,
    pub origin: Origin,
    /// Where a faulty tableau is reported.
    pub origin_span: Span,
    pub name: Ident,
    pub visibility: Visibility,
}

impl Parse for Arguments {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let krate = input.parse()?;
        input.parse::<Token![,]>()?;
        let is_dimsim = input.parse::<Ident>()? == "dimsim";
        input.parse::<Token![,]>()?;
        let usage = if is_dimsim {
            "write `adi_dimsim!(order = 3)`, optionally with `name = MyMethod` and `vis = pub`"
        } else {
            "write `adi_glm!(file = \"method.toml\", name = MyMethod)`, optionally with `vis = pub`"
        };

        let (mut origin, mut name, mut visibility, mut default_name) = (None, None, None, None);
        while !input.is_empty() {
            let key: Ident = input
                .parse()
                .and_then(|key| input.parse::<Token![=]>().map(|_| key))
                .map_err(|error| Error::new(error.span(), format!("expected `key = value`; {usage}")))?;
            let is_repeated = match (key.to_string().as_str(), is_dimsim) {
                ("name", _) => name.replace(input.parse::<Ident>()?).is_some(),
                ("vis", _) => visibility.replace(input.parse()?).is_some(),
                ("order", true) => {
                    let (order, span) = parse_order(input)?;
                    default_name = Some(Ident::new(&format!("AdiDimsim{order}"), span));
                    origin.replace((Origin::Builtin(format!("adi-dimsim{order}")), span)).is_some()
                }
                (kind @ ("file" | "builtin"), false) => {
                    let text: LitStr = input.parse()?;
                    let wrap = if kind == "file" { Origin::File } else { Origin::Builtin };
                    origin.replace((wrap(text.value()), text.span())).is_some()
                }
                _ => return Err(Error::new(key.span(), format!("unknown argument `{key}`; {usage}"))),
            };
            if is_repeated {
                return Err(Error::new(key.span(), format!("`{key}` repeats an earlier argument; remove one")));
            }
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
        }

        let (Some((origin, origin_span)), Some(name)) = (origin, name.or(default_name)) else {
            return Err(Error::new(Span::call_site(), format!("an argument is missing; {usage}")));
        };
        let visibility = visibility.unwrap_or(Visibility::Inherited);
        Ok(Self { krate, origin, origin_span, name, visibility })
    }
}

fn parse_order(input: ParseStream<'_>) -> Result<(u8, Span)> {
    let literal: LitInt = input.parse()?;
    match literal.base10_parse() {
        Ok(order @ 2..=4) => Ok((order, literal.span())),
        _ => Err(Error::new(
            literal.span(),
            format!(
                "there is no ADI-DIMSIM of order {literal}; choose 2, 3 or 4, or give your own tableau to `adi_glm!`"
            ),
        )),
    }
}
