//! A plain write, made of conditional ones.

use std::thread;
use std::time::{Duration, Instant};

use crate::error::{Result, SourceError, SourceErrorKind};
use crate::transport::{Connection, no_answer};

const LONGEST_PAUSE_MS: u64 = 20;

/// Replaces whatever is there, on condition of the version that was just read. A request that is held up in a
/// frozen server then cannot undo a later write.
///
/// `unconditional` serves a user who may write but not compare, and replaces what cannot be read. It is given the error.
pub(super) fn overwrite<C: Connection>(
    connection: &mut C,
    document: &[u8],
    timeout: Duration,
    unconditional: impl FnOnce(&mut C, SourceError) -> Result<()>,
) -> Result<()> {
    let (started, mut has_conflicted) = (Instant::now(), false);
    loop {
        let read = connection.read_versioned();
        // The caller may have given up by now, and written something else.
        if started.elapsed() >= timeout {
            return Err(if has_conflicted { SourceError::conflict() } else { no_answer(timeout) });
        }
        let Err(error) = read.and_then(|present| connection.write_if(document, present.version())) else {
            return Ok(());
        };
        match error.kind() {
            SourceErrorKind::Conflict => {
                has_conflicted = true;
                thread::sleep(Duration::from_millis(fastrand::u64(..=LONGEST_PAUSE_MS)));
            }
            SourceErrorKind::Denied | SourceErrorKind::Invalid | SourceErrorKind::Unsupported => {
                return unconditional(connection, error);
            }
            _ => return Err(error),
        }
    }
}
