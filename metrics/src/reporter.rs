//! Sends an engine's figures to a console.

use std::sync::mpsc;
use std::{env, fmt, io, process, thread};

use sluicegate_connect::Secret;
use sluicegate_core::Engine;

use crate::client::{Client, host_name};
use crate::sample::{self, MAX_NAME_BYTES, MAX_REPORT_BYTES, Report, VERSION, check_name};
use crate::target::{Target, invalid};
use crate::ticker::Ticker;

const TOKEN_VARIABLE: &str = "SLUICEGATE_CONSOLE_TOKEN";
/// Seconds that wait while the console is slow. Later ones are dropped.
const BACKLOG: usize = 5;

/// Reports an engine to `sluicegate console` once a second.
///
/// It works on threads of its own, so no call waits for it, and it goes on trying while the console is away.
///
/// ```no_run
/// # use sluicegate_metrics::Reporter;
/// # let engine = sluicegate_core::Engine::new();
/// let _reporting = Reporter::new("http://127.0.0.1:9190", "shop").start(&engine)?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
#[must_use = "nothing is reported until `start` is called"]
pub struct Reporter {
    url: String,
    app: String,
    instance: Option<String>,
    show_keys: bool,
}

impl Reporter {
    /// For the console at `url`, as an instance of the application `app`.
    ///
    /// The URL takes an HTTP source's options `token`, `token_file`, `tls_ca`, `tls_cert` and `tls_key`. Without a token
    /// there, that in `SLUICEGATE_CONSOLE_TOKEN` is sent, if it is set.
    pub fn new(url: impl Into<String>, app: impl Into<String>) -> Self {
        Self { url: url.into(), app: app.into(), instance: None, show_keys: false }
    }

    /// Names this instance. By default that is the host's name and the process's number.
    pub fn instance(self, id: impl Into<String>) -> Self {
        Self { instance: Some(id.into()), ..self }
    }

    /// Sends each rule's hottest keys. They may be personal data, so by default none leaves the process.
    pub fn show_keys(self, show_keys: bool) -> Self {
        Self { show_keys, ..self }
    }

    /// Reports until the returned guard is dropped. The console need not be up.
    ///
    /// # Errors
    /// If the URL, a name or a file that the URL names cannot be used, or a thread cannot be started.
    pub fn start(self, engine: &Engine) -> io::Result<Reporting> {
        let instance = self.instance.unwrap_or_else(default_instance);
        check_name("an application's name", &self.app)
            .and(check_name("an instance's name", &instance))
            .map_err(invalid)?;
        let mut target = Target::parse(&self.url)?;
        target.token =
            target.token.or_else(|| env::var(TOKEN_VARIABLE).ok().map(|token| Secret::given(token.trim())));
        let mut client = Client::new(target)?;
        // A space becomes `+` in a form, which a path would keep.
        let app =
            form_urlencoded::byte_serialize(self.app.as_bytes()).collect::<String>().replace('+', "%20");
        let (path, clock) = (format!("/api/apps/{app}/reports"), engine.clone());

        let (queue, samples) = mpsc::sync_channel(BACKLOG);
        thread::Builder::new().name("sluicegate-report".to_owned()).spawn(move || {
            for sample in samples {
                let sent_at = clock.now().as_secs_f64();
                let report = Report { version: VERSION, instance: instance.clone(), sent_at, sample };
                client.post(&path, "application/json", encode(report), |_| true);
            }
        })?;
        let sampling = sample::start(engine, self.show_keys, move |sample| drop(queue.try_send(sample)))?;
        Ok(Reporting { sampling })
    }
}

impl fmt::Debug for Reporter {
    /// Leaves out the URL, which may hold the token.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reporter")
            .field("app", &self.app)
            .field("instance", &self.instance)
            .finish_non_exhaustive()
    }
}

/// A running [`Reporter`], which stops when this is dropped.
#[derive(Debug)]
#[must_use = "reporting stops when this is dropped"]
pub struct Reporting {
    sampling: Ticker,
}

impl Reporting {
    /// Goes on reporting for as long as the process runs.
    pub fn detach(self) {
        std::mem::forget(self.sampling);
    }
}

fn default_instance() -> String {
    let (host, process) = (host_name(), format!(":{}", process::id()));
    host[..host.floor_char_boundary(MAX_NAME_BYTES - process.len())].to_owned() + &process
}

/// Leaves out the quieter half of the resources until the report fits.
fn encode(mut report: Report) -> Vec<u8> {
    loop {
        let bytes = serde_json::to_vec(&report).unwrap_or_default();
        let resources = &mut report.sample.resources;
        if bytes.len() <= MAX_REPORT_BYTES || resources.is_empty() {
            return bytes;
        }
        report.sample.omitted += resources.drain(resources.len() / 2..).count();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sample::{Resource, Sample};

    #[test]
    fn a_report_that_is_too_large_keeps_its_busiest_resources_and_counts_the_rest() {
        let resources =
            (0..1000).map(|rank| Resource { name: format!("{rank:02000}"), ..Resource::default() });
        let sample = Sample { resources: resources.collect(), ..Sample::default() };
        let bytes = encode(Report { sample, ..Report::default() });
        let Report { sample, .. } = serde_json::from_slice(&bytes).unwrap();
        assert!(
            bytes.len() <= MAX_REPORT_BYTES && sample.resources[0].name.bytes().all(|digit| digit == b'0')
        );
        assert_eq!((sample.resources.len(), sample.omitted), (500, 500));
    }
}
