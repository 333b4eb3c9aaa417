//! Reports that processes leave for each other, such as how many clients each has.

use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;

use super::RedisStore;
use crate::keys;
use crate::script::Request;

impl RedisStore {
    /// Replaces `member`'s report on a roster, where it stays for `life`, and returns the other members' reports,
    /// joined end to end. `None` if Redis cannot be used.
    #[doc(hidden)]
    pub async fn exchange_reports(
        &self,
        roster: &str,
        member: u64,
        report: &[u8],
        life: Duration,
    ) -> Option<Vec<u8>> {
        let link = &self.store.link;
        let key = keys::state_key(&link.settings().prefix, roster, None, "roster");
        let request = Request::roster(key, member, report, life)?;
        let (sender, receiver) = oneshot::channel();
        let (router, patience) = (Arc::clone(&link.router), link.patience());
        link.submit(async move { _ = sender.send(router.run(request, patience).await.ok()) });
        receiver.await.ok().flatten()
    }
}
