//! `sluicegate serve`: the token server, for gateways and programs in other languages.

mod arguments;
mod check;
mod connection;
mod deadline;
mod durations;
mod envoy;
mod grpc;
mod health;
mod meters;
mod phase;
mod port;
mod protocol;
mod response;
mod routes;
mod rules;
pub(crate) mod sentinel;
mod text;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use arguments::Arguments;
use http::StatusCode;
use meters::Meters;
use phase::Phase;
use port::Port;
use protocol::Protocol;
use sentinel::TokenService;
use sluicegate_adapters::reply::HeaderStyle;
use sluicegate_cluster::{RedisStore, StoreErrorKind};
use sluicegate_core::Engine;
use sluicegate_datasource::Watch;
use sluicegate_metrics::{Dashboard, Endpoint};
use tokio::sync::{Semaphore, watch};
use tokio::time;

use crate::stop::Stop;
use crate::tls::Tls;
use crate::token::Token;
use crate::{Result, address, output};

/// For a request's line and headers, and again for its body.
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// Scrapes and dashboard views that are worked on at once, each of which may take a core.
const PAGES_AT_ONCE: usize = 2;

/// What every connection shares.
struct Server {
    engine: Engine,
    envoy: Arc<envoy::Service>,
    pages: Endpoint,
    page_turns: Arc<Semaphore>,
    /// The bytes that large gRPC messages may yet take.
    message_room: Semaphore,
    meters: Arc<Meters>,
    tls: Option<Arc<Tls>>,
    token: Option<Token>,
    token_service: Option<Arc<TokenService>>,
    phase: watch::Sender<Phase>,
    header_style: HeaderStyle,
    refusal_status: StatusCode,
    max_wait: Duration,
    read_timeout: Duration,
}

pub(crate) fn run(arguments: &Arguments) -> Result {
    output::start_log();
    let token = Token::load(arguments.token_file.as_deref(), "SLUICEGATE_TOKEN")?;
    let tls = Tls::load(&arguments.tls)?.map(Arc::new);
    let engine = Engine::new();
    let store = arguments.redis.as_deref().map(|url| attach_store(url, &engine)).transpose()?;
    let meters = Arc::new(Meters::new()?);
    let token_service = TokenService::start(&arguments.token_protocol, arguments.redis.as_deref(), &meters)?;
    let setup = rules::Setup { has_store: arguments.redis.is_some(), has_grpc: arguments.grpc.is_some() };
    let envoy = envoy::Service::new(&engine, setup, arguments.redis.as_deref(), meters.registry())?;
    let watches = follow_rules(arguments, &engine, setup, &envoy, token_service.as_ref())?;
    envoy.domains.refuse_duplicates()?;
    watches.into_iter().for_each(Watch::detach);
    if token_service.as_ref().is_some_and(|token_service| !token_service.has_rules()) {
        tracing::warn!("no rule has `clusterMode` and a `flowId` yet, so Sentinel's clients will fall back");
    }
    let _reporting = arguments.reporting.start(&engine, arguments.show_keys)?;
    let dashboard = Dashboard::start(&engine)?.show_keys(arguments.show_keys);
    let server = Server {
        pages: Endpoint::new(&engine).registry(meters.registry()).dashboard(dashboard),
        page_turns: Arc::new(Semaphore::new(PAGES_AT_ONCE)),
        message_room: Semaphore::new(grpc::ALL_MESSAGES_BYTES),
        engine,
        envoy: Arc::clone(&envoy),
        meters,
        tls,
        token,
        token_service: token_service.clone(),
        phase: watch::Sender::new(Phase::Serving),
        header_style: arguments.header_style,
        refusal_status: arguments.refusal_status,
        max_wait: arguments.max_wait,
        read_timeout: arguments.read_timeout,
    };
    let served = tokio::runtime::Runtime::new()?.block_on(serve(Arc::new(server), arguments));
    if let Some(store) = store {
        store.detach();
    }
    envoy.stop();
    if let Some(token_service) = token_service {
        token_service.stop();
    }
    served
}

/// A Redis that is down must not keep a replica from starting, but wrong credentials never mend themselves.
fn attach_store(url: &str, engine: &Engine) -> Result<RedisStore> {
    let store = RedisStore::builder(url).attach(engine)?;
    match store.status().error {
        Some(error) if error.kind() != StoreErrorKind::Unreachable => Err(error.into()),
        _ => Ok(store),
    }
}

fn follow_rules(
    arguments: &Arguments,
    engine: &Engine,
    setup: rules::Setup,
    envoy: &Arc<envoy::Service>,
    token_service: Option<&Arc<TokenService>>,
) -> Result<Vec<Watch>> {
    let mut names = HashSet::new();
    let mut follow = |text: &String| {
        let source = envoy.follow(arguments.reading.source(text)?);
        let (envoy, name) = (Arc::clone(envoy), source.name().to_owned());
        let mut source = source.adjust(move |rules| {
            envoy.domains.adjust(&name, rules);
            rules::review(rules, setup)
        });
        if !names.insert(source.name().to_owned()) {
            return Err(format!(
                "{source}: two sources have this name, and would replace each other's rules"
            )
            .into());
        }
        if let Some(token_service) = token_service {
            source = token_service.follow(source);
        }
        Ok(source.watch(engine)?)
    };
    arguments.rules.iter().map(&mut follow).collect()
}

async fn serve(server: Arc<Server>, arguments: &Arguments) -> Result {
    let mut stop = Stop::listen()?;
    let addresses = [
        (Protocol::Http, Some(arguments.listen), server.tls.clone()),
        (Protocol::Grpc, arguments.grpc, server.tls.clone()),
        // Its clients know no TLS.
        (Protocol::Sentinel, arguments.token_protocol.sentinel, None),
    ];
    let ports = addresses
        .into_iter()
        .filter_map(|(protocol, address, tls)| Some(Port::bind(protocol, address?, tls)));
    let ports = ports.collect::<Result<Vec<_>>>()?;
    let max_connections = crate::open_files::make_room(arguments.max_connections, ports.len());
    for port in ports {
        output::print(format_args!("listening on {port}\n"))?;
        warn_if_exposed(&port, &server, arguments);
        tokio::spawn(port.accept(Arc::clone(&server), max_connections, server.phase.subscribe()));
    }
    if let Some(tls) = &server.tls {
        tokio::spawn(Arc::clone(tls).follow_files());
    }
    if let Some(token_service) = &server.token_service {
        tokio::spawn(Arc::clone(token_service).follow_replicas());
    }

    stop.requested().await;
    tokio::select! {
        () = drain(&server, arguments.drain_delay) => Ok(()),
        () = stop.requested() => Err("stopped by a second signal, before every request was answered".into()),
    }
}

fn warn_if_exposed(port: &Port, server: &Server, arguments: &Arguments) {
    let (token, advice) = match port.protocol() {
        Protocol::Sentinel => (None, "Sentinel's protocol has no login, so let only your services reach it"),
        _ if arguments.tls.verifies_clients() => return,
        _ => (server.token.as_ref(), "set SLUICEGATE_TOKEN or --token-file"),
    };
    if token.is_none() && !address::is_loopback(port.address()) {
        tracing::warn!("anyone who can reach {port} can spend its limits: {advice}");
    }
}

async fn drain(server: &Server, delay: Duration) {
    tracing::info!("draining");
    server.phase.send_replace(Phase::Leaving);
    time::sleep(delay).await;
    server.phase.send_replace(Phase::Closing);
    // Every port and connection holds a receiver, and has a deadline of its own.
    server.phase.closed().await;
    tracing::info!("drained");
}
