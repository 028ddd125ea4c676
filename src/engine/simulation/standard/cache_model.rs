//! A volatile cache against a plain model: a list of the unflushed writes, which a read replays over
//! the medium.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::harness::{Harness, Message};
use crate::array::Keep;
use crate::config::{Config, ControllerId, LunId, NexusId, Source};
use crate::engine::simulation::choices::NEXUSES;

const BLOCKS: usize = 16;
const CONFIG: &str = "hosts = ['h1', 'h2']\ncontroller = [{ ports = ['a1', 'a2'] }, { ports = ['b1'] }]\n\
    lun = [{ write_cache = 'volatile', protection = 'TYPE' }, {}, {}]";

#[derive(Debug, Clone, Copy)]
enum Action {
    /// The controller, the first block, how many, and how.
    Write(usize, usize, usize, Kind),
    Flush(usize),
    Failover,
    /// A controller or all, and whether each write is kept.
    Fail(Option<usize>, bool),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    Plain,
    Fua,
    Same,
}

fn action() -> impl Strategy<Value = Action> {
    let kind =
        prop::sample::select(&[Kind::Plain, Kind::Plain, Kind::Plain, Kind::Fua, Kind::Same][..]);
    prop_oneof![
        12 => (0..2usize, 0..BLOCKS - 4, 1..5usize, kind).prop_map(|(on, lba, count, kind)| Action::Write(on, lba, count, kind)),
        1 => (0..2usize).prop_map(Action::Flush),
        1 => Just(Action::Failover),
        3 => (prop::option::weighted(0.8, 0..2usize), prop::bool::weighted(0.2)).prop_map(|(on, keeps)| Action::Fail(on, keeps)),
    ]
}

/// For each block, the values that it was given, each with the controller that may still lose it.
struct Model([Vec<(u8, Option<usize>)>; BLOCKS]);

impl Model {
    fn apply(&mut self, action: Action, value: u8) {
        for (block, history) in self.0.iter_mut().enumerate() {
            match action {
                Action::Write(on, lba, count, kind) if (lba..lba + count).contains(&block) => {
                    history.push((value, Some(on).filter(|_| kind != Kind::Fua)))
                }
                Action::Write(..) | Action::Failover => {}
                Action::Flush(_) => history.iter_mut().for_each(|write| write.1 = None),
                Action::Fail(failed, keeps) => history.retain_mut(|(_, on)| {
                    on.take_if(|on| failed.is_none_or(|failed| failed == *on)).is_none() || keeps
                }),
            }
        }
    }

    fn data(&self) -> Vec<u8> {
        self.0.iter().flat_map(|history| [history.last().map_or(0, |it| it.0); 512]).collect()
    }

    /// A write beneath one that is safe can no longer be lost.
    fn dirty_bytes(&self) -> u64 {
        let unsafe_writes = |history: &Vec<(u8, Option<usize>)>| {
            history.iter().rev().take_while(|it| it.1.is_some()).count()
        };
        self.0.iter().map(|history| 512 * unsafe_writes(history) as u64).sum()
    }
}

/// Returns the command's id.
fn send(harness: &mut Harness, controller: usize, bytes: [usize; 4], data: Vec<u8>) -> usize {
    let [opcode, flags, lba, count] = bytes.map(|byte| byte as u8);
    let mut cdb = [0; 32];
    (cdb[0], cdb[1], cdb[5], cdb[8]) = (opcode, flags, lba, count);
    let room = if data.is_empty() { BLOCKS * 512 } else { 0 };
    let (nexus, lun) = (NexusId(2 * controller), LunId(0));
    harness.send(&Message { nexus, lun, cdb, data: &data, tags: 0, room }, usize::MAX)
}

fn perform(harness: &mut Harness, action: Action, value: u8) {
    match action {
        Action::Write(on, lba, count, Kind::Same) => {
            send(harness, on, [0x41, 0, lba, count], vec![value; 512]);
        }
        Action::Write(on, lba, count, kind) => {
            let flags = if kind == Kind::Fua { 0x08 } else { 0 };
            send(harness, on, [0x2a, flags, lba, count], vec![value; count * 512]);
        }
        Action::Flush(on) => _ = send(harness, on, [0x35, 0, 0, 0], Vec::new()),
        Action::Failover => {
            _ = harness
                .testbed
                .engine()
                .array
                .admin("test")
                .failover(None, None, Default::default())
                .unwrap()
        }
        Action::Fail(failed, keeps) => {
            let keep = Keep { share: f64::from(u8::from(keeps)), seed: None };
            let array = &mut harness.testbed.engine().array.admin("test");
            match failed.map(ControllerId) {
                None => {
                    array.reset_power(keep);
                    let all = Vec::from_iter((0..NEXUSES).map(NexusId));
                    harness.checker.saw_reset(&all, None, 0x01, harness.testbed.status());
                }
                Some(id) => {
                    array.power_controller(id, false, Duration::ZERO, None, keep);
                    harness.settle();
                    harness.testbed.engine().array.admin("test").power_controller(
                        id,
                        true,
                        Duration::ZERO,
                        None,
                        keep,
                    );
                }
            }
        }
    }
    harness.settle();
    harness.advance(Duration::ZERO);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 128, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_volatile_cache_loses_what_the_model_does(actions in prop::collection::vec(action(), 1..60), kind in prop::sample::select(&["none", "type1"][..])) {
        let config = Config::from_sources(&[Source::new("model", CONFIG.replace("TYPE", kind), "")], &[]).unwrap();
        let (mut harness, mut model) = (Harness::new(config), Model(Default::default()));
        for (value, action) in (1..).zip(actions) {
            perform(&mut harness, action, value);
            model.apply(action, value);
            let read = send(&mut harness, usize::from(value % 2), [0x28, 0, 0, BLOCKS], Vec::new());
            prop_assert!(harness.testbed.buffer(read, BLOCKS * 512) == model.data(), "after {action:?}");
            let dirty: u64 = harness.testbed.status().luns[0].dirty.values().sum();
            prop_assert_eq!(dirty, model.dirty_bytes());
        }
    }
}
