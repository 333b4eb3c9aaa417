//! `sluicegate console`.

mod demo;
pub(crate) mod user;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use sluicegate_console::{Acceptor, Console, IpNet, Routes, RulesLocation, Settings};
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::options::Reading;
use crate::stop::Stop;
use crate::tls::{self, Tls};
use crate::token::Token;
use crate::{Result, address, open_files, output};

const DEFAULT_PORT: u16 = 9190;
const DEFAULT_DATA: &str = "sluicegate-console";
/// Two for each of the most instances, and as many again.
const MAX_CONNECTIONS: u32 = 4096;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// An application whose rules can be changed, and where they are kept; without a SOURCE the console keeps them.
    /// Repeat it for several applications or sources
    #[arg(long = "app", value_name = "NAME[=SOURCE]")]
    apps: Vec<String>,
    #[command(flatten)]
    reading: Reading,
    /// The folder of the database [default: sluicegate-console, or a temporary one with --demo]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The size that the database is kept within, by shortening the history
    #[arg(long, value_name = "SIZE", default_value = "2GiB", value_parser = |text: &str| parse_size::parse_size(text))]
    max_disk: u64,
    /// Where to serve the page and take reports [default: 127.0.0.1:9190]
    #[arg(long, value_name = "ADDR", value_parser = address::parse)]
    listen: Option<SocketAddr>,
    /// The file of those who may log in, which `console-user` writes; needed on any address but loopback
    #[arg(long, value_name = "PATH")]
    users: Option<PathBuf>,
    /// A file with the token that instances must send [default: $SLUICEGATE_CONSOLE_TOKEN, if it is set]
    #[arg(long, value_name = "PATH")]
    token_file: Option<PathBuf>,
    #[command(flatten)]
    tls: tls::Files,
    /// A port with no login and no TLS that takes only the heartbeats of Java services
    #[arg(long, value_name = "ADDR", value_parser = address::parse)]
    heartbeats: Option<SocketAddr>,
    /// A network in which Java services may be called, besides the address that a heartbeat came from
    #[arg(long = "java-network", value_name = "CIDR", value_parser = network)]
    java_networks: Vec<IpNet>,
    /// Also run three sample instances of an application named shop
    #[arg(long, conflicts_with_all = ["users", "token_file", "tls_cert"])]
    demo: bool,
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "give a network such as 10.0.0.0/8")
}

pub(crate) fn run(arguments: &Arguments) -> Result {
    output::start_log();
    if let Some(address) =
        arguments.listen.filter(|it| !address::is_loopback(*it) && arguments.users.is_none())
    {
        let advice = match arguments.demo {
            true => "the demo has no login, so it listens on loopback only",
            false => "make a login with `sluicegate console-user FILE NAME --edit`, and give --users FILE",
        };
        return Err(format!("anyone who can reach {address} could change your rules: {advice}").into());
    }
    tokio::runtime::Runtime::new()?.block_on(serve(arguments))
}

async fn serve(arguments: &Arguments) -> Result {
    // First, so that no signal can leave a temporary folder behind.
    let mut stop = Stop::listen()?;
    let tls = Tls::load(&arguments.tls)?.map(Arc::new);
    let folder = (arguments.demo && arguments.data.is_none())
        .then(|| TempDir::with_prefix("sluicegate-console-"))
        .transpose()?;
    let data = folder.as_ref().map(|it| it.path().to_owned()).or(arguments.data.clone());
    let settings = settings(arguments, data.unwrap_or_else(|| DEFAULT_DATA.into()))?;
    let heartbeats = match arguments.heartbeats {
        Some(address) => Some(bind(&[address]).await?),
        None => None,
    };
    let listener = match arguments.listen {
        None if arguments.demo => bind(&[DEFAULT_PORT, 0].map(address::loopback)).await?,
        address => bind(&[address.unwrap_or(address::loopback(DEFAULT_PORT))]).await?,
    };
    let console = Console::open(settings)?;
    let max_connections =
        open_files::make_room(MAX_CONNECTIONS, 1 + usize::from(arguments.heartbeats.is_some()));

    let address = listener.local_addr()?;
    let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
    if tls.is_none() && !address::is_loopback(address) {
        tracing::warn!(
            "passwords cross the network in the clear: give --tls-cert and --tls-key, or put a TLS proxy in front"
        );
    }
    let acceptor = tls.map(|tls| -> Acceptor {
        tokio::spawn(Arc::clone(&tls).follow_files());
        Box::new(move || tls.acceptor("http/1.1"))
    });
    tokio::spawn(Arc::clone(&console).serve(listener, acceptor, Routes::All, max_connections));
    if let Some(listener) = heartbeats {
        output::print(format_args!("taking heartbeats on http://{}\n", listener.local_addr()?))?;
        tokio::spawn(console.serve(listener, None, Routes::Heartbeats, max_connections));
    }
    if arguments.demo {
        demo::start(&url).await?;
    }
    output::print(format_args!("listening on {url}\n"))?;
    stop.requested().await;
    Ok(())
}

fn settings(arguments: &Arguments, data: PathBuf) -> Result<Settings> {
    let app = |text: &String| -> Result<_> {
        Ok(match text.split_once('=').filter(|(name, _)| !name.contains("://")) {
            Some((name, source)) => {
                (name.to_owned(), RulesLocation::Source(arguments.reading.source(source)?.into()))
            }
            // It must not be quoted, since it may hold a password.
            None if text.contains("://") => {
                return Err("--app takes NAME or NAME=SOURCE, and this URL has no name".into());
            }
            None => (text.clone(), RulesLocation::Console("flow: []\n")),
        })
    };
    let mut apps = arguments.apps.iter().map(app).collect::<Result<Vec<_>>>()?;
    apps.extend(arguments.demo.then(demo::app));
    let token = if arguments.demo {
        None
    } else {
        Token::load(arguments.token_file.as_deref(), "SLUICEGATE_CONSOLE_TOKEN")?
    };
    if arguments.users.is_some() && token.is_none() {
        tracing::warn!(
            "no instance can report: give the console and the instances a token, as with --token-file"
        );
    }
    Ok(Settings {
        apps,
        data,
        max_disk_bytes: arguments.max_disk,
        users: arguments.users.clone(),
        token: token.map(Token::into_bytes),
        java_networks: arguments.java_networks.clone(),
    })
}

/// Takes the first address that is free.
async fn bind(addresses: &[SocketAddr]) -> Result<TcpListener> {
    Ok(TcpListener::bind(addresses)
        .await
        .map_err(|error| format!("cannot listen on {}: {error}", addresses[0]))?)
}
