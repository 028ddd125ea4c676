//! Holding a run: the thread that takes its lines takes those of a lab's calls, each call to a verdict.

use std::path::Path;
use std::sync::atomic::Ordering;
use std::thread::Scope;
use std::time::Duration;

use super::caveats::add_caveats;
use super::execution::{Carried, Execution};
use super::lab::{Call, Hold, State};
use super::private::Mobility;
use crate::config::TransportKind;
use crate::control::{Client, Error, ErrorKind};
use crate::failure::Cause;
use crate::lab::{Answer, Reply, Request};
use crate::record::{Outcome, Run};
use crate::report::text;
use crate::scenario::host::Session;
use crate::scenario::parse::{
    Earlier, GuestCommand, HostAction, HostStep, Line, Scenario, Step, unrolled,
};
use crate::scenario::verdict::{Caveat, CaveatKind, Evidence, Phase, judged, points_at};
use crate::wait::{Cancel, TICK, locked, sleep_about};

const CALL_POLL: Duration = Duration::from_millis(10);
/// For the watch to read the rest of a crash's trace.
const TRACE_WAIT: Duration = Duration::from_secs(3);
/// With every `repeat` written out. The reply has the output of each.
const MAX_STEPS: usize = 2000;
/// The name of a call's lines in messages.
const CALL: &str = "step";

impl<'a> Execution<'a> {
    /// In a lab, takes calls until one says to go on or to end. It does so only after a failure,
    /// unless `is_wanted`.
    pub(super) fn hold<'scope>(
        &'scope self,
        is_wanted: bool,
        scope: &'scope Scope<'scope, '_>,
        carried: &mut Carried<'scope>,
    ) {
        let Some(hold) = &self.hold else { return };
        let goes_on = || hold.lab.check().and_then(|()| (self.runner.cancel)()).is_ok();
        let is_failure = self.has_failed() && !self.scenario.is_open;
        if !(is_wanted || is_failure) || !goes_on() {
            return;
        }
        hold.is_open.store(true, Ordering::Relaxed);
        (hold.lab.on_held)(is_failure.then(|| self.judge(hold, true)).as_ref());
        let begun = carried.begun;
        while goes_on() {
            let Some(Call { request, client, reply }) = locked(&hold.calls).pop_front() else {
                let _slept = sleep_about(&self.testbed.clock, CALL_POLL, &|| Ok(()));
                continue;
            };
            if request == (Request::Resume {}) && !self.scenario.is_open {
                let _gone = reply.send(Reply::default());
                break;
            }
            locked(&hold.state).call = Some((client, Vec::new()));
            let answer = self.take(hold, request, scope, carried);
            locked(&hold.state).call = None;
            let _gone = reply.send(answer.unwrap_or_else(Reply::from));
        }
        carried.begun = begun;
    }

    /// No more lines will come, so the failure that is the verdict calls off what still runs.
    pub(super) fn close(&self) {
        let Some(hold) = &self.hold else { return };
        let mut state = locked(&hold.state);
        if let Some(Evidence { failure, report, phase, .. }) = &state.verdict {
            *locked(&self.failure) = failure.clone().or(report.clone()).map(|it| (it, *phase));
        }
        locked(&self.records).extend(state.failed_step.take());
        hold.is_open.store(false, Ordering::Relaxed);
        self.testbed.clock.wake_all();
    }

    /// Watches a guest until `stop` fails. In a lab, that goes on after a failure.
    pub(super) fn watch(&self, session: &Session, stop: Cancel) {
        let has_begun = &|| self.has_begun.load(Ordering::Relaxed);
        let Some(hold) = &self.hold else {
            if let Err(error) = session.watch(has_begun, &|| stop().and_then(|()| self.cancel())) {
                self.fail(error);
            }
            return;
        };
        let stop = &|| stop().and_then(|()| self.testbed.check());
        while let Err(error) = session.watch(has_begun, stop) {
            let judging = locked(&hold.judging);
            if !error.cause.is_report() || session.check_log(true).is_err() {
                self.fail(error);
            }
            drop(judging);
            let _stopped = sleep_about(&self.testbed.clock, TICK, stop);
        }
    }

    fn take<'scope>(
        &'scope self,
        hold: &Hold,
        request: Request,
        scope: &'scope Scope<'scope, '_>,
        carried: &mut Carried<'scope>,
    ) -> Result<Reply, Error> {
        let lines = match request {
            Request::Step { text, folder } => {
                let rules = u32::try_from(locked(&self.history).rules.len()).unwrap_or(u32::MAX);
                let earlier = Earlier { rules, on_hit: locked(&hold.state).on_hit };
                let base = folder.as_deref().unwrap_or(Path::new(""));
                Some(Scenario::parse_more(CALL, &text, base, earlier)?)
            }
            Request::Guest { command, host, timeout, may_fail } => {
                let text = format!("guest {}", command.trim().lines().next().unwrap_or_default());
                let guest = GuestCommand { command, timeout, may_fail, ..GuestCommand::default() };
                let step = Step::Host(HostStep { host, action: HostAction::Guest(guest) });
                let lines = vec![Line { number: 1, text, step, on_hit: None }];
                Some(Scenario { name: CALL.to_owned(), lines, ..Scenario::default() })
            }
            Request::Check {} => None,
            _ => return Err(Error::usage("this lab has no scenario to go on with")),
        };
        let lines = lines.map(|more| self.admit(hold, more)).transpose()?;
        self.sessions.iter().for_each(|session| session.glance(&|| self.cancel()));
        self.await_trace();
        let is_refused = self.has_failed() && lines.is_some();
        let taken = match &lines {
            Some(lines) => unrolled(lines).try_for_each(|line| self.line(line, scope, carried)),
            None => self.cancel().and_then(|()| self.last_checks()),
        };
        let _is_first = taken.map_err(|error| self.fail(error));
        self.await_trace();

        let mut run = self.judge(hold, false);
        // The state of the host and the array explains only a failure of the host.
        if !is_of_host(&run) {
            (run.first, run.hosts, run.events) = Default::default();
        }
        let what = match is_refused {
            true => "no step was taken, as the lab had failed since the last call",
            false => "the call did not pass",
        };
        let message = format!("{what}\n{}", text::failure(&run));
        let steps = locked(&hold.state).call.take().map(|(_, steps)| steps).unwrap_or_default();
        let unmet_need = run.cause == Some(Cause::Unfit);
        Ok(Reply {
            result: Answer { steps, notices: run.notices, unmet_need, socket: None },
            error: run.error.map(|error| Error { message, ..error }),
        })
    }

    /// Checks a call's lines against the lab as it is now, and numbers them on from the last.
    fn admit(&self, hold: &Hold, mut more: Scenario) -> Result<Vec<Line>, Error> {
        let (status, topology) =
            (Client::connect(&self.testbed.dir)?.status()?, &self.testbed.topology);
        if unrolled(&more.lines).nth(MAX_STEPS).is_some() {
            return Err(Error::usage(format!("a call is over the limit of {MAX_STEPS} steps")));
        }
        more.check_transport(match self.testbed.iscsi() {
            Some(_) => TransportKind::Iscsi,
            None => TransportKind::Virtio,
        })?;
        let mut state = locked(&hold.state);
        more.check_more(&status, &mut state.luns)?;
        for line in &more.lines {
            self.obstacle(hold, line).map_or(Ok(()), |why| Err(more.error(line.number, why)))?;
        }
        for session in self.sessions {
            session.allow(more.needs(session.id, topology));
        }
        state.may_make_io |= more.lines.iter().any(|line| line.step.may_make_io());
        state.on_hit += unrolled(&more.lines).filter(|it| it.on_hit.is_some()).count();
        more.lines.iter_mut().for_each(|line| line.number = self.next_number(&mut state));
        Ok(more.lines)
    }

    pub(super) fn next_number(&self, state: &mut State) -> usize {
        state.lines += 1;
        self.scenario.last_number() + state.lines
    }

    /// Why a line cannot be taken, though a file could have had it.
    fn obstacle(&self, hold: &Hold, line: &Line) -> Option<&'static str> {
        let Self { testbed, scenario, .. } = self;
        let guest_of = |name: &str| Some(testbed.guests[testbed.topology.host(name).ok()?.0]);
        let own = line.step.host(&testbed.topology).ok()?.map(|host| testbed.guests[host.0]);
        let has_protection = scenario.adds_protection()
            || hold.first.luns.iter().any(|lun| lun.protection_type().is_some());
        match &line.step {
            Step::Pause => Some("`pause` belongs in a file; a lab waits after every call"),
            step if self.last_line.get().is_some()
                && (line.on_hit.is_some() || step.is_in_background()) =>
            {
                Some("the scenario is over, so nothing more can run beside its steps")
            }
            step if step.adds_protection() && !has_protection && testbed.iscsi().is_none() => {
                Some("the HBAs carry no protection information; start with a LUN that has it")
            }
            Step::Host(HostStep { action: HostAction::Migrate { to }, .. }) => {
                if to.as_deref().is_some_and(|to| guest_of(to) != own) {
                    return Some("that host has a guest of its own");
                }
                (testbed.private().ok()?.mobility == Mobility::None)
                    .then_some("these guests were not started for a migration")
            }
            _ => None,
        }
    }

    fn await_trace(&self) {
        if self.sessions.iter().any(|session| session.check_log(true).is_err()) {
            let _failed = sleep_about(&self.testbed.clock, TRACE_WAIT, &|| self.cancel());
        }
    }

    /// Judges what has happened since the last call, and clears the failure for the next. The first
    /// failure of the host, or of the scenario's own lines, is kept as the lab's verdict.
    fn judge(&self, hold: &Hold, is_scenarios: bool) -> Run {
        let (mut evidence, mut run) = (Evidence::default(), self.runner.blank(self.scenario));
        let pending = locked(&self.failure).clone();
        if let Some((failure, _)) = pending
            && !matches!(failure.cause, Cause::Mistake | Cause::CalledOff)
        {
            evidence.qemu = self.testbed.diagnose(&failure);
            for session in self.sessions.iter().filter(|_| evidence.qemu.is_none()) {
                session.catch_up_after_failure(self.runner.cancel);
            }
        }
        let judging = locked(&hold.judging);
        let reports = Vec::from_iter(self.sessions.iter().filter_map(Session::take_report));
        evidence.report = reports.into_iter().next();
        let (failure, phase) = locked(&self.failure).take().unzip();
        drop(judging);
        evidence.phase = phase.filter(|_| is_scenarios).unwrap_or(Phase::Steps);
        evidence.failure = failure;
        let has_failed = evidence.failure.is_some() || evidence.report.is_some();
        if has_failed {
            self.add_so_far(hold, &mut run);
        }

        let mut state = locked(&hold.state);
        let standstills = hold.standstills.caveats(&locked(&self.history).waits);
        evidence.caveats = [self.caveats.so_far(), standstills].concat();
        let is_new = |it: &Caveat| it.kind != CaveatKind::FailedCall && !state.told.contains(it);
        // An old caveat can still explain a failure, but takes the pass from only one call.
        evidence.caveats.retain(|it| has_failed || is_new(it));
        evidence.caveats.retain(|it| it.kind != CaveatKind::NoWorkload || !state.may_make_io);
        let new = Vec::from_iter(evidence.caveats.iter().filter(|it| is_new(it)).cloned());
        let mut run = judged(run, &evidence);
        run.notices.retain(|notice| new.iter().any(|it| it.text == *notice));
        state.told.extend(new);

        let Some(error) = run.error.as_ref().filter(|_| has_failed) else { return run };
        // By its cause, since a failure that a caveat may explain is no reason for a pass either.
        if state.verdict.is_none() && (is_scenarios || is_of_host(&run)) {
            (state.verdict, state.failed_step) = (Some(evidence), run.failed_step().cloned());
        } else {
            let step = run.failed_step().map(|it| format!(" ({}: {})", it.place, it.text));
            let why = error.message.lines().next().unwrap_or_default();
            let text = format!("a call did not pass{}: {why}", step.unwrap_or_default());
            self.caveats.add(CaveatKind::FailedCall, text);
        }
        run
    }

    /// Fills in the record up to a failure, and takes the steps that did not pass out of the lab's own.
    fn add_so_far(&self, hold: &Hold, run: &mut Run) {
        run.steps = self.steps();
        locked(&self.records).retain(|step| step.outcome == Outcome::Passed);
        let recording = locked(&self.recording).clone();
        (run.series, run.events) = (recording.series, recording.events.into());
        run.first = Some(hold.first.clone());
        if let Ok(mut client) = Client::connect(&self.testbed.dir) {
            let next = run.events.last().map_or(self.first_event, |event| event.seq + 1);
            run.events
                .extend(client.events(next, Duration::ZERO).into_iter().flat_map(|it| it.events));
            run.last = client.status().ok();
        }
        for session in self.sessions.iter().filter(|session| session.has_installed()) {
            session.add_caveats();
            run.hosts.push(session.record(None, self.runner.cancel));
        }
        add_caveats(self.testbed, (self.context, self.part), self.sessions, run);
    }
}

fn is_of_host(run: &Run) -> bool {
    run.cause.is_some_and(|cause| points_at(cause) == ErrorKind::Failed)
}
