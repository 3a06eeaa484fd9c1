//! Reads the TOML of a tableau file, without judging the method.

use crate::expression::evaluate;
use crate::fault::{Fault, bail};
use crate::matrix::Matrix;
use crate::number::Number;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

const FORMAT: usize = 1;
const MAX_ORDER: usize = 12;
const MAX_ENTRIES: usize = 16;
const KEYS: [&str; 11] =
    ["format", "name", "description", "order", "stage_order", "c", "U", "V", "v", "implicit", "explicit"];

type Value<'t> = Spanned<DeValue<'t>>;

/// What a file states.
pub struct Stated {
    pub name: Option<String>,
    pub description: Option<String>,
    pub order: usize,
    pub order_offset: usize,
    pub stage_order: usize,
    pub c: Vec<Number>,
    pub c_offset: usize,
    pub u: Option<Matrix>,
    pub v: Matrix,
    pub implicit: StatedPart,
    pub explicit: StatedPart,
}

pub struct StatedPart {
    pub label: &'static str,
    pub offset: usize,
    pub a: Matrix,
    pub b: Option<Matrix>,
    pub w: Option<Matrix>,
}

pub fn parse(text: &str) -> Result<Stated, Fault> {
    let document = DeTable::parse(text).map_err(|error| {
        let remedy = match error.message() {
            cause if cause.contains("recurse") => "lists nest at most two deep",
            cause if cause.contains("quoted") => "write a fraction or an expression in straight quotes, as in \"1/2\"",
            _ => "correct the syntax on this line",
        };
        Fault {
            offset: error.span().map_or(0, |span| span.start),
            message: format!("not valid TOML: {}; {remedy}", error.message()),
        }
    })?;
    let table = document.get_ref();
    // The version comes first: a later format may have keys that this one lacks.
    let format = required(table, "format", 0)?;
    if whole_number(format, "format", usize::MAX)? != FORMAT {
        bail!(format.span().start, "this release reads only `format = {FORMAT}`; update diffsol-adi");
    }
    reject_unknown_keys(table, &KEYS)?;

    let order_value = required(table, "order", 0)?;
    let order = whole_number(order_value, "order", MAX_ORDER)?;
    let stage_order = table.get("stage_order").map(|value| whole_number(value, "stage_order", order));
    let c = required(table, "c", 0)?;
    Ok(Stated {
        name: optional_text(table, "name")?,
        description: optional_text(table, "description")?,
        order,
        order_offset: order_value.span().start,
        stage_order: stage_order.unwrap_or(Ok(order))?,
        c: row(c, "c")?,
        c_offset: c.span().start,
        u: optional_matrix(table, "U")?,
        v: propagation_matrix(table)?,
        implicit: part(table, "implicit")?,
        explicit: part(table, "explicit")?,
    })
}

fn reject_unknown_keys(table: &DeTable<'_>, known: &[&str]) -> Result<(), Fault> {
    match table.keys().find(|key| !known.contains(&key.get_ref().as_ref())) {
        Some(key) => bail!(key.span().start, "unknown key `{}`; the keys here are {}", key.get_ref(), known.join(", ")),
        None => Ok(()),
    }
}

fn required<'v, 't>(table: &'v DeTable<'t>, key: &str, offset: usize) -> Result<&'v Value<'t>, Fault> {
    match table.get(key) {
        Some(value) => Ok(value),
        None if key == "format" => bail!(offset, "`format` is missing; begin the file with `format = {FORMAT}`"),
        None => bail!(offset, "`{key}` is missing; every tableau must state it"),
    }
}

fn whole_number(value: &Value<'_>, key: &str, largest: usize) -> Result<usize, Fault> {
    let integer = value.get_ref().as_integer();
    match integer.and_then(|integer| usize::from_str_radix(integer.as_str(), integer.radix()).ok()) {
        Some(0) | None => bail!(value.span().start, "`{key}` must be a positive whole number, without quotes"),
        Some(number) if number > largest => bail!(value.span().start, "`{key}` is past its limit of {largest}"),
        Some(number) => Ok(number),
    }
}

fn optional_text(table: &DeTable<'_>, key: &str) -> Result<Option<String>, Fault> {
    let Some(value) = table.get(key) else {
        return Ok(None);
    };
    match value.get_ref().as_str() {
        Some(text) => Ok(Some(text.trim().into())),
        None => bail!(value.span().start, "`{key}` must be text in quotes"),
    }
}

fn list<'v, 't>(value: &'v Value<'t>, key: &str) -> Result<&'v [Value<'t>], Fault> {
    let offset = value.span().start;
    match value.get_ref().as_array() {
        None => {
            bail!(offset, "expected a list in brackets in `{key}`; a matrix is a list of rows, as in [[1, 0], [0, 1]]")
        }
        Some(items) if !(1..=MAX_ENTRIES).contains(&items.len()) => {
            bail!(offset, "a list in `{key}` has {} entries; the limits are 1 and {MAX_ENTRIES}", items.len())
        }
        Some(items) => Ok(items),
    }
}

fn entry(value: &Value<'_>, key: &str) -> Result<Number, Fault> {
    let offset = value.span().start;
    // Plain numbers are read from their text, so that they too are rounded only once.
    let text = match value.get_ref() {
        DeValue::String(text) => text.as_ref(),
        DeValue::Float(float) => float.as_str(),
        DeValue::Integer(integer) if integer.radix() == 10 => integer.as_str(),
        _ => bail!(offset, "an entry of `{key}` must be a decimal number or a quoted expression"),
    };
    evaluate(text).or_else(|cause| bail!(offset, "in an entry of `{key}`: {cause}"))
}

fn row(value: &Value<'_>, key: &str) -> Result<Vec<Number>, Fault> {
    list(value, key)?.iter().map(|item| entry(item, key)).collect()
}

fn matrix(value: &Value<'_>, key: &str) -> Result<Matrix, Fault> {
    let items = list(value, key)?;
    Ok(Matrix {
        rows: items.iter().map(|item| row(item, key)).collect::<Result<_, _>>()?,
        offsets: items.iter().map(|item| item.span().start).collect(),
    })
}

fn optional_matrix(table: &DeTable<'_>, key: &str) -> Result<Option<Matrix>, Fault> {
    table.get(key).map(|value| matrix(value, key)).transpose()
}

/// `V`, which a DIMSIM may give as the row `v` that all of its rows equal.
fn propagation_matrix(table: &DeTable<'_>) -> Result<Matrix, Fault> {
    match (table.get("V"), table.get("v")) {
        (Some(full), None) => matrix(full, "V"),
        (None, Some(shared)) => {
            let v = row(shared, "v")?;
            Ok(Matrix::from_fn(vec![shared.span().start; v.len()], v.len(), |_, j| v[j].clone()))
        }
        (Some(_), Some(shared)) => bail!(shared.span().start, "both `v` and `V` are given; remove one"),
        (None, None) => bail!(0, "`V` is missing; state the matrix, or `v` if all its rows are equal"),
    }
}

fn part(document: &DeTable<'_>, label: &'static str) -> Result<StatedPart, Fault> {
    let value = required(document, label, 0)?;
    let offset = value.span().start;
    let Some(table) = value.get_ref().as_table() else {
        bail!(offset, "`{label}` must be a table: write `[{label}]` above its `A`");
    };
    reject_unknown_keys(table, &["A", "B", "W"])?;
    Ok(StatedPart {
        label,
        offset,
        a: matrix(required(table, "A", offset)?, "A")?,
        b: optional_matrix(table, "B")?,
        w: optional_matrix(table, "W")?,
    })
}
