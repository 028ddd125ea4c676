//! From a seed to a list of moves, and from any list of moves to a scenario.

use std::path::Path;

use clap::ValueEnum;

use super::moves::{Action, Dice, Kind, Move};
use super::story::Story;
use super::{Shape, checks};
use crate::control::Error;
use crate::scenario::Scenario;
use crate::units::Span;

/// Draws that may fail to fit, in a row, before the kinds are taken to have nothing to offer.
const MAX_DRAWS: usize = 500;

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "The generated scenario")]
pub struct Recipe {
    /// How many moves to make, besides the repairs at the end
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub steps: u16,
    /// Only these kinds of move [default: all]
    #[arg(long, value_name = "KIND,…", value_delimiter = ',', ignore_case = true)]
    pub kinds: Vec<Kind>,
    /// Leave out these kinds of move
    #[arg(
        long,
        value_name = "KIND,…",
        value_delimiter = ',',
        ignore_case = true,
        hide_possible_values = true
    )]
    pub without: Vec<Kind>,
    /// Let faults also hit a host that is scanning a returned path. Linux can then lose the path
    #[arg(long)]
    pub during_scans: bool,
    /// A usable path returns within this time; 0s always leaves one
    #[arg(long, value_name = "D", default_value = "5s")]
    pub max_outage: Span,
    /// The host fails if its I/O pauses for this long
    #[arg(long, value_name = "D", default_value = "30s")]
    pub max_pause: Span,
    /// After healing, the host has this long to get its paths back, and as long to use the best
    #[arg(long, value_name = "D", default_value = "30s")]
    pub recovery: Span,
    /// A guest command to run before the workload; may be repeated
    #[arg(long, value_name = "COMMAND", value_parser = command)]
    pub setup: Vec<String>,
    /// A guest command that does I/O and exits 0, run again and again [default: fio, verifying]
    #[arg(long, value_name = "COMMAND", value_parser = command)]
    pub workload: Option<String>,
    /// A guest command that exits 0 when the host is healthy [default: multipathd has every path]
    #[arg(long, value_name = "COMMAND", value_parser = command)]
    pub health: Option<String>,
}

/// A guest command must stay one line of a scenario.
fn command(text: &str) -> Result<String, String> {
    let text = text.trim();
    if text.is_empty() || text.starts_with(['-', '#']) || text.contains(['\n', '\r']) {
        return Err("give one line of shell that begins with a command".to_owned());
    }
    Ok(text.to_owned())
}

/// An array, and what may be done to it.
#[derive(Debug, Clone)]
pub struct Plan {
    shape: Shape,
    recipe: Recipe,
    kinds: Vec<Kind>,
}

/// A generated scenario.
#[derive(Debug, Clone)]
pub struct Draft {
    pub scenario: Scenario,
    /// The moves that fitted.
    pub(super) moves: Vec<Move>,
}

impl Draft {
    /// How many lines do something to the array, repairs included.
    pub fn array_steps(&self) -> usize {
        self.scenario.lines.iter().filter(|line| line.step.acts()).count()
    }
}

impl Plan {
    pub fn new(shape: Shape, recipe: Recipe) -> Result<Self, Error> {
        let wanted = |kind: &Kind| {
            (recipe.kinds.is_empty() || recipe.kinds.contains(kind))
                && !recipe.without.contains(kind)
        };
        let kinds: Vec<_> = Kind::value_variants().iter().copied().filter(wanted).collect();
        let unloaded = shape.hosts().find(|&host| checks::loaded(&shape, host).next().is_none());
        let mistake = if kinds.is_empty() {
            "--kinds and --without leave no kind of move".to_owned()
        } else if recipe.max_outage >= recipe.max_pause {
            format!(
                "no host can keep its pauses under {} through an outage of {}; raise --max-pause or lower --max-outage",
                recipe.max_pause, recipe.max_outage
            )
        } else if shape.hosts().next().is_none() {
            "no host sees a LUN of this array".to_owned()
        } else if let Some(host) = unloaded.filter(|_| recipe.workload.is_none()) {
            format!(
                "the default workload overwrites data, so it takes only memory LUNs of 8M or more per host, and {} sees none; add one, or give --workload",
                shape.topology.host_name(host)
            )
        } else {
            return Ok(Self { shape, recipe, kinds });
        };
        Err(Error::usage(mistake))
    }

    pub fn generate(&self, seed: u64) -> Result<Draft, Error> {
        let mut dice = Dice::new(seed);
        let mut story = Story::new(&self.shape, &self.recipe);
        let mut moves = Vec::new();
        while moves.len() < self.recipe.steps.into() {
            let fitting = (0..MAX_DRAWS).find_map(|_| {
                let action = if dice.below(story.broken.len() + 4) >= 4 {
                    Action::Mend(dice.pick(&story.broken))
                } else {
                    let kind = dice.pick(&self.kinds);
                    dice.action(kind, &self.shape, self.recipe.max_outage.0)
                };
                let step = Move { action, then: dice.millis(&[0, 200, 1000, 2000, 3000]) };
                story.add(&step).then_some(step)
            });
            if let Some(step) = fitting {
                moves.push(step);
                continue;
            }
            // All that fits may be to let a timed effect run out.
            let last = moves.last_mut().ok_or_else(|| Error::usage("none of the chosen kinds of move works on this array within --max-outage; choose others"))?;
            if !story.outlast(last) {
                break;
            }
        }
        self.write(seed, &moves, &[format!("Chaos seed {seed}.")])
    }

    /// The scenario for `moves`, opening with the comment `about`.
    pub(super) fn write(
        &self,
        seed: u64,
        moves: &[Move],
        about: &[String],
    ) -> Result<Draft, Error> {
        let Self { shape, recipe, .. } = self;
        let mut story = Story::new(shape, recipe);
        let moves: Vec<_> = moves.iter().filter(|step| story.add(step)).cloned().collect();
        story.heal();
        let mut lines: Vec<_> = about.iter().map(|line| format!("# {line}")).collect();
        lines.push(format!(
            "# A usable path always returns within {}. A healthy host fails no I/O, never pauses for {},",
            recipe.max_outage, recipe.max_pause
        ));
        lines.push("# and ends with all of its paths and its I/O on the best of them.".to_owned());
        lines.extend(shape.header.lines().map(str::to_owned));
        lines.extend(checks::opening(shape, recipe));
        lines.push(format!("\n{}", checks::BEGINNING));
        lines.extend(story.lines);
        lines.push("\n# The array is whole again.".to_owned());
        lines.extend(checks::closing(shape, recipe, &story.owners));
        let scenario =
            Scenario::parse(&format!("seed-{seed}"), &(lines.join("\n") + "\n"), Path::new(""))?;
        Ok(Draft { scenario, moves })
    }
}
