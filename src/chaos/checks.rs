//! The steps of a generated scenario that give the hosts a workload and judge them.

use std::time::Duration;

use super::cluster::{Cluster, Role, ServiceAction, key};
use super::host_steps::{alua_dev, map_path, unless_zero};
use super::kind::Kind;
use super::layout::{Layout, Lun};
use super::options::ScenarioOptions;
use crate::config::{ControllerId, HostId, LunId, NexusId};
use crate::control::{AccessState, Change, Expect, Verb, Where};
use crate::scenario::{
    Claim, CommandTimeout, Disks, GuestCommand, HostAction, HostExpect, Load, LoadTarget,
    MultipathConf, Step,
};
use crate::scsi::alua::AluaMode;
use crate::text::shell_word;
use crate::units::Span;

/// A `--workload` ends when this file appears.
const STOP_FILE: &str = "/tmp/chaos-stop";
/// Each unit attention makes udev read from its path, and an emulated CPU is slow to do so. Those
/// reads must not count as slow recovery, or as the workload's I/O on the wrong path.
pub const SETTLE: &str = "udevadm settle --timeout=240";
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

/// In seconds, for a scenario with silent paths.
pub const COMMAND_TIMEOUT: u16 = 2;

#[derive(Clone)]
pub struct Checks<'a> {
    pub layout: &'a Layout,
    pub options: &'a ScenarioOptions,
    /// The kinds of move that the hosts are set up for.
    pub kinds: &'a [Kind],
    /// By host, at this point of the scenario.
    pub roles: Vec<Role>,
}

impl<'a> Checks<'a> {
    pub fn new(layout: &'a Layout, options: &'a ScenarioOptions, kinds: &'a [Kind]) -> Self {
        Self { layout, options, kinds, roles: vec![Role::Writes; layout.topology.hosts().len()] }
    }

    fn writers(&self) -> impl Iterator<Item = HostId> {
        self.layout.hosts().filter(|host| self.roles[host.0] == Role::Writes)
    }

    /// The LUN that the hosts reserve: the first that all of them write to.
    pub fn shared_lun(&self) -> Option<LunId> {
        let hosts = self.layout.topology.hosts();
        let is_shared =
            |&id: &LunId| hosts.clone().all(|host| self.loaded(host).any(|it| it.id == id));
        self.layout.luns.iter().map(|lun| lun.id).find(is_shared)
    }

    /// The LUNs that the default workload of `host` writes to.
    pub fn loaded(&self, host: HostId) -> impl Iterator<Item = &'a Lun> {
        let needed = EXTENT * self.layout.topology.hosts().len() as u64;
        self.layout.luns_of(host).filter(move |lun| lun.scratch_size >= needed).take(MAX_LOADED)
    }

    /// Starts each host's workload, once it has all of its paths.
    pub fn setup(&self) -> Vec<Step> {
        let mut steps = Vec::new();
        for host in self.layout.hosts() {
            steps.extend(self.settings(host));
            steps.extend(self.health(host, &self.layout.homes(), None));
            steps.extend(self.own_setup(host));
            if self.kinds.contains(&Kind::Reservation) {
                steps.push(self.mpathpersist(host, ServiceAction::Register));
                steps
                    .extend((host.0 == 0).then(|| self.mpathpersist(host, ServiceAction::Reserve)));
            }
            steps.extend(self.start_workload(host));
        }
        let io = |host| expect_io(self.host_name(host), None, START_LIMIT);
        steps.extend(self.layout.hosts().map(io));
        steps
    }

    /// What multipath.conf(5) has a host set before such moves. Without it, the host would fail as documented.
    fn settings(&self, host: HostId) -> Vec<Step> {
        let settings = [
            (Kind::Renumber, "recheck_wwid", "yes".to_owned()),
            (Kind::Restart, "queue_without_daemon", "yes".to_owned()),
            (Kind::Reservation, "reservation_key", key(host).to_string()),
        ];
        let needed = settings.into_iter().filter(|(kind, ..)| self.kinds.contains(kind));
        let words: Vec<_> = needed.flat_map(|(_, key, value)| [key.to_owned(), value]).collect();
        let conf =
            (!words.is_empty()).then_some(HostAction::MultipathConf(MultipathConf { words }));
        let timeouts = HostAction::Timeouts { timeout: CommandTimeout::Seconds(COMMAND_TIMEOUT) };
        let actions =
            conf.into_iter().chain(self.kinds.contains(&Kind::Silent).then_some(timeouts));
        actions.map(|action| self.layout.on_host(host, action)).collect()
    }

    pub fn own_setup(&self, host: HostId) -> Vec<Step> {
        self.options.setup.iter().map(|it| self.layout.guest(host, it, None)).collect()
    }

    pub fn start_workload(&self, host: HostId) -> Vec<Step> {
        let Some(round) = &self.options.workload else {
            let start = |lun: LunId, fenced| {
                let target = LoadTarget { lun: unless_zero(lun), file: None };
                self.layout.on_host(
                    host,
                    HostAction::Load(Load::Start { target, overwrite: false, fenced }),
                )
            };
            return match self.roles[host.0] {
                Role::Writes => self.loaded(host).map(|lun| start(lun.id, false)).collect(),
                Role::Fenced => self.shared_lun().map(|lun| start(lun, true)).into_iter().collect(),
                Role::Idle => Vec::new(),
            };
        };
        let command =
            format!("until [ -e {STOP_FILE} ]; do sh -c {} || exit; done", shell_word(round));
        let repeated = GuestCommand { command, background: true, ..GuestCommand::default() };
        vec![
            self.layout.guest(host, &format!("rm -f {STOP_FILE}"), None),
            self.layout.on_host(host, HostAction::Guest(repeated)),
        ]
    }

    pub fn stop_workload(&self, host: HostId) -> Option<Step> {
        (self.roles[host.0] != Role::Idle).then(|| match self.options.workload {
            Some(_) => self.layout.guest(host, &format!("touch {STOP_FILE}"), None),
            None => self.layout.on_host(host, HostAction::Load(Load::Stop(LoadTarget::default()))),
        })
    }

    /// A `--workload` needs no such step, because its failure ends the scenario at once.
    pub fn no_io_errors(&self) -> Vec<Step> {
        let check =
            |host| self.layout.on_host(host, HostAction::Load(Load::Check(LoadTarget::default())));
        let hosts = self.layout.hosts().filter(|host| self.roles[host.0] != Role::Idle);
        hosts.filter(|_| self.options.workload.is_none()).map(check).collect()
    }

    pub fn io_flows(&self) -> Vec<Step> {
        let io = |host| expect_io(self.host_name(host), None, self.options.max_pause);
        self.writers().map(io).collect()
    }

    /// `expect gap` counts from here, and the runner sets no mark on a serving array.
    pub fn mark(&self) -> Step {
        Step::Array(Verb::Mark { label: Some("chaos".to_owned()) })
    }

    /// For those of `hosts` that write.
    pub fn no_long_pause(&self, hosts: impl IntoIterator<Item = HostId>) -> Vec<Step> {
        let gap = |host| {
            let at = Where { on: Some(self.host_name(host).to_owned()), lun: None };
            expect(Expect::Gap { under: self.options.max_pause, at })
        };
        hosts.into_iter().filter(|host| self.roles[host.0] == Role::Writes).map(gap).collect()
    }

    pub fn set_disks_online(&self) -> Vec<Step> {
        let hosts = self.layout.hosts().filter(|_| self.kinds.contains(&Kind::Silent));
        hosts.map(|host| self.layout.on_host(host, HostAction::Disks(Disks::Online))).collect()
    }

    /// Waits for the disks of a nexus. A scan goes up through the LUNs, so the highest come last.
    pub fn has_disks(&self, nexus: NexusId, spares: impl Iterator<Item = LunId>) -> Vec<Step> {
        let host = self.layout.topology.host_of(nexus);
        let mut luns: Vec<_> = self.layout.luns_of(host).map(|lun| lun.id).collect();
        luns.extend(spares.filter(|_| self.layout.hosts().any(|it| it == host)));
        luns.sort_unstable();
        let highest = &luns[luns.len().saturating_sub(MAX_AWAITED)..];
        highest.iter().map(|&lun| self.has_disk(nexus, lun)).collect()
    }

    pub fn has_disk(&self, nexus: NexusId, lun: LunId) -> Step {
        let topology = &self.layout.topology;
        let (host, port) = (topology.host_of(nexus), topology.port_name(topology.port_of(nexus)));
        let within = Some(self.options.recovery);
        // A disk that goes offline before it is in its map never joins it, as in `stranded-paths`.
        if self.kinds.contains(&Kind::Offline) {
            return self.layout.expect_paths(host, lun, vec![Claim::Up(port.to_owned())], within);
        }
        self.layout.guest(host, &alua_dev(&shell_word(port), lun), within)
    }

    /// Tries until the host is told that it has worked.
    pub fn mpathpersist(&self, host: HostId, action: ServiceAction) -> Step {
        let map = map_path(self.shared_lun().unwrap_or(LunId(0)));
        let command = format!("mpathpersist --out {} {map}", action.options(host));
        self.layout.guest(host, &command, Some(self.options.recovery))
    }

    pub fn has_keys(&self, cluster: &Cluster) -> Step {
        let within = Some(self.options.recovery);
        expect(Expect::Keys { keys: cluster.keys(), lun: self.shared_lun(), within })
    }

    pub fn has_holder(&self, cluster: &Cluster) -> Step {
        expect(Expect::Reservation { key: cluster.holder(), lun: self.shared_lun(), within: None })
    }

    /// Judges the hosts after the last repair, and again after a failback if ownership has moved.
    /// `owners` has one entry for each LUN.
    pub fn after_repairs(&self, owners: &[ControllerId], cluster: Option<&Cluster>) -> Vec<Step> {
        let (mut steps, within) = (Vec::new(), Some(self.options.recovery));
        for host in self.layout.hosts() {
            steps.push(self.settle(host));
            if self.judges_maps() {
                steps.push(
                    self.layout.on_host(host, HostAction::Expect(HostExpect::Maps { within })),
                );
            } else {
                steps.extend(self.health(host, owners, within));
            }
            steps.push(self.settle(host));
        }
        steps.extend(cluster.into_iter().flat_map(|it| [self.has_keys(it), self.has_holder(it)]));
        steps.extend(self.placement(owners));
        let homes = self.layout.homes();
        if owners != homes {
            steps.push(Step::Array(Verb::Failback(Change::default())));
            steps.push(Step::Sleep { duration: seconds(2) });
            steps.extend(self.layout.hosts().map(|host| self.settle(host)));
            steps.extend(self.placement(&homes));
        }
        steps.extend(self.no_long_pause(self.layout.hosts()));
        steps
    }

    /// A guest with a `--health` of its own may have no multipathd.
    fn judges_maps(&self) -> bool {
        self.options.is_strict() && self.options.health.is_none()
    }

    /// Waits until `host` has all of its paths: in `setup`, or else `within` this time.
    fn health(&self, host: HostId, owners: &[ControllerId], within: Option<Span>) -> Vec<Step> {
        if let Some(command) = &self.options.health {
            return vec![self.layout.guest(host, command, within.or(Some(START_LIMIT)))];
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
            self.layout.expect_paths(host, lun.id, claims, within)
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
            Some(_) => self.layout.guest(
                host,
                &format!("! command -v udevadm >/dev/null || {SETTLE}"),
                None,
            ),
            None => self.layout.guest(host, SETTLE, None),
        }
    }

    /// Checks that I/O is on the optimized paths alone, where a scenario can know which those are.
    fn placement(&self, owners: &[ControllerId]) -> Vec<Step> {
        let Self { layout, options, .. } = *self;
        if layout.owner_is_unpredictable
            || layout.alua == AluaMode::None
            || layout.passive == AccessState::Optimized
        {
            return Vec::new();
        }
        let is_loaded =
            |lun: &Lun| self.writers().any(|host| self.loaded(host).any(|it| it.id == lun.id));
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
        // on the old paths remain. Several are asked, or else each needs the whole of `--recovery`.
        let is_alone = self.writers().count() == 1;
        let has_moved = each_has_io && (is_alone || self.judges_maps());
        for &(lun, owner) in luns.iter().filter(|_| has_moved && !is_alone) {
            let id = lun.unwrap_or(layout.luns[0].id);
            let claims = vec![Claim::Using(name(owner).to_owned())];
            let within = Some(options.recovery);
            let hosts = self.writers().filter(|&host| self.loaded(host).any(|it| it.id == id));
            steps.extend(hosts.map(|host| layout.expect_paths(host, id, claims.clone(), within)));
        }
        steps.push(Step::Sleep { duration: if has_moved { seconds(1) } else { options.recovery } });
        for (lun, owner) in luns {
            let others = layout.topology.controllers().filter(|&other| other != owner);
            steps.extend(others.map(|other| {
                expect(Expect::Quiet { on: name(other).to_owned(), lun, duration: seconds(1) })
            }));
        }
        steps
    }

    fn host_name(&self, host: HostId) -> &'a str {
        self.layout.topology.host_name(host)
    }
}

const fn seconds(count: u64) -> Span {
    Span(Duration::from_secs(count))
}

fn expect(expectation: Expect) -> Step {
    Step::Array(Verb::Expect(expectation))
}

/// Leaves out a `--within` that is the default.
fn expect_io(on: &str, lun: Option<LunId>, within: Span) -> Step {
    let io = |within| Expect::Io { on: on.to_owned(), lun, within };
    expect(io(Some(within).filter(|&it| it != io(None).window())))
}
