//! The steps of a generated scenario that give the hosts a workload and judge them.

use std::time::Duration;

use super::layout::{Layout, Lun};
use super::options::ScenarioOptions;
use crate::config::{ControllerId, HostId, LunId, NexusId};
use crate::control::{AccessState, Change, Expect, Verb, Where};
use crate::qemu_args::shell_word;
use crate::scenario::{
    Claim, GuestCommand, HostAction, HostExpect, HostStep, Load, LoadTarget, Step,
};
use crate::scsi::alua::AluaMode;
use crate::units::Span;

/// A `--workload` ends when this file appears.
const STOP_FILE: &str = "/tmp/chaos-stop";
/// Each unit attention makes udev read from its path, and an emulated CPU is slow to do so. Those
/// reads must not count as slow recovery, or as the workload's I/O on the wrong path.
const SETTLE: &str = "udevadm settle --timeout=240";
/// The time that a guest has, in `setup`, to find its paths and to start its I/O.
const START_LIMIT: Span = seconds(60);
/// The most LUNs that one host's default workload writes to.
const MAX_LOADED: usize = 4;
/// What `load start` takes of a LUN for each host.
const EXTENT: u64 = 8 << 20;
/// The most LUNs whose I/O must be on the optimized paths.
const MAX_PLACED: usize = 8;
/// The most disks that are waited for on a path that has returned.
const MAX_AWAITED: usize = 8;

#[derive(Clone, Copy)]
pub struct Checks<'a> {
    pub layout: &'a Layout,
    pub options: &'a ScenarioOptions,
}

impl<'a> Checks<'a> {
    /// The LUNs that the default workload of `host` writes to.
    pub fn loaded(&self, host: HostId) -> impl Iterator<Item = &'a Lun> {
        let needed = EXTENT * self.layout.topology.hosts().len() as u64;
        self.layout.luns_of(host).filter(move |lun| lun.scratch_size >= needed).take(MAX_LOADED)
    }

    /// Starts each host's workload, once it has all of its paths.
    pub fn setup(&self) -> Vec<Step> {
        let mut steps = Vec::new();
        for host in self.layout.hosts() {
            steps.extend(self.health(host, &self.layout.homes(), None));
            steps.extend(self.options.setup.iter().map(|it| self.guest(host, it, None)));
            steps.extend(self.start_workload(host));
        }
        let io = |host| expect_io(self.host_name(host), None, START_LIMIT);
        steps.extend(self.layout.hosts().map(io));
        steps
    }

    fn start_workload(&self, host: HostId) -> Vec<Step> {
        let Some(round) = &self.options.workload else {
            let start = |lun: &Lun| {
                let target = LoadTarget { lun: unless_zero(lun.id), file: None };
                self.on_host(host, HostAction::Load(Load::Start { target, overwrite: false }))
            };
            return self.loaded(host).map(start).collect();
        };
        let command =
            format!("until [ -e {STOP_FILE} ]; do sh -c {} || exit; done", shell_word(round));
        let repeated = GuestCommand { command, background: true, ..GuestCommand::default() };
        vec![
            self.guest(host, &format!("rm -f {STOP_FILE}"), None),
            self.on_host(host, HostAction::Guest(repeated)),
        ]
    }

    pub fn stop_workloads(&self) -> Vec<Step> {
        let stop = |host| match self.options.workload {
            Some(_) => self.guest(host, &format!("touch {STOP_FILE}"), None),
            None => self.on_host(host, HostAction::Load(Load::Stop(LoadTarget::default()))),
        };
        self.layout.hosts().map(stop).collect()
    }

    /// A `--workload` needs no such step, because its failure ends the scenario at once.
    pub fn no_io_errors(&self) -> Vec<Step> {
        let check = |host| self.on_host(host, HostAction::Load(Load::Check(LoadTarget::default())));
        self.layout.hosts().filter(|_| self.options.workload.is_none()).map(check).collect()
    }

    pub fn io_flows(&self) -> Vec<Step> {
        let io = |host| expect_io(self.host_name(host), None, self.options.max_pause);
        self.layout.hosts().map(io).collect()
    }

    /// Waits for the disks of a nexus. A scan goes up through the LUNs, so the highest come last.
    pub fn has_disks(&self, nexus: NexusId) -> Vec<Step> {
        let topology = &self.layout.topology;
        let (host, port) = (topology.host_of(nexus), topology.port_name(topology.port_of(nexus)));
        let mut luns: Vec<_> = self.layout.luns_of(host).map(|lun| lun.id).collect();
        luns.sort_unstable();
        let has_disk = |&lun: &LunId| {
            let lun = unless_zero(lun).map(|lun| format!(" {lun}")).unwrap_or_default();
            let command = format!("alua-dev {}{lun}", shell_word(port));
            self.guest(host, &command, Some(self.options.recovery))
        };
        luns[luns.len().saturating_sub(MAX_AWAITED)..].iter().map(has_disk).collect()
    }

    /// Judges the hosts after the last repair, and again after a failback if ownership has moved.
    /// `owners` has one entry for each LUN.
    pub fn after_repairs(&self, owners: &[ControllerId]) -> Vec<Step> {
        let mut steps = Vec::new();
        for host in self.layout.hosts() {
            steps.push(self.settle(host));
            steps.extend(self.health(host, owners, Some(self.options.recovery)));
            steps.push(self.settle(host));
        }
        steps.extend(self.placement(owners));
        let homes = self.layout.homes();
        if owners != homes {
            steps.push(Step::Array(Verb::Failback(Change::default())));
            steps.push(Step::Sleep { duration: seconds(2) });
            steps.extend(self.layout.hosts().map(|host| self.settle(host)));
            steps.extend(self.placement(&homes));
        }
        steps.extend(self.layout.hosts().map(|host| {
            let at = Where { on: Some(self.host_name(host).to_owned()), lun: None };
            expect(Expect::Gap { under: self.options.max_pause, at })
        }));
        steps
    }

    /// Waits until `host` has all of its paths: in `setup`, or else `within` this time.
    fn health(&self, host: HostId, owners: &[ControllerId], within: Option<Span>) -> Vec<Step> {
        if let Some(command) = &self.options.health {
            return vec![self.guest(host, command, within.or(Some(START_LIMIT)))];
        }
        let Layout { topology, alua, passive, luns, .. } = self.layout;
        let has_paths = |(lun, &owner): (&Lun, &ControllerId)| {
            let usable = match passive {
                AccessState::Unavailable if *alua != AluaMode::None => {
                    topology.ports_of(owner).count()
                }
                _ => topology.ports().len(),
            };
            let claims = vec![Claim::Count(usable as u16)];
            let paths = HostExpect::Paths { lun: unless_zero(lun.id), within, claims };
            self.on_host(host, HostAction::Expect(paths))
        };
        luns.iter()
            .zip(owners)
            .filter(|(lun, _)| lun.hosts.contains(&host))
            .map(has_paths)
            .collect()
    }

    /// multipathd needs udev, but a guest with a `--health` of its own may have neither.
    fn settle(&self, host: HostId) -> Step {
        match self.options.health {
            Some(_) => {
                self.guest(host, &format!("! command -v udevadm >/dev/null || {SETTLE}"), None)
            }
            None => self.guest(host, SETTLE, None),
        }
    }

    /// Checks that I/O is on the optimized paths alone, where a scenario can know which those are.
    fn placement(&self, owners: &[ControllerId]) -> Vec<Step> {
        let Self { layout, options } = *self;
        if layout.owner_is_unpredictable
            || layout.alua == AluaMode::None
            || layout.passive == AccessState::Optimized
        {
            return Vec::new();
        }
        let is_loaded =
            |lun: &Lun| layout.hosts().any(|host| self.loaded(host).any(|it| it.id == lun.id));
        let luns: Vec<_> = (layout.luns.iter().zip(owners))
            .filter(|(lun, _)| options.workload.is_some() || is_loaded(lun))
            .map(|(lun, &owner)| ((layout.luns.len() > 1).then_some(lun.id), owner))
            .take(MAX_PLACED)
            .collect();
        // A `--workload` need not touch every LUN.
        let each_has_io = options.workload.is_none() || layout.luns.len() == 1;
        let name = |controller| layout.topology.controller_name(controller);
        let mut steps = Vec::new();
        if each_has_io {
            let io = |&(lun, owner)| expect_io(name(owner), lun, options.recovery);
            steps.extend(luns.iter().map(io));
        }
        // With one host, I/O at the owner shows that it has moved, and only the commands in flight
        // on the old paths remain. Otherwise every host needs the whole of `--recovery`.
        let has_moved = each_has_io && layout.hosts().count() == 1;
        steps.push(Step::Sleep { duration: if has_moved { seconds(1) } else { options.recovery } });
        for (lun, owner) in luns {
            let others = layout.topology.controllers().filter(|&other| other != owner);
            steps.extend(others.map(|other| {
                expect(Expect::Quiet { on: name(other).to_owned(), lun, duration: seconds(1) })
            }));
        }
        steps
    }

    fn guest(&self, host: HostId, command: &str, within: Option<Span>) -> Step {
        let guest = GuestCommand { command: command.to_owned(), within, ..GuestCommand::default() };
        self.on_host(host, HostAction::Guest(guest))
    }

    fn on_host(&self, host: HostId, action: HostAction) -> Step {
        let has_several = self.layout.topology.hosts().len() > 1;
        Step::Host(HostStep { host: has_several.then(|| self.host_name(host).to_owned()), action })
    }

    fn host_name(&self, host: HostId) -> &'a str {
        self.layout.topology.host_name(host)
    }
}

const fn seconds(count: u64) -> Span {
    Span(Duration::from_secs(count))
}

/// The steps for the host take LUN 0 if they name none.
fn unless_zero(lun: LunId) -> Option<LunId> {
    (lun != LunId(0)).then_some(lun)
}

fn expect(expectation: Expect) -> Step {
    Step::Array(Verb::Expect(expectation))
}

/// Leaves out a `--within` that is the default.
fn expect_io(on: &str, lun: Option<LunId>, within: Span) -> Step {
    let io = |within| Expect::Io { on: on.to_owned(), lun, within };
    expect(io(Some(within).filter(|&it| it != io(None).window())))
}
