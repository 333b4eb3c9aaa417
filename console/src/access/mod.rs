//! Who is asking, and whether they may.

pub(crate) mod browsers;
pub(crate) mod users;

use std::collections::HashMap;
use std::fs;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use ring::hmac::{self, HMAC_SHA256};
use ring::rand::SystemRandom;
use sluicegate_core::internal::lock;
use sluicegate_core::{Engine, Resource};
use sluicegate_slots::{Algorithm, FlowRule};
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;
use tokio::task;
use users::{Role, Users};

use crate::Error;
use crate::fault::LastFault;
use crate::problem::{Problem, Result};

/// For each address. A password that has been found right is remembered, and costs nothing.
const ATTEMPTS_A_MINUTE: u32 = 20;
/// The author of changes where there is no login.
const ANONYMOUS: &str = "anonymous";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Caller {
    /// Anyone, where there is no login.
    Anonymous,
    User(String, Role),
    /// Whoever has the token.
    Instance,
}

/// What a route takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Right {
    Report,
    ReadRules,
    View,
    Edit,
}

impl Caller {
    pub(crate) fn name(&self) -> &str {
        if let Self::User(name, _) = self { name } else { ANONYMOUS }
    }

    pub(crate) fn has(&self, right: Right) -> bool {
        match (self, right) {
            (Self::Anonymous, _) | (_, Right::ReadRules) | (Self::Instance, Right::Report) => true,
            (Self::User(_, role), Right::Edit) => *role == Role::Edit,
            (Self::User(..), Right::View) => true,
            _ => false,
        }
    }
}

/// One reading of the users' file.
struct Logins {
    text: String,
    users: Users,
    /// For each user, a keyed hash of the password that was found right.
    verified: Mutex<HashMap<String, (Role, hmac::Tag)>>,
}

impl Logins {
    fn parse(text: String) -> Result<Arc<Self>, String> {
        Ok(Arc::new(Self { users: Users::parse(&text)?, text, verified: Mutex::default() }))
    }
}

struct UsersFile {
    path: PathBuf,
    logins: Mutex<Arc<Logins>>,
    fault: LastFault,
}

pub(crate) struct Access {
    file: Option<UsersFile>,
    token: Option<Vec<u8>>,
    key: hmac::Key,
    attempts: Resource,
    /// One at a time, so that logins cannot take every core from reports.
    hashing: Arc<Semaphore>,
}

fn unauthorized(cause: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, cause)
}

impl Access {
    pub(crate) fn new(
        users: Option<PathBuf>,
        token: Option<Vec<u8>>,
        engine: &Engine,
    ) -> Result<Self, Error> {
        let open = |path: PathBuf| {
            let logins = fs::read_to_string(&path).map_err(|error| error.to_string()).and_then(Logins::parse);
            match logins {
                Ok(logins) if !logins.users.is_empty() => {
                    Ok(UsersFile { path, logins: logins.into(), fault: LastFault::default() })
                }
                Ok(_) => Err(format!(
                    "{}: it names no user; add one with `sluicegate console-user`",
                    path.display()
                )),
                Err(cause) => Err(format!("{}: {cause}", path.display())),
            }
        };
        if users.is_some() {
            let limit = FlowRule::new("login", ATTEMPTS_A_MINUTE).per(Duration::from_secs(60)).by("http.ip");
            engine.source("logins").load(limit.algorithm(Algorithm::TokenBucket))?;
        }
        Ok(Self {
            file: users.map(open).transpose()?,
            token,
            key: hmac::Key::generate(HMAC_SHA256, &SystemRandom::new())
                .map_err(|_| "the system gives no random numbers")?,
            attempts: engine.resource("login"),
            hashing: Arc::new(Semaphore::new(1)),
        })
    }

    pub(crate) fn has_login(&self) -> bool {
        self.file.is_some()
    }

    /// A file that has become unusable leaves the last good users.
    pub(crate) fn reload_users(&self) {
        let Some(UsersFile { path, logins, fault: last_fault }) = &self.file else { return };
        let reloaded = fs::read_to_string(path).map_err(|error| error.to_string()).and_then(|text| {
            if text != lock(logins).text {
                *lock(logins) = Logins::parse(text)?;
                tracing::info!("the users have been read again");
            }
            Ok(())
        });
        if let Some(fault) = last_fault.note(reloaded.err()) {
            tracing::warn!("the last good users stay: {}: {fault}", path.display());
        }
    }

    pub(crate) async fn admit(&self, headers: &HeaderMap, peer: IpAddr, right: Right) -> Result<Caller> {
        let given = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let given = given.map(|(scheme, credentials)| (scheme.to_ascii_lowercase(), credentials.trim()));
        let caller = match (given, &self.token, &self.file) {
            (Some((scheme, given)), Some(token), _) if scheme == "bearer" => {
                bool::from(token.ct_eq(given.as_bytes()))
                    .then_some(Caller::Instance)
                    .ok_or_else(|| unauthorized("the token is wrong"))?
            }
            (Some((scheme, pair)), _, Some(file)) if scheme == "basic" => {
                self.log_in(file, pair, peer).await?
            }
            (_, Some(_), _) | (_, _, Some(_)) if right == Right::Report => {
                return Err(unauthorized(
                    "a report needs the token that the console was given with --token-file",
                ));
            }
            (_, _, Some(_)) => return Err(unauthorized("log in with your name and password")),
            (_, _, None) => Caller::Anonymous,
        };
        let cause = match &caller {
            _ if caller.has(right) => return Ok(caller),
            Caller::User(name, _) if right == Right::Edit => format!("{name} may view, and not edit"),
            Caller::User(..) => "only the instances' token may report".to_owned(),
            _ => "the token may report and read rules, and nothing else".to_owned(),
        };
        Err(Problem::new(StatusCode::FORBIDDEN, cause))
    }

    async fn log_in(&self, file: &UsersFile, pair: &str, peer: IpAddr) -> Result<Caller> {
        let wrong = || unauthorized("the name or the password is wrong");
        let pair = BASE64_STANDARD
            .decode(pair)
            .ok()
            .and_then(|pair| String::from_utf8(pair).ok())
            .ok_or_else(wrong)?;
        let (name, password) = pair.split_once(':').ok_or_else(wrong)?;
        let (logins, tag) = (Arc::clone(&lock(&file.logins)), hmac::sign(&self.key, pair.as_bytes()));
        let remembered = || {
            let (role, known) = *lock(&logins.verified).get(name)?;
            bool::from(known.as_ref().ct_eq(tag.as_ref())).then(|| Caller::User(name.to_owned(), role))
        };
        // Asked before what is remembered, or that would let passwords be tried without end.
        let attempt = self.attempts.call().key("http.ip", peer).reserve();
        let attempt = attempt.map_err(|_| {
            Problem::full("too many wrong passwords have come from your address; wait a minute")
        })?;
        if let Some(caller) = remembered() {
            return Ok(caller);
        }
        drop(attempt.into_entry());
        let turn = Arc::clone(&self.hashing).acquire_owned().await;
        if let Some(caller) = remembered() {
            return Ok(caller);
        }
        let (users, owned) = (Arc::clone(&logins), (name.to_owned(), password.to_owned()));
        // The turn goes with the work, which goes on if the client hangs up.
        let hashed = task::spawn_blocking(move || (users.users.verify(&owned.0, owned.1.as_bytes()), turn));
        let (role, _turn) = hashed.await.map_err(|_| wrong())?;
        let role = role.ok_or_else(wrong)?;
        lock(&logins.verified).insert(name.to_owned(), (role, tag));
        Ok(Caller::User(name.to_owned(), role))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::task::{Context, Waker};

    use super::*;

    #[test]
    fn a_client_that_hangs_up_holds_its_turn_until_its_password_is_hashed() {
        let file = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        users::set_user(&file, "ann", Role::View, "the right one").unwrap();
        let access = Access::new(Some(file.to_path_buf()), None, &Engine::new()).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().max_blocking_threads(1).build().unwrap();
        let _inside = runtime.enter();
        let (release, held) = mpsc::channel::<()>();
        task::spawn_blocking(move || held.recv());

        let pair = BASE64_STANDARD.encode("ann:a guess");
        let mut login = Box::pin(access.log_in(access.file.as_ref().unwrap(), &pair, [127, 0, 0, 1].into()));
        assert!(login.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        drop(login);
        assert_eq!(access.hashing.available_permits(), 0);
        drop(release);
        assert!(runtime.block_on(access.hashing.acquire()).is_ok());
    }
}
