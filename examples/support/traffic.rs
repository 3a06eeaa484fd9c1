//! The model of `docs/distributed.md` for what the split steps of a linear problem send.

/// Of all ranks together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sent {
    pub messages: usize,
    pub bytes: usize,
}

/// For a grid with so many unknowns and pieces along each axis, over so many stages and factorisations of all its directions.
pub fn modelled(sides: &[usize], cuts: &[usize], stages: usize, factorisations: usize) -> Sent {
    let (unknowns, ranks): (usize, usize) = (sides.iter().product(), cuts.iter().product());
    sides.iter().zip(cuts).fold(Sent::default(), |Sent { messages, bytes }, (side, pieces)| Sent {
        messages: messages + (2 * stages + factorisations) * ranks * (pieces - 1),
        bytes: bytes + (32 * stages + 48 * factorisations) * unknowns / side * (pieces - 1),
    })
}
