//! The list of all kinds of term. A new kind is a file in this folder, and a line here.

use super::term::TermKind;
use crate::vector::AdiScalar;

/// The directions come first, so that the implicit partitions begin with one for each axis.
pub(crate) fn kinds<T: AdiScalar>() -> impl Iterator<Item = TermKind<T>> {
    [
        super::direction::direction_kind(),
        super::mixed::mixed_kind(),
        super::tensor::tensor_kind(),
        super::cross_diffusion::cross_diffusion_kind(),
        super::reaction::reaction_kind(),
        super::source::source_kind(),
        super::power::power_kind(),
    ]
    .into_iter()
}
