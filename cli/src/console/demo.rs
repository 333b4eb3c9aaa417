//! Three sample instances, which follow the console's rules and report to it as any service would.

use sluicegate_console::RulesLocation;
use sluicegate_core::Engine;
use sluicegate_datasource::Source;
use sluicegate_metrics::Reporter;
use tokio::task;
use tokio::time::Instant;

use crate::Result;
use crate::demo::{SAMPLE_RULES, traffic};

const APP: &str = "shop";
const INSTANCES: [&str; 3] = ["shop-1", "shop-2", "shop-3"];

pub(super) fn app() -> (String, RulesLocation) {
    // Its first lines speak of a file and a table.
    let rules = SAMPLE_RULES.find("flow:").map_or(SAMPLE_RULES, |start| &SAMPLE_RULES[start..]);
    (APP.to_owned(), RulesLocation::Console(rules))
}

pub(super) async fn start(url: &str) -> Result {
    for instance in INSTANCES {
        let engine = Engine::new();
        let source = Source::parse(&format!("{url}/api/apps/{APP}/rules"))?;
        task::block_in_place(|| source.watch(&engine))?.detach();
        // The keys are made up, so they are no one's personal data.
        Reporter::new(url, APP).instance(instance).show_keys(true).start(&engine)?.detach();
        traffic::start(&engine, Instant::now());
    }
    Ok(())
}
