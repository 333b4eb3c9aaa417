//! The driver of every source that is not a file: endpoints, deadlines and reconnection.

mod follow;

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use crate::error::{Result, SourceError, SourceErrorKind};
use crate::loader::{Content, Loader};
use crate::transport::{ConnectOptions, Connection, Transport, no_answer};
use crate::version::{Version, Versioned};
use crate::watch::{self, Watch};

pub(crate) struct Remote {
    transport: Arc<dyn Transport>,
    endpoints: usize,
    options: ConnectOptions,
}

impl Remote {
    pub(crate) fn new(transport: Arc<dyn Transport>, timeout: Duration, byte_limit: usize) -> Self {
        let options = ConnectOptions { endpoint: 0, timeout, byte_limit };
        Self { endpoints: transport.endpoints().max(1), transport, options }
    }

    pub(crate) fn fetch(self) -> Content {
        let limit = self.options.byte_limit;
        self.once(move |connection| within(limit, connection.read()))
    }

    pub(crate) fn write(self, document: Vec<u8>) -> Result<()> {
        self.write_once(move |connection| connection.write(&document))
    }

    pub(crate) fn fetch_versioned(self) -> Result<Versioned> {
        let limit = self.options.byte_limit;
        match self.once(|connection| connection.read_versioned())? {
            read if read.bytes().is_some_and(|bytes| bytes.len() > limit) => {
                Err(SourceError::too_large(limit))
            }
            read => Ok(read),
        }
    }

    pub(crate) fn write_if(self, document: Vec<u8>, expected: Version) -> Result<()> {
        let was_sent = Cell::new(false);
        self.write_once(move |connection| {
            let is_resend = was_sent.replace(true);
            match connection.write_if(&document, &expected) {
                // The other writer may be this one, through a server whose answer was lost.
                Err(error) if is_resend && error.kind() == SourceErrorKind::Conflict => {
                    if connection.read_versioned()?.bytes() == Some(&document) { Ok(()) } else { Err(error) }
                }
                written => written,
            }
        })
    }

    pub(crate) fn watch(mut self, mut loader: Loader, interval: Duration) -> Result<Watch> {
        let deadline = self.deadline();
        // With no buffer, the first content is either taken by the caller or handed back to the worker.
        let (first_sender, first) = mpsc::sync_channel(0);
        let (loader_sender, started) = mpsc::channel::<Loader>();
        let worker = watch::spawn(move || {
            let (connection, content) = match self.subscribe() {
                Ok((connection, content)) => (Some(connection), content),
                Err(error) => (None, Err(error)),
            };
            let late = first_sender.send(content).err();
            let Ok(mut loader) = started.recv() else { return };
            if let Some(mpsc::SendError(content)) = late.filter(|_| connection.is_some()) {
                loader.offer(content);
                loader.connected();
            }
            self.follow(connection, loader, interval);
        })?;
        loader.start(receive(first, deadline))?;
        let watch = loader.guard()(worker);
        // The worker waits for this, and does not end before it has it.
        let _ = loader_sender.send(loader);
        Ok(watch)
    }

    /// Does `work` on another thread, which keeps the deadline and keeps clear of the caller's async runtime.
    fn once<T: Send + 'static>(
        mut self,
        work: impl Fn(&mut dyn Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let deadline = self.deadline();
        let (sender, receiver) = mpsc::channel();
        watch::spawn(move || drop(sender.send(self.on_any_endpoint(work).map(|(_, value)| value))))?;
        receive(receiver, deadline)
    }

    /// A write must not begin after the caller was told that it failed, and it may try for one timeout.
    fn write_once(self, write: impl Fn(&mut dyn Connection) -> Result<()> + Send + 'static) -> Result<()> {
        let (started, deadline) = (Instant::now(), self.deadline().saturating_sub(self.options.timeout));
        self.once(
            move |connection| {
                if started.elapsed() < deadline { write(connection) } else { Err(no_answer(deadline)) }
            },
        )
    }

    /// Subscribing comes first, so that no change falls between the read and the subscription.
    fn subscribe(&mut self) -> Result<(Box<dyn Connection>, Content)> {
        let limit = self.options.byte_limit;
        self.on_any_endpoint(|connection| {
            connection.subscribe()?;
            answered(within(limit, connection.read()))
        })
    }

    /// Tries each endpoint once, until one can be reached.
    fn on_any_endpoint<T>(
        &mut self,
        work: impl Fn(&mut dyn Connection) -> Result<T>,
    ) -> Result<(Box<dyn Connection>, T)> {
        let mut earlier: Option<SourceError> = None;
        let mut untried = self.endpoints;
        loop {
            let tried = catch_panic(|| {
                let mut connection = self.transport.connect(&self.options)?;
                work(connection.as_mut()).map(|value| (connection, value))
            });
            let Err(error) = tried else { return tried };
            self.next_endpoint();
            untried -= 1;
            if error.kind() != SourceErrorKind::Unreachable {
                return Err(error);
            }
            let all = match earlier {
                Some(earlier) if earlier != error => earlier.and(error),
                _ => error,
            };
            if untried == 0 {
                return Err(all);
            }
            earlier = Some(all);
        }
    }

    fn next_endpoint(&mut self) {
        self.options.endpoint = (self.options.endpoint + 1) % self.endpoints;
    }

    fn deadline(&self) -> Duration {
        self.options
            .timeout
            .saturating_mul(u32::try_from(self.endpoints).unwrap_or(u32::MAX).saturating_add(1))
    }
}

fn receive<T>(receiver: mpsc::Receiver<Result<T>>, deadline: Duration) -> Result<T> {
    receiver.recv_timeout(deadline).unwrap_or_else(|_| Err(no_answer(deadline)))
}

fn within(limit: usize, content: Content) -> Content {
    content.and_then(|bytes| if bytes.len() > limit { Err(SourceError::too_large(limit)) } else { Ok(bytes) })
}

/// Parts the errors that end a connection from those that are about the document.
fn answered(content: Content) -> Result<Content> {
    match content {
        Err(error) if !error.is_about_content() => Err(error),
        content => Ok(content),
    }
}

fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(SourceError::unreachable("the transport panicked")))
}
