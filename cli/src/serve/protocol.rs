//! What a port speaks.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Http,
    Grpc,
    Sentinel,
}

impl Protocol {
    pub(super) const ALL: [Self; 3] = [Self::Http, Self::Grpc, Self::Sentinel];

    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Grpc => "grpc",
            Self::Sentinel => "sentinel",
        }
    }
}
