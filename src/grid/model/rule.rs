//! What the values of a field are called in an error, and which of them are allowed.

/// What the values of a field are for, and must be.
#[derive(Clone, Copy)]
pub(crate) struct ValueRule {
    pub name: &'static str,
    pub requirement: &'static str,
    pub least: f64,
}

impl ValueRule {
    pub const fn finite(name: &'static str) -> Self {
        Self { name, requirement: "it must be finite", least: f64::MIN }
    }

    pub const fn not_negative(name: &'static str) -> Self {
        Self { name, requirement: "it must be finite and not negative", least: 0.0 }
    }

    #[inline(always)]
    pub fn allows(&self, value: f64) -> bool {
        value >= self.least && value < f64::INFINITY
    }
}
