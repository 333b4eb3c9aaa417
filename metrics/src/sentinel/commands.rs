//! The commands that Sentinel's dashboard calls.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Mutex;

use http::{Request, Response, StatusCode};
use serde_json::{Value, json};
use sluicegate_core::internal::lock;
use sluicegate_core::{Engine, Kind};

use super::{VERSION, nodes};
use crate::body::Body;
use crate::client::host_name;
use crate::response;
use crate::sample::Sample;

/// The dashboard asks for the last 15.
const SECONDS_KEPT: usize = 60;
const DEFAULT_LINES: usize = 6000;
const TEXT: &str = "text/plain; charset=UTF-8";
const READ_ONLY: &str = "this Sluicegate service is read-only here: change its rules in their source";

type Answer = Result<String, String>;

/// A resource's second, as `metric` tells it.
struct Line {
    resource: String,
    text: String,
}

pub(super) struct Commands {
    engine: Engine,
    ip: IpAddr,
    /// By the second that they begin at.
    seconds: Mutex<VecDeque<(u64, Vec<Line>)>>,
}

impl Commands {
    pub(super) fn new(engine: &Engine, ip: IpAddr) -> Self {
        Self { engine: engine.clone(), ip, seconds: Mutex::default() }
    }

    pub(super) fn remember(&self, sample: Sample) {
        let start = sample.time.saturating_sub(1);
        let busy = sample.resources.iter().filter(|it| it.passed + it.blocked + it.ended > 0);
        let lines = busy.map(|it| {
            let resource = it.name.replace(|c: char| c == '|' || c.is_control(), "_");
            let latency = it.latency_ms as u64 / it.ended.max(1);
            let figures = format!(
                "{}|{}|{}|{}|{latency}|0|{}|0",
                it.passed, it.blocked, it.ended, it.failed, it.in_flight
            );
            Line { text: format!("{start}000|{resource}|{figures}\n"), resource }
        });
        let mut seconds = lock(&self.seconds);
        seconds.push_back((start, lines.collect()));
        if seconds.len() > SECONDS_KEPT {
            seconds.pop_front();
        }
    }

    pub(super) fn respond(&self, request: &Request<()>) -> Response<Body> {
        let query = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
        let answer = self.answer(request.uri().path().trim_matches('/'), &query.into_owned().collect());
        let status = if answer.is_ok() { StatusCode::OK } else { StatusCode::BAD_REQUEST };
        let mut response = response::ok(TEXT, answer.unwrap_or_else(|cause| cause));
        *response.status_mut() = status;
        response
    }

    fn answer(&self, command: &str, parameters: &HashMap<String, String>) -> Answer {
        let parameter = |name: &str| parameters.get(name).map(String::as_str);
        let json = match command {
            "metric" => return self.metric(parameters),
            "version" => return Ok(VERSION.to_owned()),
            "jsonTree" => nodes::tree(&self.engine),
            "clusterNode" => nodes::list(&self.engine, parameter("type") == Some("notZero")),
            "clusterNodeById" => nodes::named(&self.engine, parameter("id").unwrap_or_default()),
            "systemStatus" => nodes::inbound(&self.engine),
            "basicInfo" => json!({ "machine": host_name(), "ip": self.ip.to_string() }),
            "getRules" => match parameter("type").unwrap_or_default().to_ascii_lowercase().as_str() {
                "flow" => self.flow_rules(),
                "degrade" | "system" | "authority" => json!([]),
                _ => return Err("invalid type".to_owned()),
            },
            "getClusterMode" => {
                json!({ "mode": -1, "lastModified": -1, "clientAvailable": false, "serverAvailable": false })
            }
            _ if command.starts_with("set") || command.contains("/update") || command.contains("/modify") => {
                return Err(READ_ONLY.to_owned());
            }
            "" => return Err("Invalid command".to_owned()),
            _ => return Err(format!("Unknown command `{command}`")),
        };
        Ok(json.to_string())
    }

    fn metric(&self, parameters: &HashMap<String, String>) -> Answer {
        let number = |name: &str| {
            let text = parameters.get(name).filter(|text| !text.is_empty());
            text.map(|text| text.parse::<u64>().map_err(|_| format!("{name} must be a whole number")))
                .transpose()
        };
        let (Some(start), end) = (number("startTime")?, number("endTime")?) else { return Ok(String::new()) };
        let most = if end.is_some() {
            usize::MAX
        } else {
            number("maxLines")?.map_or(DEFAULT_LINES, |it| it as usize)
        };
        let only = parameters.get("identity").filter(|name| end.is_some() && !name.is_empty());
        let span = start / 1000..=end.map_or(u64::MAX, |end| end / 1000);
        let (seconds, mut chosen) = (lock(&self.seconds), Vec::new());
        for (_, lines) in seconds.iter().filter(|(second, _)| span.contains(second)) {
            chosen.extend(lines.iter().filter(|line| only.is_none_or(|name| line.resource == *name)));
            if chosen.len() >= most {
                break;
            }
        }
        Ok(chosen.into_iter().map(|line| line.text.as_str()).collect())
    }

    /// The limits on all calls of a resource, which are those that Sentinel's flow rules can say, as they stand now.
    fn flow_rules(&self) -> Value {
        let mut rules = Vec::new();
        for resource in self.engine.resources() {
            for rule in resource.rules().iter().filter(|it| !it.dry_run) {
                let Some(count) = crate::sample::whole_limit(rule) else { continue };
                let grade = u8::from(rule.kind == Kind::Flow);
                rules.push(json!({
                    "resource": resource.name(), "limitApp": "default", "grade": grade, "count": count, "strategy": 0,
                    "controlBehavior": 0, "maxQueueingTimeMs": 500, "warmUpPeriodSec": 10, "regex": false,
                    "clusterMode": false,
                }));
            }
        }
        rules.into()
    }
}
