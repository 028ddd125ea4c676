//! Drives an array with verbs, commands and resets chosen by a string of bytes, and checks the
//! invariants of the T10 documents from outside after each. The property test feeds it seeded
//! bytes, and the fuzzer its own.

mod commands;
mod invariants;
mod verbs;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use vm_memory::{Bytes, GuestAddress};
use vmm_sys_util::eventfd::EventFd;

use self::invariants::Observer;
use super::saved::{Nvram, SavedLun};
use super::status::Status;
use super::{Array, Command, Effect, Medium, Reply, Step, Then, Wait};
use crate::config::{Config, LunId, NexusId, Source};
use crate::scsi::inquiry::Wwid;
use crate::store::{Buffer, Disks, GuestRam, Memory, Store};

const LUNS: u16 = 3;
const NEXUSES: usize = 6;
const LUN_SIZE: u64 = 1 << 20;
const BUFFER: usize = 16 << 10;

/// The choices. When they run out, every choice is zero.
struct Tape<'a>(&'a [u8]);

impl Tape<'_> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn below(&mut self, count: usize) -> usize {
        usize::from(self.byte()) % count
    }

    fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == count - 1
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    fn lun(&mut self) -> LunId {
        LunId(self.pick(&[0, 0, 0, 1, 2, 2]))
    }

    fn nexus(&mut self) -> NexusId {
        NexusId(self.below(NEXUSES))
    }

    fn duration(&mut self) -> Duration {
        Duration::from_millis(self.pick(&[0, 0, 10, 100]))
    }
}

/// Keeps what LUN 0 saves, as JSON, and can be made to fail.
#[derive(Clone, Default)]
struct Flash(Arc<Mutex<(Option<String>, bool)>>);

impl Nvram for Flash {
    fn save(&mut self, _: &Path, state: &SavedLun) -> Result<(), String> {
        let (kept, failing) = &mut *self.0.lock().unwrap();
        if *failing {
            return Err("the disk is full".into());
        }
        *kept = Some(serde_json::to_string(state).unwrap());
        Ok(())
    }
}

/// A command with what its initiator sent.
struct Sent {
    command: Command,
    data: Vec<u8>,
}

struct Rig {
    array: Array,
    flash: Flash,
    disks: Disks,
    ram: GuestRam,
    waiting: Vec<(Sent, Wait)>,
    observer: Observer,
}

fn config(tape: &mut Tape<'_>) -> Config {
    let text = format!(
        "alua = '{}'\npassive = '{}'\nhosts = ['h1', 'h2']\npathing_commands = true\nnon_optimized_latency = '{}'\n\
         controller = [{{ ports = ['a1', 'a2'] }}, {{ ports = ['b1'] }}]\n\
         lun = [{{ group = 1 }}, {{ group = 1, block_size = 4096 }}, {{ owner = 'b' }}]\n\
         mode_pages = {{ caching = '{}', control = '{}' }}",
        tape.pick(&["both", "implicit", "explicit", "both", "none"]),
        tape.pick(&["non-optimized", "standby", "non-optimized", "optimized", "unavailable"]),
        tape.pick(&["0s", "0s", "5ms"]),
        tape.pick(&["shared", "per-port", "per-host", "per-nexus"]),
        tape.pick(&["shared", "per-host", "per-nexus"]),
    );
    Config::from_sources(&[Source::new("exercise", text, "")], &[]).unwrap()
}

/// LUN 0 poses as an image, so that it saves state.
fn power_on(config: &Config, flash: &Flash) -> Array {
    let mut array = Array::new(config.clone(), 0, Box::new(flash.clone()));
    for lun in &config.luns {
        let image = (lun.id.0 == 0).then(PathBuf::new);
        let kept = flash.0.lock().unwrap().0.clone().filter(|_| image.is_some());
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

fn status_of(array: &Array) -> Status {
    array.status(|_| PathBuf::new())
}

pub fn exercise(bytes: &[u8]) {
    let mut tape = Tape(bytes);
    let (config, flash) = (config(&mut tape), Flash::default());
    let mut array = power_on(&config, &flash);
    config.topology.nexuses().for_each(|nexus| array.attach(nexus, "start"));
    let mut disks = Disks::new(EventFd::new(0).unwrap());
    (0..LUNS).for_each(|lun| disks.insert(lun, Store::Memory(Memory::new(LUN_SIZE))));
    let ram = GuestRam::from_ranges(&[(GuestAddress(0), BUFFER)]).unwrap();
    let mut rig = Rig {
        observer: Observer::new(status_of(&array)),
        array,
        flash,
        disks,
        ram,
        waiting: Vec::new(),
    };

    while !tape.0.is_empty() {
        match tape.below(16) {
            0 | 1 => rig.verb(&mut tape),
            2 => rig.pass(tape.duration()),
            3 if tape.one_in(2) => rig.reset(&mut tape),
            _ => rig.send(&mut tape),
        }
        rig.settle();
    }
    rig.heal();
    rig.observer.check_restart(&status_of(&rig.array), &status_of(&power_on(&config, &rig.flash)));
}

impl Rig {
    fn pass(&mut self, time: Duration) {
        self.array.advance(self.array.now() + time);
        self.observer.saw(status_of(&self.array), None);
    }

    /// Returns whether the command met a unit attention.
    fn run(&mut self, mut sent: Sent) -> bool {
        let step = self.array.step(&mut sent.command, &|list| {
            list.copy_from_slice(&sent.data[..list.len()]);
            true
        });
        let reply = match step {
            Step::Done(reply) => reply,
            Step::Wait(wait) => {
                self.observer.saw_command(&sent.command, None, status_of(&self.array));
                self.waiting.push((sent, wait));
                return false;
            }
            Step::Media { then: Then::Resume, .. } => return self.run(sent),
            Step::Media { op, .. } => {
                let mut buffer = Buffer::default();
                buffer.push(0, sent.command.data_out + sent.command.data_in);
                self.ram.write_slice(&sent.data, GuestAddress(0)).unwrap();
                let outcome =
                    self.disks.run_now(sent.command.lun.0, &op, &self.ram, &buffer).unwrap();
                self.array.media_done(&sent.command, outcome)
            }
        };
        assert_ne!(reply, Reply::BadBuffer, "an operation reached past its buffer");
        let attention = matches!(&reply, Reply::Check(sense) if sense.key.0 == 6);
        self.observer.saw_command(&sent.command, Some(&reply), status_of(&self.array));
        let room = sent.command.data_out + sent.command.data_in;
        let answer = self.array.answer(sent.command, reply);
        assert!(answer.transferred <= room && answer.sense.len() <= 96);
        attention
    }

    /// Does what a transport does with effects and with waits that are over.
    fn settle(&mut self) {
        loop {
            let mut released = Vec::new();
            while let Some(effect) = self.array.next_effect() {
                match effect {
                    Effect::End(scope, ending) => {
                        let covered = |(sent, _): &mut (Sent, Wait)| sent.command.is_in(scope);
                        for (mut sent, _) in Vec::from_iter(self.waiting.extract_if(.., covered)) {
                            match self.array.end(&mut sent.command, &ending) {
                                Ok(reply) => drop(self.array.answer(sent.command, reply)),
                                Err(wait) => self.waiting.push((sent, wait)),
                            }
                        }
                    }
                    Effect::Release(key) => released.push(key),
                    Effect::Background(work, _) => self.array.background_done(work, Ok(Vec::new())),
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
                None => break,
            };
        }
        let held: u64 = self.array.sample().nexuses.values().map(|traffic| traffic.held).sum();
        assert_eq!(held, self.waiting.len() as u64);
    }

    /// No command is ever dropped: with the faults gone and time passed, none is left waiting.
    fn heal(&mut self) {
        self.array.admin("end").clear_rules(None).unwrap();
        for _ in 0..4 {
            self.pass(Duration::from_secs(1));
            self.settle();
        }
        assert!(self.waiting.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 192, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 0, ..Default::default() })]

        #[test]
        fn random_verbs_commands_and_resets_keep_the_invariants(tape in prop::collection::vec(any::<u8>(), 1500)) {
            super::exercise(&tape);
        }
    }
}
