/// A limit: any number that converts to `f64`, or a `usize`, `u64` or `i64`.
///
/// The parameter only keeps the two kinds apart, and is always inferred.
pub trait Amount<Kind>: sealed::Sealed<Kind> {
    /// The number as a limit.
    fn into_amount(self) -> f64;
}

mod sealed {
    pub trait Sealed<Kind> {}
}

impl<T: Into<f64>> sealed::Sealed<f64> for T {}

impl<T: Into<f64>> Amount<f64> for T {
    fn into_amount(self) -> f64 {
        self.into()
    }
}

macro_rules! wide_amounts {
    ($($type:ty),*) => {$(
        impl sealed::Sealed<u64> for $type {}

        impl Amount<u64> for $type {
            fn into_amount(self) -> f64 {
                self as f64
            }
        }
    )*};
}
wide_amounts!(usize, u64, i64);
