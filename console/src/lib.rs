//! The console: instances report to it, and operators watch the fleet and change its rules on its page.
//!
//! It is part of the `sluicegate` command, has no public API, and may change in any release.
#![doc(hidden)]

mod access;
mod fault;
mod fleet;
mod java;
mod problem;
mod rules;
mod server;
mod store;
#[cfg(test)]
mod tests;
mod views;

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use access::Access;
pub use access::users::{Role, set_user};
use fleet::Fleet;
pub use ipnet::IpNet;
pub use rules::RulesLocation;
use rules::{Documents, RuleDocument};
pub use server::{Acceptor, Routes};
use sluicegate_core::Engine;
use sluicegate_metrics::sample::check_name;
use store::Store;

/// A complete message that names its subject.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// What a console is started with. It has no `Debug`, so that the token cannot end up in a log.
#[expect(missing_debug_implementations)]
pub struct Settings {
    /// The applications whose rules it can change. A name may repeat, with different sources.
    pub apps: Vec<(String, RulesLocation)>,
    /// The folder of its database.
    pub data: PathBuf,
    /// The size that the database is kept within.
    pub max_disk_bytes: u64,
    /// The file of those who may log in. Without it there is no login.
    pub users: Option<PathBuf>,
    /// What instances must send.
    pub token: Option<Vec<u8>>,
    /// Where Java services may be called, besides the address that a heartbeat came from.
    pub java_networks: Vec<IpNet>,
}

/// A console whose database is open and whose sources are followed.
#[expect(missing_debug_implementations)]
pub struct Console {
    /// Tells the time, and limits attempts to log in.
    engine: Engine,
    access: Access,
    fleet: Arc<Fleet>,
    documents: Arc<Documents>,
    java: java::Machines,
    store: Arc<Store>,
}

impl Console {
    /// Opens the database, and starts the threads that write history and follow the sources.
    pub fn open(settings: Settings) -> Result<Arc<Self>, Error> {
        let console = Arc::new(Self::new(settings, Engine::new())?);
        for document in console.documents.values().flatten() {
            document.follow()?;
        }
        let weak = Arc::downgrade(&console);
        thread::Builder::new()
            .name("sluicegate-history".to_owned())
            .spawn(move || tick_each_second(&weak))?;
        Ok(console)
    }

    fn new(settings: Settings, engine: Engine) -> Result<Self, Error> {
        let access = Access::new(settings.users, settings.token, &engine)?;
        let store = Arc::new(Store::open(&settings.data, settings.max_disk_bytes)?);
        let mut documents = Documents::new();
        for (app, location) in settings.apps {
            check_name("an application's name", &app)?;
            let document = RuleDocument::open(&app, location, &store, &engine)?;
            let others = documents.entry(app.clone()).or_default();
            if others.iter().any(|other| other.name() == document.name()) {
                return Err(format!("the application {app:?} is given the same source twice").into());
            }
            others.push(Arc::new(document));
        }
        let fleet = Arc::new(Fleet::new(documents.keys(), engine.now().as_secs())?);
        let documents = Arc::new(documents);
        let java = java::Machines::new(settings.java_networks, &fleet, &documents, &engine)?;
        Ok(Self { engine, access, fleet, documents, java, store })
    }

    /// In seconds since the Unix epoch.
    fn now(&self) -> f64 {
        self.engine.now().as_secs_f64()
    }

    fn documents_of(&self, app: &str) -> &[Arc<RuleDocument>] {
        self.documents.get(app).map_or(&[], Vec::as_slice)
    }

    /// The work of each second.
    fn tick(&self) {
        let now = self.now();
        self.access.reload_users();
        self.store.record(now as u64, &self.fleet.settle(now));
    }
}

fn tick_each_second(console: &Weak<Console>) {
    // Late enough in a second for the reports of the one before to have come.
    const OFFSET: f64 = 0.5;
    while let Some(now) = console.upgrade().inspect(|console| console.tick()).map(|console| console.now()) {
        thread::sleep(Duration::from_secs_f64(1.0 - (now + OFFSET).fract()));
    }
}
