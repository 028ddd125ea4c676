//! Stands in for the transport, the stores and non-volatile memory around one array.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use vm_memory::{Bytes, GuestAddress};
use vmm_sys_util::eventfd::EventFd;

use super::invariants::Checker;
use crate::array::commands::CommandState;
use crate::array::saved::{Nvram, SavedLun};
use crate::array::status::Status;
use crate::array::{Array, Command, Effect, Medium, Outcome, Step, Then, Wait};
use crate::config::{Config, LunConfig, LunId};
use crate::scsi::inquiry::Wwid;
use crate::scsi::protection::Protection;
use crate::store::{Buffer, Disks, GuestRam, Memory, Op, Output, Store, TagFormat};

const LUN_SIZE: u64 = 1 << 20;
pub const BUFFER: usize = 16 << 10;

/// Keeps what LUN 0 saves, as JSON, and can be made to fail.
#[derive(Clone, Default)]
pub struct FakeNvram(pub Arc<Mutex<(Option<String>, bool)>>);

impl Nvram for FakeNvram {
    fn save(&self, _: &Path, state: &SavedLun) -> Result<(), String> {
        let (kept, failing) = &mut *self.0.lock().unwrap();
        if *failing {
            return Err("the disk is full".into());
        }
        *kept = Some(serde_json::to_string(state).unwrap());
        Ok(())
    }
}

/// A command with what its initiator sent.
pub struct SentCommand {
    pub command: Command,
    pub data: Vec<u8>,
}

pub struct Harness {
    pub array: Array,
    pub nvram: FakeNvram,
    disks: Disks,
    ram: GuestRam,
    pub waiting: Vec<(SentCommand, Wait)>,
    pub checker: Checker,
}

/// LUN 0 is given an image path, so that it saves state.
fn power_on(config: &Config, nvram: &FakeNvram) -> Array {
    let mut array = Array::new(config.clone(), 0);
    for lun in &config.luns {
        let image = (lun.id.0 == 0).then(PathBuf::new);
        let kept = nvram.0.lock().unwrap().0.clone().filter(|_| image.is_some());
        let saved =
            kept.map_or_else(SavedLun::default, |json| serde_json::from_str(&json).unwrap());
        array
            .admin("start")
            .map(
                lun,
                Medium {
                    size: LUN_SIZE,
                    wwid: Wwid::from_entropy([lun.id.0 as u8; 16]),
                    image,
                    saved,
                },
            )
            .unwrap();
    }
    array
}

pub fn status_of(array: &Array) -> Status {
    array.status(|_| PathBuf::new())
}

impl Harness {
    pub fn new(config: &Config) -> Self {
        let nvram = FakeNvram::default();
        let mut array = power_on(config, &nvram);
        config.topology.nexuses().for_each(|nexus| array.attach(nexus, "start"));
        let mut disks = Disks::new(EventFd::new(0).unwrap());
        for &LunConfig { id, protection: kind, block_size, .. } in &config.luns {
            let format = (kind != Protection::None).then_some(TagFormat { kind, block_size });
            disks.insert(id.0, Store::Memory(Memory::new(LUN_SIZE).with_tags(format)));
        }
        let ram = GuestRam::from_ranges(&[(GuestAddress(0), BUFFER)]).unwrap();
        Self {
            checker: Checker::new(status_of(&array)),
            array,
            nvram,
            disks,
            ram,
            waiting: Vec::new(),
        }
    }

    /// Compares the array with a new one that has read its saved state.
    pub fn check_restart(&self, config: &Config) {
        self.checker
            .check_restart(&status_of(&self.array), &status_of(&power_on(config, &self.nvram)));
    }

    /// The start of the buffer of the last command.
    #[cfg(test)]
    pub fn buffer(&self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.ram.read_slice(&mut bytes, GuestAddress(0)).unwrap();
        bytes
    }

    pub fn advance(&mut self, time: Duration) {
        self.array.advance(self.array.now() + time);
        self.checker.saw(status_of(&self.array), None);
    }

    /// Returns whether the command met a unit attention.
    pub fn run(&mut self, mut sent: SentCommand) -> bool {
        let is_new = sent.command.progress.state == CommandState::Arrived;
        let plain = self.array.plain_range(&sent.command).filter(|_| is_new);
        let step = self.array.step(&mut sent.command, &|list| {
            list.copy_from_slice(&sent.data[..list.len()]);
            true
        });
        if let Some(range) = plain {
            let op = if sent.data.is_empty() { Op::Read(range) } else { Op::Write(range) };
            let is_same =
                matches!(&step, Step::Media { op: it, then: Then::Complete } if *it == op);
            assert!(is_same && sent.command.progress.alteration.is_none(), "the short way differs");
        }
        let outcome = match step {
            Step::Done(outcome) => outcome,
            Step::Wait(wait) => {
                self.checker.saw_command(&sent.command, None, status_of(&self.array));
                self.waiting.push((sent, wait));
                return false;
            }
            Step::Media { then: Then::Resume, .. } => return self.run(sent),
            Step::Media { op, .. } => {
                let mut buffer = Buffer::default();
                let Command { data_out, data_in, tags, .. } = sent.command;
                buffer.push(0, data_out + data_in + tags as usize);
                self.ram.write_slice(&sent.data, GuestAddress(0)).unwrap();
                let lun = sent.command.store_lun();
                let result = self.disks.run_now(lun.0, &op, &self.ram, &buffer).unwrap();
                match self.array.store_done(&mut sent.command, result) {
                    Some(outcome) => outcome,
                    None => return self.run(sent),
                }
            }
        };
        assert_ne!(outcome, Outcome::BadBuffer, "an operation reached past its buffer");
        let attention = matches!(&outcome, Outcome::Check(sense) if sense.key.0 == 6);
        self.checker.saw_command(&sent.command, Some(&outcome), status_of(&self.array));
        let room = sent.command.data_out + sent.command.data_in;
        let completion = self.array.complete(sent.command, outcome);
        assert!(completion.transferred <= room && completion.sense.len() <= 96);
        attention
    }

    fn write(&mut self, lun: LunId, op: &Op) {
        self.disks.run_now(lun.0, op, &self.ram, &Buffer::default());
    }

    /// Does what a transport does with effects and with waits that are over.
    pub fn settle(&mut self) {
        loop {
            let mut released = Vec::new();
            while let Some(effect) = self.array.next_effect() {
                match effect {
                    Effect::Abort(scope, reason) => {
                        let covered =
                            |(sent, _): &mut (SentCommand, Wait)| sent.command.is_in(scope);
                        for (mut sent, _) in Vec::from_iter(self.waiting.extract_if(.., covered)) {
                            match self.array.abort(&mut sent.command, &reason) {
                                Ok(outcome) => drop(self.array.complete(sent.command, outcome)),
                                Err(wait) => self.waiting.push((sent, wait)),
                            }
                        }
                    }
                    Effect::Release(key) => released.push(key),
                    Effect::Background(work, _) => {
                        self.array.background_done(work, Ok(Output::Nothing))
                    }
                    Effect::Write(_, lun, op) => self.write(lun, &op),
                    Effect::LoseCaches(failure) => {
                        for (lun, restores) in self.array.lose_caches(failure) {
                            restores.iter().for_each(|op| self.write(lun, op));
                        }
                    }
                    Effect::Save => {
                        while let Some(job) = self.array.next_save() {
                            let result = job.write(&self.nvram);
                            self.array.save_done(job, result);
                        }
                    }
                    Effect::Notify(..) | Effect::Warn(_) => {}
                }
            }
            let now = self.array.now();
            self.waiting
                .iter_mut()
                .filter(|(_, wait)| released.contains(&wait.key))
                .for_each(|(_, wait)| wait.until = Some(now));
            match self
                .waiting
                .iter()
                .position(|(_, wait)| wait.until.is_some_and(|until| until <= now))
            {
                Some(due) => {
                    let (sent, _) = self.waiting.remove(due);
                    self.run(sent)
                }
                None => {
                    self.array.undo_unadopted_saves();
                    if !self.array.has_effects() {
                        break;
                    }
                    false
                }
            };
        }
        let held: u64 = self.array.sample().nexuses.values().map(|traffic| traffic.held).sum();
        assert_eq!(held, self.waiting.len() as u64);
    }

    /// Checks that no command is dropped: once the rules are cleared and time has passed, none may
    /// be waiting.
    pub fn clear_faults_and_drain(&mut self) {
        self.array.admin("end").clear_rules(None).unwrap();
        for _ in 0..4 {
            self.advance(Duration::from_secs(1));
            self.settle();
        }
        assert!(self.waiting.is_empty());
    }
}
