//! A run that is kept alive for calls from outside, and what its threads share for that.

use std::collections::VecDeque;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::thread::{self, ThreadId};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::standstill::Standstills;
use crate::control::Status;
use crate::failure::{Cause, Failure};
use crate::lab::{Listener, Reply, Request, Taken};
use crate::record::{self, Run};
use crate::scenario::parse::Luns;
use crate::scenario::verdict::{Caveat, CaveatKind, Evidence};
use crate::wait::locked;

/// It outlasts each scenario of a run.
pub struct Lab<'a> {
    pub(super) listener: Listener,
    /// Told when the lab begins to wait for calls, with the run so far if it has just failed.
    pub(super) on_held: &'a (dyn Fn(Option<&Run>) + Sync),
    pub(super) ending: OnceLock<Ending>,
}

/// The request to end. A lab that was abandoned has no client.
#[derive(Default)]
pub(super) struct Ending {
    pub client: Option<Arc<UnixStream>>,
    pub report: Option<PathBuf>,
}

impl<'a> Lab<'a> {
    pub fn new(listener: Listener, on_held: &'a (dyn Fn(Option<&Run>) + Sync)) -> Self {
        Self { listener, on_held, ending: OnceLock::new() }
    }

    /// Fails once the lab has been asked to end.
    pub fn check(&self) -> Result<(), Failure> {
        match self.ending.get() {
            Some(_) => {
                Err(Failure::new(Cause::CalledOff, "the lab was ended before the last line"))
            }
            None => Ok(()),
        }
    }

    /// Where `down` wants the report.
    pub fn report(&self) -> Option<PathBuf> {
        self.ending.get()?.report.clone()
    }

    /// Frees the directory, and only then answers `down`, whose caller may start the next lab there.
    pub fn end(self, reply: &Reply) {
        drop(self.listener);
        if let Some(client) = self.ending.into_inner().and_then(|ending| ending.client) {
            let _gone = (&*client).write_all(reply.encode().as_bytes());
        }
    }
}

/// A request that waits for the thread that takes the lines.
pub(super) struct Call {
    pub request: Request,
    pub client: Arc<UnixStream>,
    pub reply: mpsc::Sender<Reply>,
}

/// A lab during one scenario.
pub(super) struct Hold<'a> {
    pub lab: &'a Lab<'a>,
    pub standstills: &'a Standstills<'a>,
    /// The array before the first step.
    pub first: Status,
    pub calls: Mutex<VecDeque<Call>>,
    /// While more lines may come, a failure calls off only the thread that takes them.
    pub is_open: AtomicBool,
    foreground: ThreadId,
    /// Held while a crash report is turned into a failure, so that it fails only one call.
    pub judging: Mutex<()>,
    pub state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// The client of the call that is being taken, and the steps that have passed in it.
    pub call: Option<(Arc<UnixStream>, Vec<Taken>)>,
    /// How many lines the calls have had.
    pub lines: usize,
    /// How many `on-hit` steps they have had.
    pub on_hit: usize,
    pub luns: Luns,
    pub may_make_io: bool,
    /// The caveats that a reply has had.
    pub told: Vec<Caveat>,
    /// The failure that is the lab's verdict, as it stood at the time, and its step.
    pub verdict: Option<Evidence>,
    pub failed_step: Option<record::Step>,
}

impl<'a> Hold<'a> {
    /// To be made by the thread that will take the lines.
    pub fn new(lab: &'a Lab<'a>, standstills: &'a Standstills<'a>, first: Status) -> Self {
        Self {
            lab,
            standstills,
            first,
            calls: Mutex::default(),
            is_open: true.into(),
            foreground: thread::current().id(),
            judging: Mutex::default(),
            state: Mutex::default(),
        }
    }

    pub fn is_open(&self) -> bool {
        self.is_open.load(Ordering::Relaxed)
    }

    pub fn is_foreground(&self) -> bool {
        thread::current().id() == self.foreground
    }

    /// Adds a step to the reply of the call that it belongs to.
    pub fn note_passed(&self, step: &record::Step) {
        if let Some((_, taken)) = locked(&self.state).call.as_mut().filter(|_| self.is_foreground())
        {
            let record::Step { text, seen, output, status, .. } = step.clone();
            taken.push(Taken { text, seen, output, status });
        }
    }

    /// Fails if the line that is being taken is no longer wanted.
    pub fn check(&self) -> Result<(), Failure> {
        self.lab.check()?;
        locked(&self.state).call.as_ref().map_or(Ok(()), |(client, _)| check_client(client))
    }
}

/// `last` is the evidence at the end. What came after the failure, such as a stop in a debugger,
/// does not take its verdict away.
pub(super) fn with_later(mut verdict: Evidence, last: Evidence) -> Evidence {
    let later = last.caveats.into_iter().filter(|it| !verdict.caveats.contains(it));
    let later = later.filter(|it| it.kind.is_notice());
    let remarks = Vec::from_iter(later.map(|it| Caveat::new(CaveatKind::Remark, it.text)));
    verdict.caveats.extend(remarks);
    Evidence { report: verdict.report.or(last.report), ..verdict }
}

/// Fails once the client has closed both directions.
pub(super) fn check_client(client: &UnixStream) -> Result<(), Failure> {
    match poll(&mut [PollFd::new(client, PollFlags::empty())], Some(&Timespec::default())) {
        Ok(1..) => Err(Failure::new(Cause::CalledOff, "its caller has gone")),
        _ => Ok(()),
    }
}
