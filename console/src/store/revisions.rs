//! The states that an application's documents have had, as far back as there is room for.

use rusqlite::{Connection, OptionalExtension, Result, Row, params};
use serde::Serialize;
use sluicegate_core::internal::lock;
use sluicegate_datasource::Document;

use super::Store;

/// Past this share of the database the oldest revisions go, though never the latest of a document.
const SHARE_OF_DISK: u64 = 4;
const COLUMNS: &str = "number, source, time, author, digest";

#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct Revision {
    /// Counts from 1 within the application.
    pub(crate) number: u64,
    pub(crate) source: String,
    pub(crate) time: f64,
    /// `None` for a change that was made outside the console.
    pub(crate) author: Option<String>,
    #[serde(skip)]
    pub(crate) digest: String,
}

fn revision(row: &Row<'_>) -> Result<Revision> {
    Ok(Revision {
        number: row.get(0)?,
        source: row.get(1)?,
        time: row.get(2)?,
        author: row.get(3)?,
        digest: row.get(4)?,
    })
}

fn with_content(row: &Row<'_>) -> Result<(Revision, Vec<u8>)> {
    Ok((revision(row)?, row.get(5)?))
}

pub(super) fn forget_oldest(connection: &Connection, max_bytes: u64) -> Result<()> {
    connection.execute(
        "DELETE FROM revisions WHERE rowid IN (
             SELECT id FROM (SELECT rowid AS id, sum(size) OVER (ORDER BY rowid DESC) AS newer
                             FROM (SELECT rowid, length(content) + 200 AS size FROM revisions LIMIT -1))
             WHERE newer > ?
         ) AND rowid NOT IN (SELECT max(rowid) FROM revisions GROUP BY app, source)",
        [max_bytes / SHARE_OF_DISK],
    )?;
    Ok(())
}

impl Store {
    /// It is on the disk when this returns.
    pub(crate) fn add_revision(
        &self,
        app: &str,
        source: &str,
        time: f64,
        author: Option<&str>,
        content: &[u8],
    ) -> Result<Revision> {
        let mut writer = lock(&self.writer);
        let transaction = writer.transaction()?;
        let added = transaction.query_row(
            &format!(
                "INSERT INTO revisions SELECT ?1, coalesce(max(number), 0) + 1, ?2, ?3, ?4, ?5, ?6
                 FROM revisions WHERE app = ?1 RETURNING {COLUMNS}"
            ),
            params![app, source, time, author, Document::digest(content), content],
            revision,
        )?;
        forget_oldest(&transaction, self.max_bytes)?;
        transaction.commit().map(|()| added)
    }

    /// The newest of one source with a number below `before`.
    pub(crate) fn revision_before(
        &self,
        app: &str,
        source: &str,
        before: u64,
    ) -> Result<Option<(Revision, Vec<u8>)>> {
        let query = format!(
            "SELECT {COLUMNS}, content FROM revisions WHERE app = ? AND source = ? AND number < ? ORDER BY number DESC"
        );
        lock(&self.reader).query_row(&query, params![app, source, before], with_content).optional()
    }

    pub(crate) fn has_held(&self, app: &str, source: &str, content: &[u8]) -> Result<bool> {
        let query = "SELECT 1 FROM revisions WHERE app = ? AND source = ? AND digest = ? AND content = ?";
        lock(&self.reader).prepare_cached(query)?.exists(params![
            app,
            source,
            Document::digest(content),
            content
        ])
    }

    pub(crate) fn revision(&self, app: &str, number: u64) -> Result<Option<(Revision, Vec<u8>)>> {
        let query = format!("SELECT {COLUMNS}, content FROM revisions WHERE app = ? AND number = ?");
        lock(&self.reader).query_row(&query, params![app, number], with_content).optional()
    }

    /// The newest `most` with a number below `before`.
    pub(crate) fn revisions(&self, app: &str, before: u32, most: usize) -> Result<Vec<Revision>> {
        let query = format!(
            "SELECT {COLUMNS} FROM revisions WHERE app = ? AND number < ? ORDER BY number DESC LIMIT ?"
        );
        lock(&self.reader).prepare_cached(&query)?.query_map(params![app, before, most], revision)?.collect()
    }
}
