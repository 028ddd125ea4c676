//! Long runs under self-checking writes. They are short here; `scripts/soak` sets the variables
//! that make them long, and `SOAK_SEED` picks another sequence.

use std::fs;

use oorandom::Rand32;
use serde_json::{Value, json};

use crate::harness::*;

const NEXUSES: [&str; 8] = ["h1-a1", "h1-a2", "h1-b1", "h1-b2", "h2-a1", "h2-a2", "h2-b1", "h2-b2"];
/// Few enough that a late write soon meets a newer one.
const UNITS: usize = 96;
const DEPTH: usize = 6;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

fn pick<T: Copy>(random: &mut Rand32, choices: &[T]) -> T {
    choices[random.rand_range(0..choices.len() as u32) as usize]
}

/// 4 KiB of one LUN, with at most one command open on it.
#[derive(Clone)]
struct Unit {
    /// The stamps that it may hold: one, or after a write that failed, also that write's.
    possible: Vec<u64>,
    busy: bool,
}

struct Open {
    path: usize,
    unit: usize,
    /// The stamp that is being written, or `None` for a read.
    stamp: Option<u64>,
    ticket: Ticket,
}

/// Reads and writes on every path, checked against a model. LUN 0 is the image.
struct Workload<'a> {
    array: &'a Array,
    paths: Vec<&'a Path>,
    luns: usize,
    units: Vec<Unit>,
    open: Vec<Open>,
    random: Rand32,
    last_stamp: u64,
    acknowledged: u64,
    ended: u64,
    verified: u64,
}

fn stamped(stamp: u64) -> Vec<u8> {
    stamp.to_be_bytes().repeat(512)
}

impl<'a> Workload<'a> {
    fn new(array: &'a Array, paths: Vec<&'a Path>, luns: usize) -> Self {
        Self {
            array,
            paths,
            luns,
            units: vec![Unit { possible: vec![0], busy: false }; UNITS],
            open: Vec::new(),
            random: Rand32::new(setting("SOAK_SEED", 1)),
            last_stamp: 0,
            acknowledged: 0,
            ended: 0,
            verified: 0,
        }
    }

    fn place(&self, unit: usize) -> (u16, u64) {
        ((unit % self.luns) as u16, (unit / self.luns * 8) as u64)
    }

    /// Takes what has been answered, and fills every path's queue again.
    fn turn(&mut self) {
        self.reap();
        for path in 0..self.paths.len() {
            for _ in self.open.iter().filter(|open| open.path == path).count()..DEPTH {
                let unit = self.random.rand_range(0..UNITS as u32) as usize;
                if std::mem::replace(&mut self.units[unit].busy, true) {
                    continue;
                }
                let (lun, lba) = self.place(unit);
                self.last_stamp += 1;
                let stamp = pick(&mut self.random, &[Some(self.last_stamp), None]);
                // Some with FUA, which take longer and so complete out of order.
                let fua = if self.random.rand_range(0..32) == 0 { 0x08 } else { 0 };
                let command =
                    stamp.map_or(read(lba, 8), |stamp| write(lba, &stamped(stamp)).with(1, fua));
                let ticket = self.paths[path].submit(&command.lun(lun));
                self.open.push(Open { path, unit, stamp, ticket });
            }
        }
    }

    fn reap(&mut self) {
        let paths = &self.paths;
        let answered: Vec<_> =
            self.open.extract_if(.., |open| !paths[open.path].is_open(&open.ticket)).collect();
        for Open { path, unit, stamp, ticket } in answered {
            // This also overwrites the write's buffer, so one that lands late lands as garbage.
            let answer = self.paths[path].finish(&ticket);
            let (good, (lun, lba)) = (answer.response.to_string() == GOOD, self.place(unit));
            self.units[unit].busy = false;
            match stamp {
                Some(stamp) if good => {
                    self.units[unit].possible = vec![stamp];
                    self.acknowledged += 1;
                }
                Some(stamp) => {
                    self.ended += u64::from(answer.response.code() != 0);
                    self.units[unit].possible.push(stamp);
                    if lun == 0 {
                        // Whatever the image holds now, it must go on holding.
                        self.observe(unit, &self.array.image(lba * 512, 4096));
                    }
                }
                None if good => self.observe(unit, &answer.data),
                None => {}
            }
        }
    }

    fn observe(&mut self, unit: usize, data: &[u8]) {
        let (stamp, place) = (be(&data[..8]), self.place(unit));
        let possible = &mut self.units[unit].possible;
        assert!(data == stamped(stamp), "LUN and block {place:?} are torn");
        assert!(
            possible.contains(&stamp),
            "LUN and block {place:?} hold {stamp:#x}, not one of {possible:x?}"
        );
        *possible = vec![stamp];
        self.verified += 1;
    }

    /// Waits for every open command, and then reads every unit.
    fn finish(&mut self) {
        wait_until("every command is answered", || {
            self.reap();
            self.open.is_empty()
        });
        for unit in 0..UNITS {
            let ((lun, lba), path) = (self.place(unit), self.paths[0]);
            path.attentions_on(lun);
            self.observe(unit, &path.good(&read(lba, 8).lun(lun)));
        }
        println!(
            "{} writes acknowledged, {} ended by the array, {} reads verified",
            self.acknowledged, self.ended, self.verified
        );
    }
}

/// Repairs come more often than damage, so that most paths work most of the time.
fn random_verb(random: &mut Rand32) -> Value {
    let (nexus, controller) = (pick(random, &NEXUSES), pick(random, &["a", "b"]));
    let (port, lun, time) =
        (&nexus[3..], pick(random, &[0, 1]), pick(random, &["0s", "1ms", "5ms"]));
    let during = pick(random, &["not-ready", "inaccessible", "busy", "old", "new"]);
    let rule = |effect: Value| {
        let mut rule = json!({"verb": "fault", "action": "add", "on": port, "op": "io", "count": 8, "for": "20ms"});
        rule.as_object_mut().unwrap().extend(effect.as_object().unwrap().clone());
        rule
    };
    match random.rand_range(0..32) {
        0 => json!({"verb": "failover", "lun": lun, "over": time, "during": during}),
        1 => json!({"verb": "failover", "over": time, "fail": true}),
        2 | 3 => json!({"verb": "failback", "over": time, "during": during}),
        4 => json!({"verb": "state", "controller": controller, "state": "standby", "lun": lun}),
        5 | 6 => json!({"verb": "state", "controller": controller, "state": "optimized"}),
        7 => json!({"verb": "port", "port": port, "action": "offline", "stall": time}),
        8..=11 => json!({"verb": "port", "port": port, "action": "online"}),
        12 => {
            json!({"verb": "link", "nexus": nexus, "action": "down", "stall": time, "remove_after": time})
        }
        13..=16 => json!({"verb": "link", "nexus": nexus, "action": "up"}),
        17 => {
            json!({"verb": "controller", "controller": controller, "action": "down", "over": time})
        }
        18..=21 => json!({"verb": "controller", "controller": controller, "action": "up"}),
        22 => json!({"verb": "reset", "action": "nexus", "nexus": nexus, "new_identity": lun == 0}),
        23 => json!({"verb": "reset", "action": "lun", "lun": lun}),
        24 => json!({"verb": "reset", "action": pick(random, &["hard", "power"])}),
        25 => {
            json!({"verb": "lun", "action": "resize", "lun": lun, "size": pick(random, &["64M", "96M"])})
        }
        26 | 27 => rule(json!({"effect": "hold"})),
        28 => rule(json!({"effect": "delay", "delay": "3ms"})),
        29 => rule(json!({"effect": "transport", "chance": 0.5})),
        30 => json!({"verb": "lag", "port": port, "for": time}),
        _ => json!({"verb": "fault", "action": "clear"}),
    }
}

#[test]
fn random_verbs_lose_no_acknowledged_write_and_let_no_ended_one_land_late() {
    run_random_verbs(&[]);
}

/// A write to the page cache is over so soon that a verb seldom meets one under way.
#[test]
fn random_verbs_meet_writes_that_are_slow_to_reach_the_image() {
    let (trace, inject) =
        (format!("--trace={WRITES}"), format!("--inject={WRITES}:delay_enter=5ms:when=1+3"));
    run_random_verbs(&[
        "strace",
        "-D",
        "-f",
        "--seccomp-bpf",
        "-qq",
        "-o",
        "/dev/null",
        &trace,
        &inject,
    ]);
}

fn run_random_verbs(wrapper: &[&str]) {
    let array = Array::prepare(&format!("{TWO_HOSTS}{IMAGE}{MEMORY}"));
    array.start_with(wrapper, "");
    let paths = array.paths(NEXUSES);
    let mut work = Workload::new(&array, paths.iter().collect(), 2);
    let mut random = Rand32::new(!setting("SOAK_SEED", 1));
    let verbs = setting("SOAK_VERBS", 400);
    for _ in 0..verbs {
        work.turn();
        let verb = random_verb(&mut random);
        let reply = array.call(verb.clone());
        assert!(reply["ok"] == true || reply["error"]["kind"] == "refused", "{verb}: {reply}");

        // The hosts end and pause commands too.
        work.turn();
        let Some(Open { path, unit, ticket, .. }) =
            work.open.get(random.rand_range(0..200) as usize)
        else {
            continue;
        };
        let functions = [
            Function::AbortTask,
            Function::AbortTaskSet,
            Function::ClearTaskSet,
            Function::LunReset,
        ];
        if random.rand_range(0..3) == 0 {
            paths[*path].stop();
            paths[*path].start();
        } else if paths[*path].manage(pick(&mut random, &functions), work.place(*unit).0, ticket.id)
            == FUNCTION_COMPLETE
        {
            assert!(!paths[*path].is_open(ticket), "an aborted command is still open");
        }
    }

    for verb in [
        "fault clear",
        "controller a up",
        "port a1 online",
        "link h1-a1 up",
        "reset power",
        "state a optimized",
    ] {
        array.verb(verb);
    }
    work.finish();
    assert!(work.acknowledged > verbs && work.ended > verbs / 10, "the run proved too little");
}

#[test]
fn kills_under_load_lose_no_command_and_repeat_none() {
    let array = Array::new(IMAGE);
    let tracked = ["a1", "b1"].map(|nexus| Tracked::connect(&array, nexus));
    let mut work = Workload::new(&array, tracked.iter().map(|tracked| &tracked.path).collect(), 1);
    for _ in 0..setting("SOAK_KILLS", 10) {
        array.call(json!({"verb": "fault", "action": "add", "chance": 0.1, "effect": "delay", "delay": "5ms"}));
        let goal = work.acknowledged + u64::from(work.random.rand_range(10..50));
        wait_until("writes succeed", || {
            (0..20).any(|_| {
                work.turn();
                work.acknowledged >= goal
            })
        });
        array.crash_and_restart();
        tracked.iter().for_each(Tracked::resume);
    }
    work.finish();
}

/// The event log keeps this many changes, and as many events of single commands.
const CAPACITY: u64 = 16_384;

fn fill_event_log(array: &Array) {
    let a1 = array.path("a1");
    let logged = || array.status()["next_event"].as_u64().unwrap();
    // A nexus that is lost and comes up again, as in a reconnect.
    while logged() < CAPACITY {
        (0..100).for_each(|_| {
            drop(array.call(json!({"verb": "reset", "action": "nexus", "nexus": "h1-a1"})))
        });
    }
    array.verb("trace on");
    for _ in 0..CAPACITY / 64 {
        let tickets: Vec<_> = (0..64).map(|_| a1.submit_on(0, &tur(), &whole)).collect();
        tickets.iter().for_each(|ticket| drop(a1.collect(ticket)));
    }
    array.verb("trace off");
    let oldest = array.call(json!({"verb": "events"}))["result"]["events"][0].take();
    assert_ne!(oldest["kind"], "start", "the log is not full");
}

#[test]
fn reconnecting_leaves_descriptors_threads_and_memory_flat() {
    let array = Array::new(IMAGE);
    array.verb("fault add --op write --lba 0..0 hold");
    let cycle = |round: u64| {
        let tracked = Tracked::connect(&array, NEXUSES[round as usize % 4]);
        tracked.path.good(&write(8, &blocks(1, 8)));
        tracked.path.submit(&write(0, &blocks(1, 1)));
        match round % 3 {
            0 => tracked.path.reset_device(),
            1 => tracked.path.stop(),
            _ => {}
        }
    };
    let lost =
        || array.status()["nexuses"].as_array().unwrap().iter().all(|nexus| nexus["up"] == false);
    let counts = || {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", array.pid())).unwrap().count();
        let maps = fs::read_to_string(format!("/proc/{}/maps", array.pid())).unwrap();
        [descriptors, array.process_status("Threads") as usize, maps.matches("memfd:").count()]
    };

    fill_event_log(&array);
    (0..24).for_each(cycle);
    wait_until("every nexus is lost", lost);
    let (before, kib_before) = (counts(), array.process_status("RssAnon"));

    let rounds = setting("SOAK_RECONNECTS", 100);
    for round in 0..rounds {
        cycle(round);
        if round % rounds.div_ceil(10) == 0 {
            println!("memory after {round} reconnects: {} KiB", array.process_status("RssAnon"));
        }
    }
    wait_until("the counts are as before", || {
        lost() && counts().iter().zip(before).all(|(now, before)| *now <= before)
    });
    let (after, kib_after) = (counts(), array.process_status("RssAnon"));
    println!("descriptors, threads and shared mappings: {before:?}, then {after:?}");
    println!("memory: {kib_before} KiB, then {kib_after} KiB after {rounds} reconnects");
    // New events are longer than those that they replace, until the log has turned over.
    assert!(kib_after < kib_before + 512 + rounds.min(CAPACITY) / 2);
}
