//! Lets the engine run one command at a time, so that each change in the array's status has one cause.

use std::collections::BTreeMap;
use std::time::Duration;

use super::invariants::{Checker, Sent};
use crate::array::{Command, Function, FunctionResponse, ServiceResponse};
use crate::config::{Config, LunConfig, LunId, NexusId};
use crate::engine::simulation::testbed::{Answer, LUN_SIZE, Outcome, Testbed, transport_of};
use crate::engine::{Delivery, Token};
use crate::scsi::cdb::Cdb;
use crate::scsi::protection::Protection;
use crate::store::{Memory, Store, TagFormat};

/// A command as its initiator makes it.
pub struct Message<'a> {
    pub nexus: NexusId,
    pub lun: LunId,
    pub cdb: [u8; 32],
    /// The data-out buffer, whose last `tags` bytes are protection information.
    pub data: &'a [u8],
    pub tags: usize,
    /// The size of the data-in buffer.
    pub room: usize,
}

pub struct Harness {
    pub testbed: Testbed,
    pub checker: Checker,
    /// The commands that have no answer yet, by id.
    pub open: BTreeMap<usize, Sent>,
    response: Option<FunctionResponse>,
}

impl Harness {
    pub fn new(config: Config) -> Self {
        let testbed =
            Testbed::new(config, |&LunConfig { protection: kind, block_size, .. }| {
                let format = (kind != Protection::None).then_some(TagFormat { kind, block_size });
                Store::Memory(Memory::new(LUN_SIZE).with_tags(format))
            });
        Self {
            checker: Checker::new(testbed.status()),
            testbed,
            open: BTreeMap::new(),
            response: None,
        }
    }

    pub fn advance(&mut self, time: Duration) {
        self.testbed.clock.advance(time);
        self.testbed.engine().tick();
        self.checker.saw(self.testbed.status(), None);
    }

    /// Sends a command again after each unit attention, as a host does, up to `tries` times. Returns
    /// the id of the last.
    pub fn send(&mut self, message: &Message<'_>, tries: usize) -> usize {
        let &Message { nexus, lun, cdb, data, tags, room } = message;
        let (id, head) = (self.testbed.next_id(), *cdb.first_chunk().unwrap());
        let mut command = Command::new(nexus, lun, 0, Cdb(head), data.len() - tags, room);
        command.add_tags(tags as u32);
        command.add_cdb_tail(cdb.last_chunk().unwrap());
        let is_plain = self.testbed.array().plain_range(&command).is_some();
        let request = self.testbed.request(id, command, data, data.len() + room);
        let room = data.len() - tags + room;
        self.open.insert(
            id,
            Sent {
                nexus,
                lun,
                cdb: head,
                room,
                has_waited: false,
                met_outage: false,
                is_aborted: false,
            },
        );
        self.testbed.submit(request);
        let answer = self.run(id);
        assert!(
            !is_plain || answer == Some((Answer::Good(Vec::new()), room)),
            "the short way differs"
        );
        match answer {
            Some((Answer::Check { key: 6, .. }, _)) if tries > 1 => self.send(message, tries - 1),
            _ => id,
        }
    }

    /// The response is at once, as no rule here holds a function and no LUN has jobs.
    pub fn manage(&mut self, nexus: NexusId, lun: LunId, function: Function) -> FunctionResponse {
        let token = Token { transport: transport_of(nexus), id: self.testbed.next_id() };
        self.testbed.engine().manage(token, nexus, lun, function);
        self.turn(None);
        self.response.take().unwrap()
    }

    /// Takes one command as far as it goes, through any saves. Gives its answer, and the bytes moved.
    fn run(&mut self, id: usize) -> Option<(Answer, usize)> {
        self.testbed.initiators.lock().held_back.remove(&id);
        self.testbed.engine().retry_commands(|token| token.id == id);
        let mut answer = self.turn(Some(id));
        while self.testbed.end_saves() || self.testbed.has_due_timer() {
            answer = self.turn(Some(id)).or(answer);
        }
        self.testbed.initiators.lock().held_back.insert(id);
        self.checker.saw_command(
            &self.open[&id],
            answer.as_ref().map(|it| &it.0),
            self.testbed.status(),
        );
        match answer {
            Some(_) => _ = self.open.remove(&id),
            None => self.open.get_mut(&id).unwrap().has_waited = true,
        }
        answer
    }

    /// Gives the answer of the command that may run. Any other can only have been aborted.
    fn turn(&mut self, running: Option<usize>) -> Option<(Answer, usize)> {
        self.note_outages();
        self.testbed.turn();
        let mut own = None;
        for outcome in self.testbed.take_outcomes() {
            match outcome {
                Outcome::Delivered(Delivery::Completion { id, completion, .. }) => {
                    let (transferred, sense_len) = (completion.transferred, completion.sense.len());
                    assert!(transferred <= self.open[&id].room && sense_len <= 96);
                    use ServiceResponse::{Aborted, Failure, Reset, TransportFailure};
                    assert_ne!(
                        completion.response, Failure,
                        "an operation reached past its buffer"
                    );
                    if Some(id) == running {
                        own = Some((Answer::of(completion), transferred));
                    } else {
                        assert!(matches!(completion.response, Aborted | Reset | TransportFailure));
                        self.open.remove(&id);
                    }
                }
                Outcome::Delivered(Delivery::Response { response, .. }) => {
                    self.response = Some(response)
                }
                Outcome::Delivered(
                    Delivery::Change(..) | Delivery::Signal(..) | Delivery::Dropped { .. },
                )
                | Outcome::Replied(_) => {}
            }
        }
        self.note_outages();
        own
    }

    fn note_outages(&mut self) {
        for sent in self.open.values_mut() {
            sent.met_outage |= self.testbed.array().is_cut(sent.nexus);
        }
    }

    /// Runs, one by one, the commands whose wait is over.
    pub fn settle(&mut self) {
        self.turn(None);
        while self.testbed.end_saves() {
            self.turn(None);
        }
        loop {
            let ready = self.testbed.initiators.lock().ready.pop_first();
            match ready {
                Some(id) if self.open.contains_key(&id) => _ = self.run(id),
                Some(_) => {}
                None => break,
            }
        }
        assert_eq!(self.testbed.held(), self.open.len());
    }

    /// Checks that no command is dropped: once the rules are cleared and time has passed, none may
    /// be waiting.
    pub fn clear_faults_and_drain(&mut self) {
        self.testbed.engine().array.admin("end").clear_rules(None).unwrap();
        for _ in 0..4 {
            self.advance(Duration::from_secs(1));
            self.settle();
        }
        assert!(self.open.is_empty());
    }
}
