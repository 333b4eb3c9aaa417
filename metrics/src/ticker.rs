//! A thread that samples an engine at whole seconds.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;
use std::{io, thread};

use sluicegate_core::Engine;

/// The thread ends when the last clone is dropped.
#[derive(Debug, Clone)]
pub(crate) struct Ticker {
    _stop: Sender<()>,
}

impl Ticker {
    /// Runs `sample` after each `step`, which is whole seconds.
    pub(crate) fn start(
        name: &str,
        engine: &Engine,
        step: impl Fn() -> Duration + Send + 'static,
        mut sample: impl FnMut() + Send + 'static,
    ) -> io::Result<Self> {
        let ((stop, stopped), engine) = (mpsc::channel(), engine.clone());
        // Samples fall on whole seconds, as windows do, so that a limit of 100 reads as a steady 100.
        let pause = move || step().saturating_sub(Duration::from_nanos(engine.now().subsec_nanos().into()));
        thread::Builder::new().name(name.to_owned()).spawn(move || {
            while stopped.recv_timeout(pause()) == Err(RecvTimeoutError::Timeout) {
                // A panic in a user's slot costs one sample.
                let _ = catch_unwind(AssertUnwindSafe(&mut sample));
            }
        })?;
        Ok(Self { _stop: stop })
    }
}
