//! A rule file.

mod events;
mod follow;
mod lock;

use std::fs;
use std::path::{self, PathBuf};
use std::time::Duration;

use crate::error::{Result, SourceErrorKind};
use crate::loader::{Content, Loader};
use crate::read_file::{failure, read, read_regular};
use crate::staged::{Readers, Staged};
use crate::version::{Version, Versioned};
use crate::watch::{self, Watch};

#[derive(Clone)]
pub(crate) struct RuleFile {
    pub(crate) path: PathBuf,
    pub(crate) uses_events: bool,
}

impl RuleFile {
    pub(crate) const POLL_INTERVAL: Duration = Duration::from_secs(1);

    pub(crate) fn new(path: PathBuf) -> Self {
        Self { path, uses_events: true }
    }

    /// Reads it once, be it a pipe.
    pub(crate) fn read(&self, limit: usize) -> Content {
        read(&self.path, limit)
    }

    pub(crate) fn read_versioned(&self, limit: usize) -> Result<Versioned> {
        match read_regular(&self.path, limit) {
            Err(error) if error.kind() == SourceErrorKind::Missing => Ok(Versioned::absent()),
            read => Ok(Versioned::by_content(Some(read?))),
        }
    }

    pub(crate) fn write(&self, bytes: &[u8], timeout: Duration) -> Result<()> {
        let (target, staged) = self.stage(bytes)?;
        // Only conditional writers gain from the lock, so a file system that has none is no obstacle.
        let _lock = match lock::exclude_writers(&target, timeout) {
            Err(error) if error.kind() == std::io::ErrorKind::TimedOut => {
                return Err(failure("lock", &error));
            }
            lock => lock,
        };
        staged.commit().map_err(|error| failure("write", &error))
    }

    pub(crate) fn write_if(
        &self,
        bytes: &[u8],
        expected: &Version,
        limit: usize,
        timeout: Duration,
    ) -> Result<()> {
        let (target, staged) = self.stage(bytes)?;
        let _lock = lock::exclude_writers(&target, timeout).map_err(|error| failure("lock", &error))?;
        expected.require(self.read_versioned(limit))?;
        staged.commit().map_err(|error| failure("write", &error))
    }

    fn stage(&self, bytes: &[u8]) -> Result<(PathBuf, Staged)> {
        // A symbolic link stays one.
        let target = fs::canonicalize(&self.path).unwrap_or_else(|_| self.path.clone());
        let readers = target.metadata().map_or(Readers::Default, |old| Readers::Like(old.permissions()));
        let staged = Staged::new(&target, &[bytes], readers).map_err(|error| failure("write", &error))?;
        Ok((target, staged))
    }

    pub(crate) fn watch(&self, mut loader: Loader, limit: usize, interval: Duration) -> Result<Watch> {
        // The program may change its working folder later.
        let path = path::absolute(&self.path).unwrap_or_else(|_| self.path.clone());
        // Listening starts before the first read, so that no change falls between the two.
        let events = events::Events::new(&path, self.uses_events);
        loader.start(read_regular(&path, limit))?;
        let guard = loader.guard();
        watch::spawn(move || follow::follow(&path, limit, interval, events, loader)).map(guard)
    }
}
