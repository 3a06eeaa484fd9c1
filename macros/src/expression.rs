//! Evaluates an entry such as `(2 - sqrt(2))/2`.

use crate::number::Number;
use num_bigint::BigInt;

const MAX_NESTING: usize = 32;
const MAX_EXPONENT: u32 = 50;
const MAX_MAGNITUDE: f64 = 1e30;

pub fn evaluate(text: &str) -> Result<Number, String> {
    let mut reader = Reader { rest: text, depth: 0 };
    let value = reader.sum()?;
    if !reader.rest.trim().is_empty() {
        return Err(reader.expected("one of + - * /"));
    }
    if value.to_f64().abs() > MAX_MAGNITUDE {
        return Err(format!("the value is past the limit of {MAX_MAGNITUDE:e}"));
    }
    Ok(value)
}

struct Reader<'t> {
    rest: &'t str,
    depth: usize,
}

impl<'t> Reader<'t> {
    fn eat(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_start();
        let after = self.rest.strip_prefix(token);
        self.rest = after.unwrap_or(self.rest);
        after.is_some()
    }

    fn expected(&self, wanted: &str) -> String {
        match self.rest.trim_start().chars().next() {
            Some(',') => "found `,`; write decimals with a point and no separators".into(),
            Some(found) => format!("expected {wanted}, found `{found}`"),
            None => format!("expected {wanted}, but the entry ends"),
        }
    }

    fn sum(&mut self) -> Result<Number, String> {
        let mut value = self.product()?;
        loop {
            if self.eat("+") {
                value = value + self.product()?;
            } else if self.eat("-") {
                value = value - self.product()?;
            } else {
                return Ok(value);
            }
        }
    }

    fn product(&mut self) -> Result<Number, String> {
        let mut value = self.signed()?;
        loop {
            if self.eat("*") {
                value = &value * &self.signed()?;
            } else if self.eat("/") {
                value = value.checked_div(&self.signed()?).ok_or("division by zero")?;
            } else {
                return Ok(value);
            }
        }
    }

    fn signed(&mut self) -> Result<Number, String> {
        if self.eat("-") {
            return Ok(-self.atom()?);
        }
        self.eat("+");
        self.atom()
    }

    fn atom(&mut self) -> Result<Number, String> {
        let is_root = self.eat("sqrt");
        if !self.eat("(") {
            return if is_root { Err(self.expected("`(`")) } else { self.literal() };
        }
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Err(format!("parentheses nest past the limit of {MAX_NESTING}"));
        }
        let inner = self.sum()?;
        self.depth -= 1;
        if !self.eat(")") {
            return Err(self.expected("`)`"));
        }
        if is_root {
            return Ok(inner.checked_sqrt().ok_or("square root of a negative number")?);
        }
        Ok(inner)
    }

    fn digits(&mut self) -> &'t str {
        let end = self.rest.find(|c: char| !c.is_ascii_digit());
        let (digits, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        self.rest = rest;
        digits
    }

    fn literal(&mut self) -> Result<Number, String> {
        let whole = self.digits();
        let fraction = match self.rest.strip_prefix('.') {
            Some(rest) => {
                self.rest = rest;
                self.digits()
            }
            None => "",
        };
        let digits: BigInt =
            format!("{whole}{fraction}").parse().map_err(|_| self.expected("a number, `sqrt` or `(`"))?;
        Ok(Number::decimal(digits, self.exponent()? - fraction.len() as i32))
    }

    fn exponent(&mut self) -> Result<i32, String> {
        let Some(rest) = self.rest.strip_prefix(['e', 'E']) else {
            return Ok(0);
        };
        let sign = if rest.starts_with('-') { -1 } else { 1 };
        self.rest = rest.strip_prefix(['+', '-']).unwrap_or(rest);
        match self.digits().parse::<u32>() {
            Ok(size) if size <= MAX_EXPONENT => Ok(sign * size as i32),
            _ => Err(format!("an exponent must be a whole number within ±{MAX_EXPONENT}")),
        }
    }
}
