//! The initiators' side of a run: what has been sent, and what each answer promises. This is where the
//! engine is judged.

use std::collections::BTreeMap;
use std::ops::Range;

use super::data::{BLOCK, Data};
use crate::array::{Function, FunctionResponse, Scope, ServiceResponse};
use crate::config::{LunId, NexusId};
use crate::engine::Delivery;
use crate::engine::simulation::choices::NEXUSES;
use crate::engine::simulation::testbed::{Answer, Outcome, Testbed, transport_of};
use crate::scsi::sense::Status;

/// An initiator puts this in a buffer as soon as it may use the buffer for something else.
const REUSED: [u8; 4 * BLOCK] = [0xee; 4 * BLOCK];

#[derive(Debug, Clone)]
pub enum Kind {
    Read(Range<usize>),
    Write { blocks: Range<usize>, fua: bool },
    Flush,
    PreemptAndAbort(NexusId),
    Other,
}

#[derive(Debug)]
struct OpenCommand {
    nexus: NexusId,
    lun: LunId,
    kind: Kind,
    /// Its abort has been reported done, so only the stall of an outage can be keeping it.
    is_aborted: bool,
    /// Its initiator has gone, so its answer promises nothing until that call has returned.
    is_abandoned: bool,
}

/// What holds once a call has returned.
#[derive(Debug, Clone, Copy)]
pub enum Promise {
    Aborted(Scope),
    /// As `Aborted`, but for late writes.
    Abandoned(Scope),
    /// No job uses the nexus's buffers.
    Stopped(NexusId),
    Removed(LunId),
}

/// Counts that show what a run has really tried.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Tally {
    pub commands: usize,
    pub good_writes: usize,
    pub good_reads: usize,
    /// Verbs and functions that had to wait.
    pub postponed: usize,
    pub preemptions: usize,
}

#[derive(Debug, Default)]
pub struct Ledger {
    commands: BTreeMap<usize, OpenCommand>,
    functions: BTreeMap<usize, (NexusId, LunId, Function)>,
    calls: BTreeMap<usize, Vec<Promise>>,
    /// The buffers that their initiators have not taken back, with the nexus and LUN of each.
    lent: BTreeMap<usize, (NexusId, LunId)>,
    reused: Vec<usize>,
    pub data: Data,
    pub is_stopped: [bool; NEXUSES],
    /// The nexuses whose keys may belong to a former identity.
    pub is_renewed: [bool; NEXUSES],
    /// The LUNs that the array has removed, and whose stores the engine still has.
    pub removed: Vec<LunId>,
    pub has_late_writes: bool,
    /// The last command that met a unit attention.
    pub met_attention: usize,
    pub tally: Tally,
}

impl Ledger {
    pub fn command_sent(&mut self, id: usize, nexus: NexusId, lun: LunId, kind: Kind) {
        if let Kind::Write { blocks, .. } = &kind {
            self.data.sent(id, nexus, lun, blocks.clone());
        }
        let command = OpenCommand { nexus, lun, kind, is_aborted: false, is_abandoned: false };
        self.commands.insert(id, command);
        self.lent.insert(id, (nexus, lun));
        self.tally.commands += 1;
    }

    pub fn function_sent(&mut self, id: usize, nexus: NexusId, lun: LunId, function: Function) {
        self.functions.insert(id, (nexus, lun, function));
    }

    pub fn call_made(&mut self, id: usize, promises: Vec<Promise>) {
        self.calls.insert(id, promises);
    }

    pub fn is_open(&self, id: usize) -> bool {
        self.calls.contains_key(&id) || self.functions.contains_key(&id)
    }

    /// The commands that have no answer yet, with the nexus and LUN of each.
    pub fn open_commands(&self) -> impl Iterator<Item = (usize, NexusId, LunId)> {
        self.commands.iter().map(|(&id, command)| (id, command.nexus, command.lun))
    }

    pub fn is_removing(&self, lun: LunId) -> bool {
        self.calls.values().flatten().any(|it| matches!(it, Promise::Removed(it) if *it == lun))
    }

    /// Whether the reset of the nexus's device has yet to return.
    pub fn has_abandoned(&self, nexus: NexusId) -> bool {
        self.lent.iter().any(|(id, it)| it.0 == nexus && !self.commands.contains_key(id))
    }

    pub fn abandon(&mut self, nexus: NexusId) {
        self.commands.values_mut().for_each(|it| it.is_abandoned |= it.nexus == nexus);
    }

    /// To be called as a job uses the buffer of this command.
    pub fn check_landing(&self, id: usize) {
        let Some(&(nexus, _)) = self.lent.get(&id) else {
            panic!("command {id} lands after its answer or its abort");
        };
        assert!(!self.is_stopped[nexus.0], "command {id} lands while its queue is stopped");
    }

    /// Judges what has come out of the engine.
    pub fn collect(&mut self, testbed: &mut Testbed) {
        let mut aborts = Vec::new();
        for outcome in testbed.take_outcomes() {
            match outcome {
                Outcome::Delivered(Delivery::Completion { id, completion, .. }) => {
                    aborts.extend(self.answered(testbed, id, Answer::of(completion)));
                }
                Outcome::Delivered(Delivery::Response { id, response }) => {
                    aborts.push((self.responded(id, response), id));
                }
                Outcome::Delivered(Delivery::Dropped { id }) => {
                    self.functions.remove(&id).expect("a function is answered once");
                }
                Outcome::Delivered(Delivery::Change(..) | Delivery::Signal(..)) => {}
                Outcome::Replied(id) => {
                    for promise in self.calls.remove(&id).expect("a call returns once") {
                        self.rely_on(testbed, promise, id);
                    }
                }
            }
        }
        // Each transport collects its answers in turn, so those of another can follow their abort's.
        aborts.into_iter().for_each(|(promise, id)| self.rely_on(testbed, promise, id));
    }

    /// Gives what the answer promises about other commands.
    pub fn answered(
        &mut self,
        testbed: &mut Testbed,
        id: usize,
        answer: Answer,
    ) -> Option<(Promise, usize)> {
        let OpenCommand { nexus, lun, kind, is_aborted, is_abandoned } =
            self.commands.remove(&id).unwrap_or_else(|| panic!("command {id} is answered twice"));
        assert!(
            !is_aborted || answer == Answer::LOST,
            "command {id} is {answer:?} after its abort"
        );
        let (now, mut promise) = (testbed.next_id(), None);
        if let Answer::Check { key: 6, .. } = answer {
            self.met_attention = id;
        }
        match (kind, &answer) {
            (Kind::Read(blocks), Answer::Good(_)) => {
                self.data.check(id, lun, blocks.start, &testbed.buffer(id, blocks.len() * BLOCK));
                self.tally.good_reads += 1;
            }
            (Kind::Write { fua, .. }, Answer::Good(_)) => {
                self.data.good(id, now, fua);
                self.tally.good_writes += 1;
            }
            (
                Kind::Write { .. },
                Answer::Check { key: 2 | 6, .. }
                | Answer::Other(ServiceResponse::Complete(Status::ReservationConflict)),
            ) => self.data.refused(id),
            (Kind::Write { .. }, &Answer::LOST) if self.has_late_writes || is_abandoned => {}
            (Kind::Write { .. }, _) => self.data.ended(id, now),
            (Kind::Flush, Answer::Good(_)) => self.data.flushed(lun, id),
            (Kind::PreemptAndAbort(victim), Answer::Good(_)) if !self.is_renewed[victim.0] => {
                let scope = Scope { nexus: Some(victim), lun: Some(lun), ..Scope::default() };
                promise = Some((Promise::Aborted(scope), id));
                self.tally.preemptions += 1;
                self.mark_aborted(scope, id, |it| transport_of(it) == transport_of(nexus));
            }
            _ => {}
        }
        if !is_abandoned {
            self.reuse(testbed, id);
        }
        promise
    }

    /// SAM-5 7. An initiator takes back the commands that it has named even if the function fails.
    fn responded(&mut self, id: usize, response: FunctionResponse) -> Promise {
        let (nexus, lun, function) =
            self.functions.remove(&id).expect("a function is answered once");
        let lun = (function != Function::NexusReset).then_some(lun);
        let own = Scope { nexus: Some(nexus), lun, tag: function.tag(), number: None };
        let promise = match function {
            _ if response != FunctionResponse::Complete => Promise::Abandoned(own),
            Function::ClearTaskSet | Function::LunReset => {
                Promise::Aborted(Scope { nexus: None, ..own })
            }
            _ => Promise::Aborted(own),
        };
        if let Promise::Aborted(scope) | Promise::Abandoned(scope) = promise {
            self.mark_aborted(scope, id, |it| transport_of(it) == transport_of(nexus));
        }
        promise
    }

    fn mark_aborted(&mut self, scope: Scope, before: usize, wanted: impl Fn(NexusId) -> bool) {
        for (&id, command) in self.commands.range_mut(..before) {
            command.is_aborted |=
                wanted(command.nexus) && names(scope, id, command.nexus, command.lun);
        }
    }

    /// Acts on what the request or call with the id `before` has promised.
    fn rely_on(&mut self, testbed: &mut Testbed, promise: Promise, before: usize) {
        let scope = match promise {
            Promise::Stopped(nexus) => return self.is_stopped[nexus.0] = true,
            Promise::Removed(lun) => return self.removed.push(lun),
            Promise::Aborted(scope) | Promise::Abandoned(scope) => scope,
        };
        if matches!(promise, Promise::Aborted(_)) || !self.has_late_writes {
            self.data.aborted(scope, before, testbed.next_id());
        }
        self.mark_aborted(scope, before, |_| true);
        let lent = self.lent.range(..before).filter(|&(&id, it)| names(scope, id, it.0, it.1));
        for id in Vec::from_iter(lent.map(|(&id, _)| id)) {
            self.reuse(testbed, id);
        }
    }

    fn reuse(&mut self, testbed: &Testbed, id: usize) {
        if self.lent.remove(&id).is_some() {
            testbed.fill_buffer(id, &REUSED);
            self.reused.push(id);
        }
    }

    /// To be called when nothing is left that could keep a request waiting.
    pub fn check_end(&self, testbed: &Testbed) {
        let Self { commands, functions, calls, .. } = self;
        assert!(
            commands.is_empty() && functions.is_empty() && calls.is_empty(),
            "these are never answered: {commands:?} {functions:?} {calls:?}"
        );
        assert_eq!(testbed.held(), 0);
        for &id in &self.reused {
            let is_intact = testbed.buffer(id, REUSED.len()) == REUSED;
            assert!(is_intact, "command {id} has filled its buffer after its answer or its abort");
        }
    }
}

/// A command's tag is its id.
fn names(scope: Scope, id: usize, nexus: NexusId, lun: LunId) -> bool {
    scope.covers(nexus, lun) && scope.tag.is_none_or(|tag| tag == id as u64)
}
