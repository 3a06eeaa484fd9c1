//! Keeps code that is generic over the scalar alone out of the user's crate.
//!
//! Generic code is compiled where it is used, with that crate's settings: again at each rebuild, and
//! without optimisation in a debug build.

/// Calls a closure that is compiled in this crate, for `f32` and `f64`, on the variables that have the
/// names of its parameters. The scalar must be called `T`, and nothing else may be generic.
macro_rules! precompiled {
    ($(for<$life:lifetime>)? |$($name:ident: $type:ty),*| $(-> $result:ty)? $body:block) => {{
        fn body<$($life,)? T: $crate::vector::AdiScalar>($($name: $type),*) $(-> $result)? $body
        // A static belongs to the crate that defines it, and so does what it refers to. It is compiled even if it is not
        // used, which would build the whole crate again for its unit tests.
        #[cfg(not(test))]
        static VERSIONS: [&(dyn std::any::Any + Sync); 2] = [
            {
                type T = f32;
                &(body::<T> as $(for<$life>)? fn($($type),*) $(-> $result)?)
            },
            {
                type T = f64;
                &(body::<T> as $(for<$life>)? fn($($type),*) $(-> $result)?)
            },
        ];
        #[cfg(not(test))]
        let version: &dyn std::any::Any = VERSIONS[usize::from(size_of::<T>() == size_of::<f64>())];
        #[cfg(test)]
        let version: &dyn std::any::Any = &(body::<T> as $(for<$life>)? fn($($type),*) $(-> $result)?);
        version.downcast_ref::<$(for<$life>)? fn($($type),*) $(-> $result)?>().expect("a scalar is `f32` or `f64`")($($name),*)
    }};
}
pub(crate) use precompiled;
