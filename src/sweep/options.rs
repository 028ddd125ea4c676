//! The options that choose a sweep's cases.

use std::num::NonZeroU64;

use crate::array::fault_spec::OpFilter;
use crate::units::{Shard, Span};

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Cases")]
pub struct SweepOptions {
    /// Only commands after the `mark` with this label [default: after `setup`]
    #[arg(long, value_name = "LABEL")]
    pub from: Option<String>,
    /// Only commands on this controller, port, host or nexus; may be repeated
    #[arg(long, value_name = "NAME")]
    pub on: Vec<String>,
    /// Only these commands, as in `fault add`; may be repeated [default: all but plain reads and writes]
    #[arg(long)]
    pub op: Vec<OpFilter>,
    /// Only the first N of each command on each path
    #[arg(long, value_name = "N")]
    pub first: Option<NonZeroU64>,
    /// What to do to each, in the words of `fault add`; may be repeated [default: six that a healthy host survives]
    #[arg(long, value_name = "ACTION", allow_hyphen_values = true)]
    pub fault: Vec<String>,
    /// Instead, hold the command, take this step, and let it go; may be repeated
    #[arg(long = "do", value_name = "STEP", conflicts_with = "fault")]
    pub steps: Vec<String>,
    /// Only the Ith of N shares of the cases, from 1
    #[arg(long, value_name = "I/N")]
    pub shard: Option<Shard>,
    /// How long the host may take to agree with the array after the last step
    #[arg(long, value_name = "D", default_value = "30s")]
    pub recovery: Span,
}
