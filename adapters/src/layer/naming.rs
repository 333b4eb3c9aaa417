//! What a layer names its resources after.

use std::sync::Arc;

use super::methods::Methods;

#[derive(Debug, Clone)]
pub(crate) enum Naming {
    /// An HTTP server's route template.
    Route { with_method: bool },
    /// A gRPC server's method.
    ServedMethod(Arc<Methods>),
    /// The host that an HTTP client calls.
    Host,
    /// The method that a gRPC client calls.
    CalledMethod,
}

impl Naming {
    #[inline]
    pub(crate) fn is_inbound(&self) -> bool {
        matches!(self, Self::Route { .. } | Self::ServedMethod(_))
    }

    #[inline]
    pub(crate) fn is_grpc(&self) -> bool {
        matches!(self, Self::ServedMethod(_) | Self::CalledMethod)
    }
}
