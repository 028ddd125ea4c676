//! The options of `chaos` that choose the scenario, and those that limit shrinking.

use clap::ValueEnum;

use super::kind::Kind;
use crate::units::Span;

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "The generated scenario")]
pub struct ScenarioOptions {
    /// How many moves to make, besides the repairs at the end
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub steps: u16,
    /// Only these kinds of move [default: those up to blackout]
    #[arg(long, value_name = "KIND,…", value_delimiter = ',', ignore_case = true)]
    pub kinds: Vec<Kind>,
    /// These kinds of move too
    #[arg(
        long,
        value_name = "KIND,…",
        value_delimiter = ',',
        ignore_case = true,
        hide_possible_values = true
    )]
    pub with: Vec<Kind>,
    /// Every kind of move up to reservation that this array and these options allow
    #[arg(long, conflicts_with = "kinds")]
    pub all_kinds: bool,
    /// Leave out these kinds of move
    #[arg(
        long,
        value_name = "KIND,…",
        value_delimiter = ',',
        ignore_case = true,
        hide_possible_values = true
    )]
    pub without: Vec<Kind>,
    /// Judge by `expect maps`, as any kind beyond the default ones does
    #[arg(long, conflicts_with = "health")]
    pub strict: bool,
    /// Let faults also hit a host that is scanning a returned path. Linux can then lose the path
    #[arg(long)]
    pub during_scans: bool,
    /// A usable path returns within this time; 0s always leaves one. With --clock simulated, more than 5s makes outages that long
    #[arg(long, value_name = "D", default_value = "5s")]
    pub max_outage: Span,
    /// The host fails if its I/O pauses for this long
    #[arg(long, value_name = "D", default_value = "30s")]
    pub max_pause: Span,
    /// After the last repair, the host has this long to get its paths back, and as long to use the optimized ones
    #[arg(long, value_name = "D", default_value = "30s")]
    pub recovery: Span,
    /// A guest command to run before the workload; may be repeated
    #[arg(long, value_name = "COMMAND", value_parser = command)]
    pub setup: Vec<String>,
    /// A guest command that does I/O and exits 0, run again and again [default: `load start`]
    #[arg(long, value_name = "COMMAND", value_parser = command)]
    pub workload: Option<String>,
    /// A guest command that exits 0 when the host is healthy [default: multipathd has every path]
    #[arg(long, value_name = "COMMAND", value_parser = command)]
    pub health: Option<String>,
}

impl ScenarioOptions {
    /// In their fixed order, since a seed picks by position.
    pub fn chosen_kinds(&self) -> Vec<Kind> {
        let base = if self.kinds.is_empty() { Kind::DEFAULT } else { &self.kinds };
        let is_chosen = |kind: &Kind| {
            ((self.all_kinds && kind.is_in_all_kinds())
                || base.contains(kind)
                || self.with.contains(kind))
                && !self.without.contains(kind)
        };
        Kind::value_variants().iter().copied().filter(is_chosen).collect()
    }

    pub fn is_strict(&self) -> bool {
        self.strict || self.chosen_kinds().iter().any(|kind| !Kind::DEFAULT.contains(kind))
    }
}

/// A guest command must stay one line of a scenario.
fn command(text: &str) -> Result<String, String> {
    let text = text.trim();
    if text.is_empty() || text.starts_with(['-', '#']) || text.contains(['\n', '\r']) {
        return Err("give one line of shell that begins with a command".to_owned());
    }
    Ok(text.to_owned())
}

#[derive(Debug, Clone, Copy, clap::Args)]
#[command(next_help_heading = "After a failure")]
pub struct ShrinkOptions {
    /// Start no further attempt to shrink after this long; 0s shrinks nothing
    #[arg(long, value_name = "D", default_value = "10m")]
    pub shrink_time: Span,
    /// Replay this often at most to confirm a failure, and this often to count how often the result fails
    #[arg(long, value_name = "N", default_value_t = 3)]
    pub replays: u8,
    /// Also shrink a failure that looks like an earlier seed's
    #[arg(long)]
    pub shrink_all: bool,
}
