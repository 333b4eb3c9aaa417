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

#[cfg(test)]
mod tests {
    use sluicegate_connect::Query;
    use sluicegate_connect::redis::Deployment;
    use sluicegate_testkit::Redis;

    use super::*;

    #[test]
    #[ignore = "needs redis-server"]
    fn a_server_that_is_full_for_now_is_not_taken_for_a_proxy() {
        let redis = Redis::start();
        let mut options = Query::parse("").unwrap();
        let deployment = Deployment::parse(&redis.address().to_string(), "", false, &mut options).unwrap();
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let (connection, _io) =
                Connection::open(&deployment.servers.hosts[0], &deployment).await.unwrap();
            redis.cli(&["CONFIG", "SET", "maxmemory", "1"]);
            let error = keeps_keys_together(&connection, "p").await.unwrap_err();
            assert!(error.to_string().contains("OOM"), "{error}");
            redis.cli(&["CONFIG", "SET", "maxmemory", "0"]);
            assert!(keeps_keys_together(&connection, "p").await.unwrap());
        });
    }
}
