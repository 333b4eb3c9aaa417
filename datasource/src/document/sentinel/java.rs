//! The rules of Sentinel for Java.

use sluicegate_slots::{
    AccessRule, BreakerRule, By, ConcurrencyRule, FlowRule, OTHER_ORIGINS, Rule, SystemRule, Trigger,
};

use super::hot_param::{self, Control, HotParam, ValueType};
use super::input::{Input, JAVA_COMMON, LEAST_LOAD, MILLISECOND, SECOND};
use super::{cluster, gateway};
use crate::document::SentinelKind;
use crate::document::diagnostic::{Fault, Read, shown};
use crate::document::fields::{Field, Fields};

const LIMIT: &[&str] =
    &["count", "grade", "controlBehavior", "maxQueueingTimeMs", "clusterMode", "clusterConfig"];
const FLOW: &[&str] = &["strategy", "refResource", "warmUpPeriodSec"];
const PARAM: &[&str] = &["paramIdx", "durationInSec", "burstCount", "paramFlowItemList"];
const DEGRADE: &[&str] = &[
    "count",
    "grade",
    "timeWindow",
    "minRequestAmount",
    "slowRatioThreshold",
    "statIntervalMs",
    "passCount",
];
const SYSTEM: &[&str] = &["qps", "maxThread", "avgRt", "highestSystemLoad", "avgLoad", "highestCpuUsage"];
const ALL_ORIGINS: &str = "default";

pub(super) fn translate(input: &mut Input<'_, '_>, kind: SentinelKind) -> Read<Rule> {
    match kind {
        SentinelKind::Flow => flow(input).and_then(|rule| cluster::apply(input, rule)),
        SentinelKind::Param => param(input).and_then(|rule| cluster::apply(input, rule)),
        SentinelKind::Degrade | SentinelKind::DefaultBreaker => {
            degrade(input, kind == SentinelKind::DefaultBreaker)
        }
        SentinelKind::System => system(input),
        SentinelKind::Authority => authority(input),
        SentinelKind::GatewayFlow | SentinelKind::GatewayApiGroup => gateway::flow(input),
        SentinelKind::Isolation => {
            Err(Fault::new(input.fields.at, "Sentinel for Java has no isolation rules"))
        }
    }
}

/// What flow and hot-parameter rules have in common.
#[derive(Debug, Clone, Copy)]
struct Limit<'a> {
    resource: &'a str,
    regex: bool,
    count: f64,
    counts_in_flight: bool,
    behaviour: u32,
}

impl<'a> Limit<'a> {
    fn read(input: &mut Input<'a, '_>) -> Read<Self> {
        let (resource, regex) = input.target()?;
        let (grade, behaviour) = (input.whole("grade", 1)?, input.whole("controlBehavior", 0)?);
        input.forbid(grade > 1, "grade", "must be 0 (calls in flight) or 1 (calls a second)")?;
        input.forbid(regex && behaviour != 0, "controlBehavior", "must be 0 with `regex`")?;
        Ok(Self {
            resource,
            regex,
            count: input.threshold("count")?,
            counts_in_flight: grade == 0,
            behaviour,
        })
    }

    /// Java compares fields that have no effect too, and two paced rules that it keeps apart delay a call twice.
    fn identify(self, input: &mut Input<'_, '_>, rest: impl std::fmt::Debug) {
        let Self { resource, regex, count, counts_in_flight, behaviour } = self;
        let shared = input.fields.get("clusterMode").is_some_and(|mode| mode.flag().unwrap_or(false));
        input.identity =
            Some(format!("{:?}", (resource, regex, count, counts_in_flight, behaviour, shared, rest)));
    }
}

fn origin<'a>(input: &mut Input<'a, '_>) -> Read<Option<&'a str>> {
    let Some(written) = input.name("limitApp")? else { return Ok(None) };
    let keyword =
        [ALL_ORIGINS, OTHER_ORIGINS].into_iter().find(|word| word.eq_ignore_ascii_case(written.trim()));
    if let Some(keyword) = keyword.filter(|keyword| *keyword != written) {
        input.warn("limitApp", &format!("is read as `{keyword}`; Java would take it for an origin's name"));
    }
    Ok(Some(keyword.unwrap_or(written)).filter(|origin| *origin != ALL_ORIGINS))
}

fn warn_of_ignored_origin(input: &mut Input<'_, '_>) -> Read<()> {
    if origin(input)?.is_some() {
        input.warn("limitApp", "has no effect on this kind of rule, in Sentinel as here");
    }
    Ok(())
}

fn flow(input: &mut Input<'_, '_>) -> Read<Rule> {
    input.expect(&[JAVA_COMMON, LIMIT, FLOW])?;
    let limit = Limit::read(input)?;
    let (origin, strategy, reference) =
        (origin(input)?, input.whole("strategy", 0)?, input.name("refResource")?);
    input.forbid(strategy > 2, "strategy", "must be 0 (direct), 1 (related) or 2 (chain)")?;
    input.forbid(strategy > 0 && reference.is_none(), "strategy", "needs `refResource`")?;
    let timings = [("warmUpPeriodSec", 10), ("maxQueueingTimeMs", 500)];
    let timings = timings.map(|(name, default)| input.whole(name, default).ok());
    limit.identify(input, (origin, strategy, reference, timings));
    let reference_for = |wanted| reference.filter(|_| strategy == wanted).map(str::to_owned);
    let scope = (origin.map(str::to_owned), reference_for(1), reference_for(2));

    if limit.counts_in_flight {
        let mut rule = ConcurrencyRule::new(limit.resource, limit.count).regex(limit.regex);
        (rule.origin, rule.related, rule.entrance) = scope;
        return Ok(rule.into());
    }
    let mut rule = FlowRule::new(limit.resource, limit.count).regex(limit.regex);
    (rule.origin, rule.related, rule.entrance) = scope;
    if matches!(limit.behaviour, 1 | 3) {
        rule.warm_up = Some(input.period("warmUpPeriodSec", 10, SECOND)?);
    }
    if matches!(limit.behaviour, 2 | 3) {
        let max_wait = input.period("maxQueueingTimeMs", 500, MILLISECOND)?;
        rule = input.paced(rule, max_wait);
    }
    if limit.behaviour > 3 {
        input.warn("controlBehavior", "is unknown and acts as 0 (reject), as in Sentinel");
    }
    Ok(rule.into())
}

fn param(input: &mut Input<'_, '_>) -> Read<Rule> {
    input.expect(&[JAVA_COMMON, LIMIT, PARAM])?;
    let by = By::Arg(input.fields.required("paramIdx", "it")?.count()?);
    let limit = Limit::read(input)?;
    // Java checks these even where they have no effect.
    let numbers = [
        input.positive("durationInSec", 1)?,
        input.whole("burstCount", 0)?,
        input.whole("maxQueueingTimeMs", 0)?,
    ];
    warn_of_ignored_origin(input)?;
    let control = match limit.behaviour {
        _ if limit.counts_in_flight => Control::InFlight,
        2 => Control::Pacing,
        _ => Control::TokenBucket,
    };
    let items = input.fields.optional("paramFlowItemList", Field::list)?.unwrap_or_default();
    let overrides = hot_param::overrides(input, items, param_item);
    limit.identify(input, (&by, numbers, &overrides));
    HotParam { by, control, limit: limit.count, overrides }.into_rule(input)
}

fn param_item(item: Fields<'_>) -> Read<(String, Field<'_>)> {
    let class = item.optional("classType", Field::text)?.unwrap_or_default().trim().to_ascii_lowercase();
    let value_type = match class.trim_start_matches("java.lang.") {
        "int" | "integer" | "long" | "short" | "byte" => ValueType::Integer,
        "boolean" => ValueType::Flag,
        "double" | "float" => ValueType::Float,
        _ => ValueType::Text,
    };
    Ok((value_type.key(item.required("object", "it")?)?, item.required("count", "it")?))
}

fn degrade(input: &mut Input<'_, '_>, is_default: bool) -> Read<Rule> {
    input.expect(&[JAVA_COMMON, DEGRADE])?;
    let (resource, regex) = input.target()?;
    input.forbid(is_default && resource != "*", "resource", "must be `*` in a default breaker")?;
    if resource == "*" && !is_default {
        input.warn(
            "resource",
            "is `*`, a name that nothing has; for default breakers, give the kind `default-breaker`",
        );
    }
    let (resource, regex) = if is_default { (".*", true) } else { (resource, regex) };
    let open_for = input.period("timeWindow", 0, SECOND)?;
    let (grade, count) = (input.whole("grade", 0)?, input.threshold("count")?);
    input.forbid(grade > 2, "grade", "must be 0 (slow ratio), 1 (error ratio) or 2 (error count)")?;
    let trigger = match grade {
        0 => {
            let ratio = input.fields.optional("slowRatioThreshold", Field::ratio)?.unwrap_or(1.0);
            input.forbid(
                !(0.0..=1.0).contains(&ratio),
                "slowRatioThreshold",
                "must be a ratio from 0 to 1",
            )?;
            Trigger::SlowRatio { ratio, slow_after: input.duration("count", count.round(), MILLISECOND) }
        }
        1 => input
            .forbid(count > 1.0, "count", "must be a ratio from 0 to 1")
            .map(|()| Trigger::ErrorRatio(count))?,
        _ => Trigger::Errors(count as u64),
    };
    if grade == 2 && count > 0.0 && count < 1.0 {
        input.warn(
            "count",
            "is a number of errors under `grade` 2, so the first opens it; for a ratio, use `grade` 1",
        );
    }
    let rule = BreakerRule::new(resource, trigger)
        .regex(regex)
        .default_for_all(is_default)
        .open_for(open_for)
        .min_calls(input.positive("minRequestAmount", 5)?)
        .window(input.period("statIntervalMs", 1000, MILLISECOND)?);
    warn_of_ignored_origin(input).map(|()| rule.into())
}

fn system(input: &mut Input<'_, '_>) -> Read<Rule> {
    input.expect(&[JAVA_COMMON, SYSTEM])?;
    let mut limit = |name| match input.fields.get(name) {
        Some(field) if field.number()? < 0.0 => Ok(None),
        field => field.map(|field| input.amount(field)).transpose(),
    };
    let mut rule = SystemRule::new();
    rule.max_qps = limit("qps")?;
    rule.max_concurrency = limit("maxThread")?;
    rule.max_load = limit("highestSystemLoad")?.or(limit("avgLoad")?).map(|load| load.max(LEAST_LOAD));
    rule.max_cpu = limit("highestCpuUsage")?;
    rule.max_avg_latency = limit("avgRt")?.map(|millis| input.duration("avgRt", millis, MILLISECOND));
    if rule.max_cpu.take_if(|share| *share > 1.0).is_some() {
        input.warn("highestCpuUsage", "is above 1 and is ignored, as in Sentinel; 0.8 means 80%");
    }
    Ok(rule.into())
}

fn authority(input: &mut Input<'_, '_>) -> Read<Rule> {
    input.expect(&[JAVA_COMMON, &["strategy"]])?;
    let (resource, regex) = input.target()?;
    let listed = input.name("limitApp")?.unwrap_or_default();
    input.forbid(listed.is_empty(), "limitApp", "must list the origins")?;
    let origins = listed.split(',').filter(|origin| !origin.is_empty());
    if let Some(padded) = origins.clone().find(|origin| origin.trim() != *origin) {
        input.warn(
            "limitApp",
            &format!("lists {}, whose spaces are part of the name, as in Sentinel", shown(padded)),
        );
    }
    let rule = match input.whole("strategy", 0)? {
        0 => AccessRule::allow(resource, origins),
        1 => AccessRule::deny(resource, origins),
        _ => {
            // Java keeps such a rule, so it still hides the later ones of its resource.
            input.warn(
                "strategy",
                "is neither 0 (allow) nor 1 (deny), so the rule refuses nobody, as in Sentinel",
            );
            AccessRule::deny(resource, Vec::<String>::new())
        }
    };
    Ok(rule.regex(regex).into())
}
