//! From a seed to a list of moves, and from any list of moves to a scenario.

use std::path::Path;
use std::time::Duration;

use super::checks::{Checks, SETTLE};
use super::kind::Kind;
use super::layout::Layout;
use super::moves::{Action, Move, Random};
use super::options::ScenarioOptions;
use super::schedule::Schedule;
use crate::clock::ClockKind;
use crate::config::{Topology, TransportKind};
use crate::control::{AccessState, Error, Expect, Verb};
use crate::qemu::vm::VmOptions;
use crate::scenario::{Scenario, Step};

/// After this many draws in a row that are not allowed, no move is taken to be possible.
const MAX_DRAWS: usize = 500;
/// The longest that a move's effect is drawn to last.
const LONGEST_DRAWN: Duration = Duration::from_secs(5);

/// Makes the scenarios for one array, one guest and one set of options.
#[derive(Debug, Clone)]
pub struct Generator {
    layout: Layout,
    options: ScenarioOptions,
    /// For the `vm` line.
    vm: Option<VmOptions>,
    clock: Option<ClockKind>,
    kinds: Vec<Kind>,
}

/// What decides a generated scenario's steps.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Selection {
    pub moves: Vec<Move>,
    /// The checks after the repairs are left out from this index of the scenario's `lines` on.
    pub checks_end: Option<usize>,
    /// These steps are left out too. They count from the first of `setup`, with none left out.
    pub dropped: Vec<usize>,
}

impl Selection {
    pub fn kinds(&self) -> Vec<Kind> {
        self.moves.iter().filter_map(|it| it.kind).collect()
    }
}

#[derive(Debug, Clone)]
pub struct Generated {
    pub scenario: Scenario,
    /// Without the moves that were not allowed.
    pub(super) selection: Selection,
}

impl Generated {
    /// The steps that only wait or check, counted as in [`Selection::dropped`].
    pub(super) fn waits(&self) -> Vec<usize> {
        let is_wait = |step: &Step| match step {
            // Without these a host may write while it has no key, and so rightly fail.
            Step::Array(Verb::Expect(Expect::Keys { .. } | Expect::Reservation { .. })) => false,
            Step::Array(Verb::Mark { .. }) => true,
            other => other.only_observes() || other.guest_command() == Some(SETTLE),
        };
        let lines = self.scenario.all_lines().enumerate();
        lines.filter(|(_, line)| is_wait(&line.step)).map(|(index, _)| index).collect()
    }

    /// How many lines do something to the array, repairs included.
    pub fn array_steps(&self) -> usize {
        self.scenario.lines.iter().filter(|line| line.step.acts()).count()
    }
}

impl Generator {
    /// `vm` has the built-in guest's options, if that is the guest.
    pub fn new(
        layout: Layout,
        options: ScenarioOptions,
        vm: Option<VmOptions>,
    ) -> Result<Self, Error> {
        let mut kinds = options.chosen_kinds();
        let checks = Checks::new(&layout, &options, &[]);
        if options.all_kinds {
            kinds.retain(|&kind| options.with.contains(&kind) || obstacle(kind, &checks).is_none());
        }
        let impossible = kinds.iter().find_map(|&kind| Some((kind, obstacle(kind, &checks)?)));
        let unloaded = layout.hosts().find(|&host| checks.loaded(host).next().is_none());
        let mistake = if kinds.is_empty() {
            "--kinds and --without leave no kind of move".to_owned()
        } else if options.max_outage >= options.max_pause {
            format!(
                "no host can keep its pauses under {} through an outage of {}; raise --max-pause or lower --max-outage",
                options.max_pause, options.max_outage
            )
        } else if layout.hosts().next().is_none() {
            "no host sees a LUN of this array".to_owned()
        } else if let Some(host) = unloaded.filter(|_| options.workload.is_none()) {
            format!(
                "the default workload overwrites data, so it takes only memory LUNs of 8M or more per host, and {} sees none; add one, or give --workload",
                layout.topology.host_name(host)
            )
        } else if let Some((kind, why)) = impossible {
            format!("moves of the kind {kind} need {why}")
        } else {
            let vm = vm.map(VmOptions::for_scenario).filter(|vm| *vm != VmOptions::default());
            return Ok(Self { layout, options, vm, clock: None, kinds });
        };
        Err(Error::usage(mistake))
    }

    /// Has the scenarios name the clock, if it is not the default.
    pub fn on_clock(mut self, clock: ClockKind) -> Self {
        if clock != ClockKind::default() {
            self.vm.get_or_insert_default();
            self.clock = Some(clock);
        }
        self
    }

    pub fn topology(&self) -> &Topology {
        &self.layout.topology
    }

    pub fn generate(&self, seed: u64) -> Result<Generated, Error> {
        let mut random = Random::new(seed);
        let mut schedule = Schedule::new(Checks::new(&self.layout, &self.options, &self.kinds));
        let mut moves = Vec::new();
        while moves.len() < self.options.steps.into() {
            let added = (0..MAX_DRAWS).find_map(|_| {
                // The more components have failed, the likelier a repair is.
                let (kind, action) = if random.below(schedule.failed.len() + 4) >= 4 {
                    (None, Action::Repair(random.pick(&schedule.failed)))
                } else {
                    let kind = random.pick(&self.kinds);
                    (Some(kind), random.action(kind, &self.layout, self.options.max_outage.0))
                };
                let wait = random.millis(&[0, 200, 1000, 2000, 3000]);
                let next = self.stretched(Move { kind, action, wait });
                schedule.try_add(&next).then_some(next)
            });
            if let Some(next) = added {
                moves.push(next);
                continue;
            }
            // A move may become possible once the timed effects have ended.
            let last = moves.last_mut().ok_or_else(|| Error::usage("none of the chosen kinds of move works on this array within --max-outage; choose others"))?;
            if !schedule.extend_wait(last) {
                break;
            }
        }
        self.write(seed, &Selection { moves, ..Selection::default() }, None)
    }

    /// On a simulated clock, waits and blackouts grow with `--max-outage`. Other timed faults do not,
    /// since no host need outlast minutes of a held command or of a transition.
    fn stretched(&self, mut next: Move) -> Move {
        let longest = self.options.max_outage.0;
        if self.clock == Some(ClockKind::Simulated) && longest > LONGEST_DRAWN {
            let stretch = |drawn: Duration| {
                Duration::from_millis(
                    (drawn.as_millis() * longest.as_millis() / LONGEST_DRAWN.as_millis()) as u64,
                )
            };
            next.wait = stretch(next.wait);
            if let (Some(Kind::Blackout), Action::Rule { lasts, .. }) =
                (next.kind, &mut next.action)
            {
                *lasts = stretch(*lasts);
            }
        }
        next
    }

    /// The scenario for `selection`. Its first comment line ends with `summary`.
    pub(super) fn write(
        &self,
        seed: u64,
        selection: &Selection,
        summary: Option<&str>,
    ) -> Result<Generated, Error> {
        // The hosts are set up for these moves alone, so that a shrunk scenario has no needless line.
        let kinds = selection.kinds();
        let mut schedule = Schedule::new(Checks::new(&self.layout, &self.options, &kinds));
        let mut setup = schedule.checks.setup();
        let moves = selection.moves.iter().filter(|it| schedule.try_add(it)).cloned().collect();
        schedule.finish();

        let Schedule { checks, owners, cluster, .. } = schedule;
        let mut steps = vec![checks.mark()];
        steps.extend(schedule.steps);
        let kept = selection.checks_end.map_or(usize::MAX, |end| end.saturating_sub(steps.len()));
        steps.extend(checks.after_repairs(&owners, cluster.as_ref()).into_iter().take(kept));
        steps.extend(self.layout.hosts().filter_map(|host| checks.stop_workload(host)));
        let mut is_kept = (0..).map(|index| !selection.dropped.contains(&index));
        setup.retain(|_| is_kept.next() == Some(true));
        steps.retain(|_| is_kept.next() == Some(true));

        let text = self.text(seed, summary, &setup, &steps);
        let scenario = Scenario::parse(&format!("seed-{seed}"), &text, Path::new(""))?;
        Ok(Generated { scenario, selection: Selection { moves, ..selection.clone() } })
    }

    fn text(&self, seed: u64, summary: Option<&str>, setup: &[Step], steps: &[Step]) -> String {
        let ScenarioOptions { max_outage, max_pause, .. } = self.options;
        let mut lines = vec![format!(
            "# Chaos seed {seed}{}",
            summary.map_or(".".to_owned(), |it| format!(": {it}"))
        )];
        // A shrunk scenario has lost the checks that this describes.
        if summary.is_none() {
            lines.push(format!(
                "# A usable path always returns within {max_outage}. A healthy host fails no I/O, never pauses for {max_pause},"
            ));
            lines.push(
                "# and ends with all of its paths and its I/O on the optimized ones.".to_owned(),
            );
        }
        let transport = self.layout.is_iscsi.then_some(TransportKind::Iscsi);
        let vm = self.vm.clone().or(transport.map(|_| VmOptions::default()));
        lines
            .extend(Scenario { vm, clock: self.clock, transport, ..Scenario::default() }.as_read());
        lines.extend(self.layout.header.lines().map(str::to_owned));
        lines.push("setup".to_owned());
        lines.extend(setup.iter().map(|step| format!("    {step}")));
        lines.push(Step::End.to_string());
        lines.extend(steps.iter().map(Step::to_string));
        lines.join("\n") + "\n"
    }
}

/// What moves of this kind need, and this array or these options lack.
fn obstacle(kind: Kind, checks: &Checks) -> Option<&'static str> {
    let Checks { layout, options, .. } = checks;
    if kind.needs_private_array() && layout.is_serving {
        Some("an array and guests of their own; give --vm or a QEMU command")
    } else if kind.changes_luns() && layout.is_iscsi {
        Some("--transport virtio, on which Linux removes and resizes its disks when it is told to")
    } else if kind.needs_default_workload() && options.workload.is_some() {
        Some("the default workload, which can be stopped and started again")
    } else if kind.scans() && layout.passive == AccessState::Unavailable {
        Some("a passive state other than unavailable, in which Linux finds no disk")
    } else if kind == Kind::Reservation && checks.shared_lun().is_none() {
        Some("a memory LUN that every host sees")
    } else {
        None
    }
}
