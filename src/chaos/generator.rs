//! From a seed to a list of moves, and from any list of moves to a scenario.

use std::path::Path;

use clap::ValueEnum;

use super::checks::Checks;
use super::layout::Layout;
use super::moves::{Action, Kind, Move, Random};
use super::options::ScenarioOptions;
use super::schedule::Schedule;
use crate::control::{Error, Verb};
use crate::scenario::{Scenario, Step};
use crate::vm::VmOptions;

/// After this many draws in a row that are not allowed, no move is taken to be possible.
const MAX_DRAWS: usize = 500;

/// Makes the scenarios for one array, one guest and one set of options.
#[derive(Debug, Clone)]
pub struct Generator {
    layout: Layout,
    options: ScenarioOptions,
    /// For the `vm` line.
    vm: Option<VmOptions>,
    kinds: Vec<Kind>,
}

/// What decides a generated scenario's steps.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Selection {
    pub moves: Vec<Move>,
    /// The checks after the repairs are left out from this index of the scenario's `lines` on.
    pub checks_end: Option<usize>,
}

#[derive(Debug, Clone)]
pub struct Generated {
    pub scenario: Scenario,
    /// Without the moves that were not allowed.
    pub(super) selection: Selection,
}

impl Generated {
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
        let wanted = |kind: &Kind| {
            (options.kinds.is_empty() || options.kinds.contains(kind))
                && !options.without.contains(kind)
        };
        let kinds: Vec<_> = Kind::value_variants().iter().copied().filter(wanted).collect();
        let checks = Checks { layout: &layout, options: &options };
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
        } else {
            let vm = vm.map(VmOptions::for_scenario).filter(|vm| *vm != VmOptions::default());
            return Ok(Self { layout, options, vm, kinds });
        };
        Err(Error::usage(mistake))
    }

    pub fn generate(&self, seed: u64) -> Result<Generated, Error> {
        let mut random = Random::new(seed);
        let mut schedule = Schedule::new(&self.layout, &self.options);
        let mut moves = Vec::new();
        while moves.len() < self.options.steps.into() {
            let added = (0..MAX_DRAWS).find_map(|_| {
                // The more components have failed, the likelier a repair is.
                let action = if random.below(schedule.failed.len() + 4) >= 4 {
                    Action::Repair(random.pick(&schedule.failed))
                } else {
                    let kind = random.pick(&self.kinds);
                    random.action(kind, &self.layout, self.options.max_outage.0)
                };
                let next = Move { action, wait: random.millis(&[0, 200, 1000, 2000, 3000]) };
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
        self.write(seed, &Selection { moves, checks_end: None }, None)
    }

    /// The scenario for `selection`. Its first comment line ends with `summary`.
    pub(super) fn write(
        &self,
        seed: u64,
        selection: &Selection,
        summary: Option<&str>,
    ) -> Result<Generated, Error> {
        let Self { layout, options, .. } = self;
        let checks = Checks { layout, options };
        let mut schedule = Schedule::new(layout, options);
        let moves = selection.moves.iter().filter(|it| schedule.try_add(it)).cloned().collect();
        schedule.finish();

        // `expect gap` counts from a mark, and the runner sets none on a serving array.
        let mut steps = vec![Step::Array(Verb::Mark { label: Some("chaos".to_owned()) })];
        steps.extend(schedule.steps);
        let kept = selection.checks_end.map_or(usize::MAX, |end| end.saturating_sub(steps.len()));
        steps.extend(checks.after_repairs(&schedule.owners).into_iter().take(kept));
        steps.extend(checks.stop_workloads());

        let text = self.text(seed, summary, &checks.setup(), &steps);
        let scenario = Scenario::parse(&format!("seed-{seed}"), &text, Path::new(""))?;
        Ok(Generated { scenario, selection: Selection { moves, ..*selection } })
    }

    fn text(&self, seed: u64, summary: Option<&str>, setup: &[Step], steps: &[Step]) -> String {
        let ScenarioOptions { max_outage, max_pause, .. } = self.options;
        let mut lines = vec![
            format!(
                "# Chaos seed {seed}{}",
                summary.map_or(".".to_owned(), |it| format!(": {it}"))
            ),
            format!(
                "# A usable path always returns within {max_outage}. A healthy host fails no I/O, never pauses for {max_pause},"
            ),
            "# and ends with all of its paths and its I/O on the optimized ones.".to_owned(),
        ];
        lines.extend(Scenario { vm: self.vm.clone(), ..Scenario::default() }.as_read());
        lines.extend(self.layout.header.lines().map(str::to_owned));
        lines.push("setup".to_owned());
        lines.extend(setup.iter().map(|step| format!("    {step}")));
        lines.push(Step::End.to_string());
        lines.extend(steps.iter().map(Step::to_string));
        lines.join("\n") + "\n"
    }
}
