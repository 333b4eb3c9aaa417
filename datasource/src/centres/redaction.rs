//! What a centre's errors may say.

use std::time::Duration;

use crate::error::{Result, SourceErrorKind};
use crate::transport::{Connection, Update};
use crate::version::{Version, Versioned};

/// Says which of several servers failed, and takes the password out of whatever a server answered.
pub(super) struct ErrorEditor {
    pub(super) password: String,
    pub(super) endpoint: Option<String>,
}

impl ErrorEditor {
    /// Edits the error of connecting, or else all that the connection gives.
    pub(super) fn apply(self, connected: Result<Box<dyn Connection>>) -> Result<Box<dyn Connection>> {
        Ok(Box::new(Edited { connection: self.edit(connected)?, editor: self }))
    }

    fn edit<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| match &self.endpoint {
            _ if error.is_about_content() => error,
            Some(endpoint) if error.kind() == SourceErrorKind::Unreachable => {
                error.without(&self.password).at(endpoint)
            }
            _ => error.without(&self.password),
        })
    }
}

struct Edited {
    connection: Box<dyn Connection>,
    editor: ErrorEditor,
}

impl Connection for Edited {
    fn read(&mut self) -> Result<Vec<u8>> {
        self.editor.edit(self.connection.read())
    }

    fn subscribe(&mut self) -> Result<()> {
        self.editor.edit(self.connection.subscribe())
    }

    fn wait(&mut self, patience: Duration) -> Result<Update> {
        self.editor.edit(self.connection.wait(patience))
    }

    fn check(&mut self) -> Result<Update> {
        self.editor.edit(self.connection.check())
    }

    fn write(&mut self, document: &[u8]) -> Result<()> {
        self.editor.edit(self.connection.write(document))
    }

    fn read_versioned(&mut self) -> Result<Versioned> {
        self.editor.edit(self.connection.read_versioned())
    }

    fn write_if(&mut self, document: &[u8], expected: &Version) -> Result<()> {
        self.editor.edit(self.connection.write_if(document, expected))
    }
}
