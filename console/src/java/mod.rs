//! Java services that run Sentinel: they send heartbeats, and are polled for their figures.

mod answers;
pub(crate) mod listed;
mod machine;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ipnet::IpNet;
use machine::{Heartbeat, Machine, Shared};
use reqwest::Client;
use reqwest::redirect::Policy;
use sluicegate_connect::Tls;
use sluicegate_core::Engine;
use sluicegate_core::internal::lock;
use sluicegate_metrics::sample::check_name;

use crate::Error;
use crate::fleet::{Fleet, MAX_INSTANCES};
use crate::rules::Documents;

const CALL_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Machines {
    networks: Vec<IpNet>,
    shared: Arc<Shared>,
}

impl Machines {
    pub(crate) fn new(
        networks: Vec<IpNet>,
        fleet: &Arc<Fleet>,
        documents: &Arc<Documents>,
        clock: &Engine,
    ) -> Result<Self, Error> {
        // A redirect or a proxy would take a call to another address than was allowed.
        let builder = Client::builder().redirect(Policy::none()).no_proxy().timeout(CALL_TIMEOUT);
        let shared = Shared {
            client: builder.tls_backend_preconfigured(Tls::default().config()?).build()?,
            heard: Mutex::default(),
            fleet: Arc::clone(fleet),
            documents: Arc::clone(documents),
            clock: clock.clone(),
        };
        Ok(Self { networks, shared: Arc::new(shared) })
    }

    /// Starts to poll the machine, unless that is under way. The errors are those of Sentinel's dashboard.
    pub(crate) fn take_heartbeat(
        &self,
        parameters: &HashMap<String, String>,
        peer: IpAddr,
    ) -> Result<(), String> {
        let parameter = |name: &str| parameters.get(name).map_or("", |value| value.trim());
        let app = parameter("app");
        check_name("app", app).map_err(|_| "invalid appName")?;
        let named: IpAddr =
            parameter("ip").parse().map_err(|_| format!("invalid ip: {}", parameter("ip")))?;
        let port = parameter("port").parse().ok().filter(|port| *port != 0).ok_or("invalid port")?;
        let key = (app.to_owned(), SocketAddr::new(address_to_call(&self.networks, named, peer), port));
        let now = self.shared.now();
        let lead = parameter("version").parse::<u64>().map_or(0.0, |sent_at| sent_at as f64 / 1e3 - now);

        let mut heard = lock(&self.shared.heard);
        if heard.len() >= MAX_INSTANCES && !heard.contains_key(&key) {
            return Err(format!("the console polls {MAX_INSTANCES} machines already"));
        }
        if heard.insert(key.clone(), Heartbeat { heard_at: now, lead }).is_none() {
            tokio::spawn(Machine::new(Arc::clone(&self.shared), key).poll());
        }
        Ok(())
    }
}

/// A heartbeat has no login, so the address that it names could be anyone's.
fn address_to_call(networks: &[IpNet], named: IpAddr, peer: IpAddr) -> IpAddr {
    if networks.iter().any(|network| network.contains(&named.to_canonical())) { named } else { peer }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_sender_or_a_listed_network_is_called() {
        let [named, peer] = ["192.0.2.9", "198.51.100.1"].map(|address| address.parse().unwrap());
        let with = |networks: &[&str]| {
            address_to_call(&networks.iter().map(|it| it.parse().unwrap()).collect::<Vec<_>>(), named, peer)
        };
        assert_eq!(with(&[]), peer);
        assert_eq!(with(&["198.51.100.0/24"]), peer);
        assert_eq!(with(&["192.0.2.0/24"]), named);
    }
}
