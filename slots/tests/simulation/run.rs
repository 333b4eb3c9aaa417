//! Plays a scenario a millisecond at a time, polling a future only when it has been woken.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use sluicegate_core::{Blocked, BreakerState, Engine, Entry, Event, ManualClock, Outcome};

use crate::on_arrival::Pacer;
use crate::scenario::{Caller, Scenario};

const START: Duration = Duration::from_secs(20_000 * 86_400);
/// Every wait and every call is over this long after the last caller has come.
const AFTERMATH: u64 = 12_000;

/// How callers go in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Door {
    Enter,
    Reserve,
    /// Each rule counts a call when it arrives, and their waits add up.
    CountedOnArrival,
    /// The first rule is enforced by [`Pacer`].
    PacedOnArrival,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Start {
    pub(crate) at: u64,
    pub(crate) caller: Caller,
}

/// What happened, as callers saw it.
#[derive(Debug, Default)]
pub(crate) struct History {
    pub(crate) starts: Vec<Start>,
    /// The calls that were refused on arrival, each with how many had started by then, while no call was waiting.
    pub(crate) refused_alone: Vec<(usize, Caller)>,
    /// For each millisecond, the callers that were still waiting at its end.
    pub(crate) waiting: Vec<Vec<Caller>>,
    /// When the breaker changed, how many calls had started by then, and its new state.
    pub(crate) breaker: Vec<(u64, usize, BreakerState)>,
    /// The most calls that each concurrency rule had in its queue.
    pub(crate) longest_queues: Vec<u64>,
    /// The calls that the engine still counts as waiting or in flight at the end.
    pub(crate) left_behind: u64,
}

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

struct Task {
    caller: Caller,
    future: Pin<Box<dyn Future<Output = Result<Entry<'static>, Blocked>>>>,
    woken: Arc<Woken>,
    is_new: bool,
}

impl Task {
    fn new(engine: &Engine, caller: Caller, door: Door) -> Self {
        let call = engine.call("a").key("user", caller.user).count(caller.weight);
        let future = Box::pin(async move {
            match door {
                Door::Enter | Door::PacedOnArrival => call.enter().await,
                Door::Reserve => Ok(call.reserve()?.wait().await),
                Door::CountedOnArrival => Ok(call.counted_on_arrival().reserve()?.wait().await),
            }
        });
        Self { caller, future, woken: Arc::new(Woken(true.into())), is_new: true }
    }

    fn can_run(&self) -> bool {
        self.woken.0.load(SeqCst) && (self.is_new || !self.caller.hangs)
    }

    fn poll(&mut self) -> Poll<Result<Entry<'static>, Blocked>> {
        self.woken.0.store(false, SeqCst);
        self.is_new = false;
        self.future.as_mut().poll(&mut Context::from_waker(&Waker::from(Arc::clone(&self.woken))))
    }
}

pub(crate) fn run(scenario: &Scenario, door: Door) -> History {
    let clock = ManualClock::starting_at(START);
    let engine = Engine::with_clock(clock.clone());
    let changes = Arc::new(Mutex::new(Vec::new()));
    let heard = Arc::clone(&changes);
    engine.add_listener(move |event| {
        if let Event::BreakerChanged { to, .. } = event {
            heard.lock().unwrap().push(to);
        }
    });
    let resource = engine.resource("a");
    let mut history =
        History { longest_queues: vec![0; scenario.loads[0].1.concurrency.len()], ..History::default() };
    let (mut tasks, mut running) = (Vec::<Task>::new(), Vec::<(u64, Outcome, Entry<'static>)>::new());
    let mut arrivals = scenario.callers.iter().peekable();
    let mut random = fastrand::Rng::with_seed(1);

    for now in 0..scenario.callers.last().map_or(0, |last| last.arrives) + AFTERMATH {
        clock.set(START + Duration::from_millis(now));
        for (_, rules) in scenario.loads.iter().filter(|(at, _)| *at == now) {
            match door {
                Door::PacedOnArrival => _ = engine.add_slot(Pacer::of(&rules.flow[0])),
                _ => engine.load(rules.clone()).unwrap(),
            }
        }
        tasks.retain(|task| now - task.caller.arrives <= task.caller.patience);
        loop {
            running
                .extract_if(.., |(ends, ..)| *ends <= now)
                .for_each(|(_, outcome, entry)| entry.finish(outcome));
            let started = history.starts.len();
            history.breaker.extend(changes.lock().unwrap().drain(..).map(|state| (now, started, state)));
            // Newcomers and woken calls run in any order.
            let runnable: Vec<_> = (0..tasks.len()).filter(|index| tasks[*index].can_run()).collect();
            let newcomer = arrivals.next_if(|it| it.arrives == now && (runnable.is_empty() || random.bool()));
            let index = match (newcomer, random.choice(runnable)) {
                (Some(caller), _) => {
                    tasks.push(Task::new(&engine, *caller, door));
                    tasks.len() - 1
                }
                (None, Some(index)) => index,
                (None, None) => break,
            };
            let Poll::Ready(result) = tasks[index].poll() else { continue };
            let caller = tasks.remove(index).caller;
            match result {
                Ok(entry) => {
                    // A reserved start lies between two ticks, and the later one may be in the next window.
                    let promised = caller.arrives + entry.waited().as_millis() as u64;
                    history
                        .starts
                        .push(Start { at: if door == Door::Reserve { promised } else { now }, caller });
                    running.push((
                        now + caller.work,
                        if caller.fails { Outcome::Failure } else { Outcome::Success },
                        entry,
                    ));
                }
                Err(_) if newcomer.is_some() && tasks.is_empty() => {
                    history.refused_alone.push((started, caller))
                }
                Err(_) => {}
            }
        }
        history.waiting.push(tasks.iter().map(|task| task.caller).collect());
        if now % 50 == 0 {
            let caps = resource.rules().into_iter().filter_map(|status| {
                Some((status.rule.strip_prefix("cap")?.parse::<usize>().ok()?, status.queue?.waiting))
            });
            caps.for_each(|(rule, calls)| {
                history.longest_queues[rule] = history.longest_queues[rule].max(calls)
            });
        }
    }
    history.starts.sort_by_key(|start| start.at);
    let queued: u64 = resource.rules().iter().filter_map(|status| Some(status.queue?.waiting)).sum();
    history.left_behind = queued + resource.statistics().in_flight + tasks.len() as u64;
    history
}
