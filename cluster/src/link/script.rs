//! Running the script on a connection.

use std::sync::Arc;

use redis::{Cmd, ErrorKind, RedisResult, Value};
use sluicegate_connect::redis::Connection;

use crate::script::Request;

pub(super) struct Script {
    source: Arc<str>,
    digest: String,
}

impl Script {
    pub(super) fn new(source: &str) -> Self {
        Self { source: source.into(), digest: redis::Script::new(source).get_hash().to_owned() }
    }

    /// It never sends a request twice, unless the server has said that it did not run it. `asking` is for a
    /// Cluster node that is taking the slot over.
    pub(super) async fn run(
        &self,
        connection: &mut Connection,
        request: &Request,
        asking: bool,
    ) -> RedisResult<Vec<u8>> {
        match evaluate(connection, "EVALSHA", &self.digest, request, asking).await {
            Err(error) if error.code() == Some("NOSCRIPT") => {
                evaluate(connection, "EVAL", &self.source, request, asking).await
            }
            result => result,
        }
    }
}

async fn evaluate(
    connection: &mut Connection,
    verb: &str,
    script: &str,
    request: &Request,
    asking: bool,
) -> RedisResult<Vec<u8>> {
    let mut command = Cmd::with_capacity(4 + request.keys.len(), 256);
    command.arg(verb).arg(script).arg(request.keys.len()).arg(&request.keys).arg(&request.argument);
    let reply =
        if asking { connection.query_asking(command).await } else { connection.query(&command).await };
    match reply? {
        Value::BulkString(bytes) => Ok(bytes),
        _ => Err((ErrorKind::UnexpectedReturnType, "the reply is not the script's").into()),
    }
}
