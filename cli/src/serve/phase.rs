//! How far the server is in stopping.

use tokio::sync::watch;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Serving,
    /// Still serving, but no longer ready.
    Leaving,
    /// Finishing the requests that have begun.
    Closing,
}

pub(super) async fn closing(phase: &mut watch::Receiver<Phase>) {
    // An error means that the server is gone, which is as good.
    let _ = phase.wait_for(|phase| *phase == Phase::Closing).await;
}
