//! Which rules a token server can enforce. A check has no end, so nothing that counts ends can apply.

use sluicegate_slots::{FlowRule, RuleSet};

use crate::output::quoted;

const MAX_NAMED: usize = 5;

#[derive(Clone, Copy)]
pub(super) struct Setup {
    pub(super) has_store: bool,
    pub(super) has_grpc: bool,
}

/// Takes out what cannot apply, and returns the warnings about these rules.
///
/// Left in force, a concurrency limit would refuse checks that happen to overlap, and a CPU limit would follow
/// the wrong machine.
pub(super) fn review(rules: &mut RuleSet, setup: Setup) -> Vec<String> {
    leave_out_what_cannot_apply(rules).into_iter().chain(cautions(rules, setup)).collect()
}

fn leave_out_what_cannot_apply(rules: &mut RuleSet) -> Vec<String> {
    const NO_END: &str = "the server never learns when or how a call ends";
    const ELSEWHERE: &str = "it would read the token server's machine, not the service's";
    let mut warnings = Vec::new();
    let concurrency = std::mem::take(&mut rules.concurrency).into_iter().map(|rule| rule.resource).collect();
    let breakers = std::mem::take(&mut rules.breaker).into_iter().map(|rule| rule.resource).collect();
    for (kind, resources) in [("concurrency", concurrency), ("breaker", breakers)] {
        warnings.extend(
            listed(resources)
                .map(|names| format!("{kind} rules cannot apply and are left out ({names}): {NO_END}")),
        );
    }
    if let Some(system) = &mut rules.system {
        let fields = [
            ("max_concurrency", system.max_concurrency.take().is_some(), NO_END),
            ("max_avg_latency", system.max_avg_latency.take().is_some(), NO_END),
            ("max_load", system.max_load.take().is_some(), ELSEWHERE),
            ("max_cpu", system.max_cpu.take().is_some(), ELSEWHERE),
            ("max_queue_delay", system.max_queue_delay.take().is_some(), ELSEWHERE),
            ("max_memory", system.max_memory.take().is_some(), ELSEWHERE),
        ];
        for (field, _, reason) in fields.into_iter().filter(|(_, was_set, _)| *was_set) {
            warnings.push(format!("the system rule's `{field}` cannot apply and is left out: {reason}"));
        }
    }
    rules.system.take_if(|system| system.max_qps.is_none());
    warnings
}

/// What applies, but perhaps not as its author thinks.
fn cautions(rules: &RuleSet, setup: Setup) -> impl Iterator<Item = String> {
    let resources = |is_meant: &dyn Fn(&FlowRule) -> bool| {
        listed(rules.flow.iter().filter(|rule| is_meant(rule)).map(|rule| rule.resource.clone()).collect())
    };
    let alone = resources(&|rule| setup.has_store && !rule.shared)
        .map(|names| format!("each replica counts flow rules without `shared: true` by itself ({names})"));
    let queued = resources(&|rule| setup.has_grpc && !rule.max_wait.is_zero())
        .map(|names| format!("`max_wait` does not apply to Envoy's checks, which never queue ({names})"));
    alone.into_iter().chain(queued)
}

fn listed(mut resources: Vec<String>) -> Option<String> {
    resources.dedup();
    let mut names: Vec<_> = resources.iter().take(MAX_NAMED).map(|name| quoted(name)).collect();
    if resources.len() > MAX_NAMED {
        names.push(format!("{} more", resources.len() - MAX_NAMED));
    }
    (!names.is_empty()).then(|| names.join(", "))
}
