//! One client's socket: read a request, write the answer, close.

use std::io::{self, ErrorKind, Read};
use std::net::Shutdown;
use std::time::{Duration, Instant};

use mio::net::TcpStream;

use super::Handler;
use super::exchange::{self, Answer};

/// For the whole request, for any progress in reading the answer, and for hanging up.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_DISCARDED_BYTES: usize = 1 << 20;

pub(super) struct Connection {
    stream: TcpStream,
    phase: Phase,
    deadline: Instant,
}

enum Phase {
    Reading(Vec<u8>),
    Writing(Answer),
    /// Closing a socket that has unread input resets it, and the client could lose the answer.
    Draining {
        discarded: usize,
    },
}

impl Connection {
    pub(super) fn new(stream: TcpStream) -> Self {
        Self { stream, phase: Phase::Reading(Vec::new()), deadline: Instant::now() + PATIENCE }
    }

    pub(super) fn deadline(&self) -> Instant {
        self.deadline
    }

    /// The size of the response that it holds.
    pub(super) fn response_bytes(&self) -> Option<usize> {
        match &self.phase {
            Phase::Writing(answer) => Some(answer.len()),
            _ => None,
        }
    }

    /// Goes on until the socket would block, and says whether the connection is still needed.
    pub(super) fn advance(&mut self, handler: &Handler) -> bool {
        loop {
            match self.step(handler) {
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    return error.kind() == ErrorKind::WouldBlock;
                }
                _ => {}
            }
        }
    }

    fn step(&mut self, handler: &Handler) -> io::Result<()> {
        let mut buffer = [0; 4096];
        match &mut self.phase {
            Phase::Reading(input) => {
                let read = some_bytes(self.stream.read(&mut buffer))?;
                input.extend_from_slice(&buffer[..read]);
                if let Some(answer) = exchange::answer(input, handler) {
                    self.phase = Phase::Writing(answer);
                    self.deadline = Instant::now() + PATIENCE;
                }
            }
            Phase::Writing(answer) => {
                some_bytes(answer.send_some(&mut self.stream))?;
                self.deadline = Instant::now() + PATIENCE;
                if answer.len() == 0 {
                    self.phase = Phase::Draining { discarded: 0 };
                    self.stream.shutdown(Shutdown::Write)?;
                }
            }
            Phase::Draining { discarded } => {
                *discarded += some_bytes(self.stream.read(&mut buffer))?;
                if *discarded > MAX_DISCARDED_BYTES {
                    return Err(ErrorKind::QuotaExceeded.into());
                }
            }
        }
        Ok(())
    }
}

/// Makes an error of a transfer of no bytes, which means that the client has gone.
fn some_bytes(transferred: io::Result<usize>) -> io::Result<usize> {
    match transferred? {
        0 => Err(ErrorKind::UnexpectedEof.into()),
        bytes => Ok(bytes),
    }
}
