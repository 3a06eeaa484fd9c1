//! What is wrong with a tableau file, and where.

/// A complaint about the text at a byte offset.
#[derive(Debug)]
pub struct Fault {
    pub offset: usize,
    pub message: String,
}

/// Returns early with a [`Fault`] at an offset, with a formatted message.
macro_rules! bail {
    ($offset:expr, $($message:tt)+) => {
        return Err($crate::fault::Fault { offset: $offset, message: format!($($message)+) })
    };
}
pub(crate) use bail;
