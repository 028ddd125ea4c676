//! The one judge of a run: a pure function from typed evidence to an exit status.
//! Exit status 1 points at the host and nothing else does, and a pass means that we saw it well.

use crate::control::{Error, ErrorKind};
use crate::failure::{Cause, Failure};
use crate::record::{Outcome, Run};

/// All that a verdict rests on.
#[derive(Debug, Clone, Default)]
pub struct Evidence {
    /// The signal that ended the run.
    pub interruption: Option<Failure>,
    /// The first thing that went wrong.
    pub failure: Option<Failure>,
    /// How far the run had got by then.
    pub phase: Phase,
    /// A QEMU that had ended or was not running its guest, when asked after the failure.
    pub qemu: Option<Failure>,
    /// The first report of a crash, lockup or restart that nothing allows.
    pub report: Option<Failure>,
    pub caveats: Vec<Caveat>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    /// The array and the guests are being made ready.
    #[default]
    Start,
    Setup,
    Steps,
}

/// Something about the run that a reader should know. It may take the verdict away.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Caveat {
    pub kind: CaveatKind,
    pub text: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CaveatKind {
    /// It changes no verdict.
    Remark,
    /// Nor does a call to a lab that did not pass, and whose caller was told so.
    FailedCall,
    /// The runner, the array or a guest stood still for some seconds.
    Standstill,
    /// The same, for so long that the host has missed a part of the test.
    LongStandstill,
    /// The guest's own time limits expire early.
    FastClock,
    /// The array had trouble that no step asked for, such as a full disk.
    ArrayTrouble,
    /// The guest does not answer, while the array withholds the I/O of its root file system.
    RootWithheld,
    /// Lines of a host's log never reached us.
    LostLog,
    /// Nothing was asked to do I/O.
    NoWorkload,
    /// The guest was not known to be as the scenario needs it.
    Unready,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Verdict {
    /// `None` for a pass.
    pub error: Option<Error>,
    /// Of the failure behind `error`.
    pub cause: Option<Cause>,
    pub notices: Vec<String>,
}

impl Caveat {
    pub fn new(kind: CaveatKind, text: impl ToString) -> Self {
        Self { kind, text: text.to_string() }
    }
}

impl CaveatKind {
    /// Whether a healthy host could fail in that way because of this.
    fn explains(self, cause: Cause) -> bool {
        match self {
            // Nothing that we do entitles a kernel or a daemon to crash.
            _ if cause == Cause::Crash => false,
            Self::Remark | Self::FailedCall => false,
            Self::Standstill | Self::LongStandstill | Self::FastClock => true,
            Self::ArrayTrouble | Self::Unready => true,
            Self::RootWithheld => !matches!(cause, Cause::Lockup | Cause::Restart),
            Self::LostLog => cause == Cause::NoLogLine,
            Self::NoWorkload => cause == Cause::NoIo,
        }
    }

    /// Whether a sick host could pass because of this.
    fn hides_faults(self) -> bool {
        matches!(self, Self::LongStandstill | Self::LostLog)
    }

    /// Whether it is worth telling where it decides nothing.
    pub fn is_notice(self) -> bool {
        !matches!(self, Self::RootWithheld | Self::NoWorkload)
    }
}

pub fn judge(evidence: &Evidence) -> Verdict {
    let Evidence { phase, caveats, .. } = evidence;
    let first = |decides: &dyn Fn(CaveatKind) -> bool| caveats.iter().find(|it| decides(it.kind));
    let failure = gravest_failure(evidence);
    let cause = failure.as_ref().map(|failure| failure.cause);
    let (error, deciding) = match failure {
        None => {
            let caveat = first(&CaveatKind::hides_faults);
            let refusal = |it: &Caveat| {
                format!("no step failed, but a fault could have gone unseen, as {}", it.text)
            };
            (caveat.map(refusal).map(Error::refused), caveat)
        }
        Some(Failure { cause, message }) => match (points_at(cause), phase) {
            (ErrorKind::Failed, Phase::Start) => (Some(Error::refused(message)), None),
            (ErrorKind::Failed, Phase::Setup) => {
                let message = format!("the setup failed, so nothing was tested: {message}");
                (Some(Error::refused(message)), None)
            }
            (ErrorKind::Failed, Phase::Steps) => match first(&|kind| kind.explains(cause)) {
                Some(caveat) => {
                    let message =
                        format!("{message}\nthe host may be blameless, as {}", caveat.text);
                    (Some(Error::refused(message)), Some(caveat))
                }
                None => (Some(Error::failed(message)), None),
            },
            (kind, _) => (Some(Error { kind, message }), None),
        },
    };
    let mut notices: Vec<String> = Vec::new();
    for caveat in caveats.iter().filter(|it| it.kind.is_notice() && Some(*it) != deciding) {
        if !notices.contains(&caveat.text) {
            notices.push(caveat.text.clone());
        }
    }
    Verdict { error, cause, notices }
}

/// `run` with its verdict.
pub fn judged(mut run: Run, evidence: &Evidence) -> Run {
    let Verdict { error, cause, notices } = judge(evidence);
    let failed = run.steps.iter_mut().rfind(|step| step.outcome == Outcome::Failed);
    if let Some((step, error)) = failed.zip(error.as_ref()) {
        step.seen.clone_from(&error.message);
    }
    Run { error, cause, notices, ..run }
}

/// The error of a failure that no other evidence bears on.
pub fn error_of(Failure { cause, message }: Failure) -> Error {
    Error { kind: points_at(cause), message }
}

/// The status that a cause has by itself.
pub fn points_at(cause: Cause) -> ErrorKind {
    match cause {
        Cause::Unmet
        | Cause::NoIo
        | Cause::NoLogLine
        | Cause::UnwantedLogLine
        | Cause::Maps(_)
        | Cause::Command
        | Cause::Overdue
        | Cause::Workload(_)
        | Cause::Silent
        | Cause::DaemonHung
        | Cause::Restart
        | Cause::Lockup
        | Cause::Crash => ErrorKind::Failed,
        Cause::Mistake => ErrorKind::Usage,
        Cause::Unfit | Cause::UnmetNeed | Cause::Machinery | Cause::CalledOff => ErrorKind::Refused,
    }
}

/// A host's report outranks whatever it has caused, such as a multipathd that is not running, or a
/// QEMU that has ended with its guest.
fn gravest_failure(evidence: &Evidence) -> Option<Failure> {
    let Evidence { interruption, failure, qemu, report, .. } = evidence.clone();
    let report = report.map(|report| match failure.as_ref().filter(|it| !it.cause.is_report()) {
        Some(Failure { message, .. }) => {
            let then = message.lines().next().unwrap_or_default();
            Failure::new(report.cause, format!("{report}\nand then: {then}"))
        }
        None => report,
    });
    interruption.or(report).or(qemu).or(failure)
}

#[cfg(test)]
mod tests {
    use Cause::*;
    use CaveatKind::*;

    use super::*;
    use crate::failure::WorkloadError;

    fn seen(cause: Cause) -> Option<Failure> {
        Some(Failure::new(cause, "what was seen"))
    }

    fn evidence(failure: Option<Cause>, caveats: &[CaveatKind]) -> Evidence {
        let caveats = caveats.iter().map(|&kind| Caveat::new(kind, format!("{kind:?}"))).collect();
        let failure = failure.and_then(seen);
        Evidence { failure, phase: Phase::Steps, caveats, ..Evidence::default() }
    }

    fn status(evidence: &Evidence) -> u8 {
        judge(evidence).error.map_or(0, |error| error.kind.exit_status())
    }

    #[test]
    fn each_failure_and_caveat_gives_its_exit_status() {
        let wrong_data = Workload(WorkloadError::WrongData);
        for (failure, caveats, expected) in [
            (None, &[][..], 0),
            (None, &[Remark, Standstill, FastClock, ArrayTrouble, NoWorkload, Unready], 0),
            (None, &[LongStandstill], 3),
            (None, &[Remark, LostLog], 3),
            (Some(Unmet), &[], 1),
            (Some(Unmet), &[Remark, LostLog, NoWorkload], 1),
            (Some(Unmet), &[Standstill], 3),
            (Some(Command), &[FastClock], 3),
            (Some(Command), &[Unready], 3),
            (Some(wrong_data), &[], 1),
            (Some(wrong_data), &[ArrayTrouble], 3),
            (Some(NoIo), &[], 1),
            (Some(NoIo), &[NoWorkload], 3),
            (Some(NoLogLine), &[], 1),
            (Some(NoLogLine), &[LostLog], 3),
            (Some(Silent), &[], 1),
            (Some(Silent), &[RootWithheld], 3),
            (Some(DaemonHung), &[], 1),
            (Some(Lockup), &[RootWithheld], 1),
            (Some(Lockup), &[LongStandstill], 3),
            (Some(Restart), &[], 1),
            (Some(Crash), &[RootWithheld, LongStandstill, ArrayTrouble, LostLog, Unready], 1),
            (Some(Mistake), &[Standstill], 2),
            (Some(Unfit), &[], 3),
            (Some(Machinery), &[], 3),
        ] {
            assert_eq!(status(&evidence(failure, caveats)), expected, "{failure:?} {caveats:?}");
        }
    }

    #[test]
    fn a_host_is_not_blamed_before_the_first_step() {
        for phase in [Phase::Start, Phase::Setup] {
            assert_eq!(status(&Evidence { phase, ..evidence(Some(Silent), &[]) }), 3);
            assert_eq!(status(&Evidence { phase, ..evidence(Some(Mistake), &[]) }), 2);
        }
    }

    #[test]
    fn a_crash_outranks_all_but_a_signal_and_a_dead_qemu_outranks_what_it_caused() {
        let silent = evidence(Some(Silent), &[RootWithheld]);
        let crashed = Evidence { report: seen(Crash), qemu: seen(Machinery), ..silent };
        assert_eq!((status(&crashed), judge(&crashed).cause), (1, Some(Crash)));
        assert_eq!(status(&Evidence { report: seen(Crash), ..evidence(None, &[]) }), 1);
        assert_eq!(status(&Evidence { report: seen(Crash), ..evidence(Some(Unfit), &[]) }), 1);
        assert_eq!(status(&Evidence { interruption: seen(CalledOff), ..crashed }), 3);
        assert_eq!(status(&Evidence { qemu: seen(Machinery), ..evidence(Some(Unmet), &[]) }), 3);
    }

    #[test]
    fn a_caveat_is_told_once_as_the_reason_or_as_a_notice() {
        let caveats = [Remark, Remark, NoWorkload, Standstill];
        assert_eq!(judge(&evidence(None, &caveats)).notices, ["Remark", "Standstill"]);
        let verdict = judge(&evidence(Some(Unmet), &caveats));
        assert_eq!(verdict.notices, ["Remark"]);
        assert!(verdict.error.unwrap().message.ends_with("blameless, as Standstill"));
    }
}
