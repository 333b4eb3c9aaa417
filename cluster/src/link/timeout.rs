//! Giving up on a server that does not answer.

use std::time::Duration;

use crate::error::{Result, StoreError};

pub(super) async fn within<T>(patience: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(patience, work).await.unwrap_or_else(|_| Err(silence(patience)))
}

pub(super) fn silence(patience: Duration) -> StoreError {
    StoreError::unreachable(format_args!("no answer within {}", humantime::format_duration(patience)))
}
