//! Finding out whether a proxy spreads keys over several servers.
//!
//! Such a proxy sends a script to the server of its first key, which then keeps its own copy of every other key.
//! No command tells of that, and some proxies pass on questions about themselves, so it is tried out.

use futures_util::future::join_all;
use redis::Value;
use sluicegate_connect::redis::{Connection, failure};

use crate::error::Result;

/// Enough that they are not all on one of several servers by chance.
const KEYS: usize = 24;
const MARK_ALL: &str = "\
local expiry = string.format('%d', (redis.call('TIME')[1] + 60) * 1000)
for index = 1, #KEYS do
  redis.call('HSET', KEYS[index], 'mark', '')
  redis.call('PEXPIREAT', KEYS[index], expiry)
end";
/// The errors of a single server that cannot take writes for now.
const PASSING_STATES: [&str; 8] =
    ["BUSY", "LOADING", "MASTERDOWN", "MISCONF", "NOREPLICAS", "OOM", "READONLY", "TRYAGAIN"];
const TAKE_MARK: &str = "return redis.call('HDEL', KEYS[1], 'mark')";

/// Whether the keys that one script writes are found again by scripts that name them alone.
pub(super) async fn keeps_keys_together(connection: &Connection, prefix: &str) -> Result<bool> {
    let trial = fastrand::u64(..);
    let keys: Vec<_> = (0..KEYS).map(|index| format!("{prefix}:trial:{{{index}:{trial:x}}}")).collect();
    let evaluate = async |script: &str, keys: &[String]| {
        match connection.clone().query(redis::cmd("EVAL").arg(script).arg(keys.len()).arg(keys)).await {
            Ok(reply) => Ok(Some(reply)),
            // A proxy may refuse such keys outright.
            Err(error) if error.code().is_some_and(|code| !PASSING_STATES.contains(&code)) => Ok(None),
            Err(error) => Err(failure(error)),
        }
    };
    if evaluate(MARK_ALL, &keys).await?.is_none() {
        return Ok(false);
    }
    let mut all_found = true;
    for taken in join_all(keys.chunks(1).map(|key| evaluate(TAKE_MARK, key))).await {
        all_found &= taken? == Some(Value::Int(1));
    }
    Ok(all_found)
}
