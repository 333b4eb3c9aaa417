//! The console's one SQLite file.

mod history;
mod revisions;

use std::fs::{self, File};
use std::path::Path;
use std::sync::Mutex;

pub(crate) use history::Span;
pub(crate) use revisions::Revision;
use rusqlite::Connection;

use crate::Error;
use crate::fault::LastFault;

pub(crate) const FILE_NAME: &str = "console.db";
const LOCK_NAME: &str = "console.lock";
const SCHEMA_VERSION: u32 = 1;
const LEAST_DISK_BYTES: u64 = 1 << 20;

pub(crate) struct Store {
    writer: Mutex<Connection>,
    /// Apart from the writer, so that a page does not wait for the disk.
    reader: Mutex<Connection>,
    max_bytes: u64,
    /// Why history could not be kept last time.
    fault: LastFault,
    _lock: File,
}

impl Store {
    pub(crate) fn open(folder: &Path, max_bytes: u64) -> Result<Self, Error> {
        if max_bytes < LEAST_DISK_BYTES {
            return Err("the database needs at least 1 MiB".into());
        }
        let path = folder.join(FILE_NAME);
        let open = || -> Result<Self, Error> {
            fs::create_dir_all(folder)?;
            let lock = lock_folder(folder)?;
            let mut writer = Connection::open(&path)?;
            prepare(&mut writer)?;
            // The bound may be lower than it was.
            revisions::forget_oldest(&writer, max_bytes)?;
            let reader = Connection::open(&path)?.into();
            Ok(Self { writer: writer.into(), reader, max_bytes, fault: LastFault::default(), _lock: lock })
        };
        open().map_err(|error| format!("{}: {error}", path.display()).into())
    }
}

/// Two consoles would each take their own copy of a document for the latest. The lock is on a file of its own: closing
/// a handle of the database would release SQLite's locks, and a write to a rule file locks that file's folder.
fn lock_folder(folder: &Path) -> Result<File, Error> {
    let handle = File::create(folder.join(LOCK_NAME))?;
    match handle.try_lock() {
        Err(fs::TryLockError::WouldBlock) => Err("another console is using it".into()),
        // Some network file systems have no locks.
        _ => Ok(handle),
    }
}

fn prepare(connection: &mut Connection) -> Result<(), Error> {
    match connection.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))? {
        0 => {
            let transaction = connection.transaction()?;
            transaction.execute_batch(include_str!("schema.sql"))?;
            transaction.pragma_update(None, "user_version", SCHEMA_VERSION)?;
            transaction.commit()?;
        }
        SCHEMA_VERSION => {}
        later => {
            return Err(format!(
                "it has schema version {later}, and this release reads {SCHEMA_VERSION}; use a later one"
            )
            .into());
        }
    }
    // FULL, so that what was acknowledged outlives a loss of power too.
    let settings =
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16777216";
    Ok(connection.execute_batch(settings)?)
}
