//! Finding out which server holds which keys: from sentinels, from a Cluster, or because there is only one.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::select_ok;
use redis::{Value, from_redis_value};
use sluicegate_connect::Address;
use sluicegate_connect::redis::{Connection, Task, failure};
use tokio::time::{sleep, timeout};

use super::router::Router;
use super::timeout::within;
use super::{Backoff, Context};
use crate::error::{Result, StoreError};
use crate::keys::SLOTS;

/// A master that was replaced while it lives takes writes for some seconds more, so only asking tells.
const SENTINEL_INTERVAL: Duration = Duration::from_secs(1);
/// A Cluster tells of changes by redirecting.
const CLUSTER_INTERVAL: Duration = Duration::from_secs(30);
/// Where each redirection asks for a survey, that is the least time between two.
const UNLISTED_PAUSE: Duration = Duration::from_secs(1);
const GUIDES_TRIED_AT_ONCE: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Single,
    Watched,
    Cluster,
    /// A Cluster that refuses `CLUSTER SLOTS`. Any node will do for a start, and redirections tell the rest.
    UnlistedCluster,
}

pub(super) struct Survey {
    pub(super) form: Form,
    pub(super) masters: Vec<(RangeInclusive<u16>, Address)>,
}

/// A server that is asked for the way.
struct Guide {
    address: Address,
    connection: Connection,
    _io: Task,
}

/// Keeps the router's layout up to date.
pub(super) async fn follow(router: Arc<Router>) {
    let context = &router.context;
    let (mut guide, mut backoff) = (None::<Guide>, Backoff::default());
    // Instances start at different servers, to spread their questions.
    let mut turn = fastrand::usize(..SLOTS);
    let mut last_form = None;
    loop {
        let known = match guide.take() {
            // Its failure is no news: a server with an idle `timeout` closes the connection between two surveys.
            Some(guide) => within(context.patience(), guide.survey(context)).await.ok(),
            None => None,
        };
        let surveyed = match known {
            Some(surveyed) => Ok(surveyed),
            None => {
                turn += 1;
                survey_afresh(&router, turn).await
            }
        };
        match surveyed {
            Ok((survey, answering)) => {
                router.adopt(&survey);
                let is_new = last_form.replace(survey.form) != Some(survey.form);
                let interval = match survey.form {
                    Form::Single => {
                        drop(answering);
                        while !context.is_cluster.load(Relaxed) {
                            context.trouble.notified().await;
                        }
                        continue;
                    }
                    Form::UnlistedCluster => {
                        if is_new {
                            tracing::warn!(
                                store = context.settings.name,
                                "the Cluster refuses CLUSTER SLOTS, so each slot is found by a redirection and a \
                                 failover is followed late; give the user `+cluster|slots`"
                            );
                        }
                        sleep(UNLISTED_PAUSE).await;
                        CLUSTER_INTERVAL
                    }
                    Form::Watched => SENTINEL_INTERVAL,
                    Form::Cluster => CLUSTER_INTERVAL,
                };
                let _ = timeout(interval, context.trouble.notified()).await;
                // A guide whose way leads to a failure may be out of date, so another gets its turn.
                if router.failure().is_none() {
                    (guide, backoff) = (Some(answering), Backoff::default());
                }
            }
            Err(error) => router.note_survey_failure(error),
        }
        sleep(backoff.next()).await;
    }
}

async fn survey_afresh(router: &Router, turn: usize) -> Result<(Survey, Guide)> {
    let context = &router.context;
    let deployment = &context.settings.deployment;
    let mut candidates = deployment.servers.hosts.clone();
    if deployment.sentinels.is_none() {
        candidates
            .extend(router.addresses().into_iter().filter(|node| !deployment.servers.hosts.contains(node)));
    }
    let chosen = candidates.iter().cycle().skip(turn % candidates.len().max(1));
    let attempts = chosen.take(GUIDES_TRIED_AT_ONCE.min(candidates.len())).map(|address| {
        Box::pin(async move {
            let attempt = async { Guide::open(address, context).await?.survey(context).await };
            within(context.patience(), attempt).await.map_err(|error| error.at(address))
        })
    });
    Ok(select_ok(attempts).await?.0)
}

impl Guide {
    async fn open(address: &Address, context: &Context) -> Result<Self> {
        let (connection, io) = Connection::open_for_discovery(address, &context.settings.deployment).await?;
        Ok(Self { address: address.clone(), connection, _io: io })
    }

    async fn survey(mut self, context: &Context) -> Result<(Survey, Self)> {
        let survey = match &context.settings.deployment.sentinels {
            Some(sentinels) => Survey::whole(
                Form::Watched,
                self.connection.find_master(&self.address, &sentinels.master).await?,
            ),
            None => self.ask_for_slots(context).await?,
        };
        Ok((survey, self))
    }

    async fn ask_for_slots(&mut self, context: &Context) -> Result<Survey> {
        let rows = match self.connection.query(redis::cmd("CLUSTER").arg("SLOTS")).await {
            Ok(rows) => rows.into_sequence().unwrap_or_default(),
            Err(error) if is_refusal(&error) => return self.survey_without_slots(context).await,
            Err(error) => return Err(failure(error).into()),
        };
        let masters: Vec<_> = rows.iter().filter_map(|row| self.read_slots(row)).collect();
        if masters.is_empty() {
            return Err(StoreError::unreachable("the Cluster serves no slot"));
        }
        Ok(Survey { form: Form::Cluster, masters })
    }

    async fn survey_without_slots(&mut self, context: &Context) -> Result<Survey> {
        if context.is_cluster.load(Relaxed) || self.connection.is_in_cluster().await? {
            Ok(Survey::whole(Form::UnlistedCluster, self.address.clone()))
        } else if context.settings.deployment.servers.hosts.len() == 1 {
            Ok(Survey::whole(Form::Single, self.address.clone()))
        } else {
            Err(StoreError::settings(
                "several hosts must be nodes of a Cluster, or sentinels with the option `master`",
            ))
        }
    }

    fn read_slots(&self, row: &Value) -> Option<(RangeInclusive<u16>, Address)> {
        let [first, last, master, ..] = row.as_sequence()? else { return None };
        let [host, port, ..] = master.as_sequence()? else { return None };
        let number = |value: &Value| from_redis_value::<u16>(value.clone()).ok();
        let host: Option<String> = from_redis_value(host.clone()).ok()?;
        Some((
            number(first)?..=number(last)?,
            self.address.neighbour(&host.unwrap_or_default(), number(port)?),
        ))
    }
}

fn is_refusal(error: &redis::RedisError) -> bool {
    let is_full = error.detail().is_some_and(|detail| detail.starts_with("max number of clients"));
    matches!(error.code(), Some("ERR" | "NOPERM")) && !is_full
}

impl Survey {
    fn whole(form: Form, address: Address) -> Self {
        Self { form, masters: vec![(0..=SLOTS as u16 - 1, address)] }
    }
}
