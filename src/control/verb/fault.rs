//! The grammar of `fault`. The values of a rule's matchers and its actions are the array's types.

use clap::{Args, Command, Subcommand};
use serde::{Deserialize, Serialize};

use super::options::Where;
use super::outline::{Outline, Outlined};
use crate::array::fault_spec::{Chance, FaultAction, LbaRange, OpFilter, PageCode};
use crate::units::Span;

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Fault {
    /// Add a rule, and print its id. The oldest rule that matches a command applies
    #[command(mut_subcommands = add_action_examples)]
    Add(FaultRule),
    /// Show the rules and how often each has hit
    #[command(after_help = "
        # Has a rule hit yet?
        vhost-alua fault list
    ")]
    List {
        /// Print JSON
        #[arg(long)]
        #[serde(skip)]
        json: bool,
    },
    /// Remove one rule or all, and let the commands that they hold run
    #[command(after_help = "
        # Remove every rule
        vhost-alua fault clear
        # Remove one, by the id that `fault add` printed
        vhost-alua fault clear 1
    ")]
    Clear {
        /// The id that `fault add` printed [default: every rule]
        id: Option<u32>,
    },
}

impl Outlined for Fault {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        match self {
            Self::Add(rule) => line.word("add").add(rule),
            Self::List { json } => line.word("list").flag("--json", *json),
            Self::Clear { id: Some(id) } => line.word("clear").word(id),
            Self::Clear { id: None } => line.word("clear"),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Args, Serialize, Deserialize)]
pub struct FaultRule {
    #[command(flatten)]
    #[serde(flatten)]
    pub at: Where,
    /// The LUN of --lun need not exist, as before its `lun add`
    #[arg(long, global = true)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub absent: bool,
    /// Only these commands: read, write, io, tur, flush, rtpg, stpg, prin, prout, a name such as read-capacity, or an operation code such as 0x35. Or task management, which no other rule hits: abort, lun-reset, tmf
    #[arg(long, global = true)]
    pub op: Option<OpFilter>,
    /// Only commands that touch these blocks; both ends are included
    #[arg(long, value_name = "A..B", global = true)]
    pub lba: Option<LbaRange>,
    /// Only commands whose count of blocks is in this range; both ends are included
    #[arg(long = "blocks", value_name = "A..B", global = true)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transfer_length: Option<LbaRange>,
    /// Only commands that ask for this VPD, mode or log page; `none` is a standard INQUIRY
    #[arg(long, value_name = "0xNN", global = true)]
    pub page: Option<PageCode>,
    /// Let this many matching commands pass first
    #[arg(long, value_name = "N", global = true)]
    pub after: Option<u64>,
    /// Stop after this many hits
    #[arg(long, value_name = "N", global = true)]
    pub count: Option<std::num::NonZeroU64>,
    /// Stop after this long, and let held commands run
    #[arg(long = "for", value_name = "D", global = true)]
    #[serde(rename = "for")]
    pub duration: Option<Span>,
    /// Hit one command and then only its retries, until half a second passes without one
    #[arg(long, global = true)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub retries: bool,
    /// Hit only this share of the matching commands, such as 0.05 or 5%
    #[arg(long, value_name = "P", global = true)]
    pub chance: Option<Chance>,
    /// Seeds --chance [default: the array's seed and the rule's id]
    #[arg(long, value_name = "N", global = true)]
    pub seed: Option<u64>,
    #[command(subcommand)]
    #[serde(flatten)]
    pub effect: FaultAction,
}

impl Outlined for FaultRule {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        let Self {
            at,
            absent,
            op,
            lba,
            transfer_length,
            page,
            after,
            count,
            duration,
            retries,
            chance,
            seed,
            effect,
        } = self;
        let is_retried = effect.fails_command() && !op.is_some_and(OpFilter::is_task_management);
        line.add(&Where { lun: at.lun.filter(|_| !absent), ..at.clone() })
            .option("--lun", &at.lun.filter(|_| *absent))
            .flag("--absent", *absent)
            .refuse_if(*absent && at.lun.is_none(), "--absent needs --lun")
            .option("--op", op)
            .option("--lba", lba)
            .option("--blocks", transfer_length)
            .option("--page", page)
            .option("--after", after)
            .option("--count", count)
            .option("--for", duration)
            .flag("--retries", *retries)
            .refuse_if(*retries && duration.is_some(), "give either --retries or --for, not both")
            .refuse_if(*retries && !is_retried, "--retries needs an action that fails a command")
            .option("--chance", chance)
            .option("--seed", seed)
            .word(effect)
            .check(effect.check(*op, (*lba, *transfer_length), *page))
    }
}

/// The examples of each [`FaultAction`], by its word.
#[rustfmt::skip]
const ACTION_EXAMPLES: &[(&str, &str)] = &[
    ("sense", "
        # Eight bad blocks
        vhost-alua fault add --op read --lba 2048..2055 sense 03/11/00
        # Writes of more than 512 blocks are refused
        vhost-alua fault add --op write --blocks 513..65536 sense 05/24/00
    "),
    ("status", "
        # One command in twenty is turned away on controller a
        vhost-alua fault add --on a --chance 5% status busy
    "),
    ("transport", "
        # A path that passes the checker, and fails all I/O for a minute
        vhost-alua fault add --on h1-a1 --op io --for 1m transport
        # The next RTPG there fails, however often the host tries it
        vhost-alua fault add --on h1-a1 --op rtpg --retries transport
    "),
    ("delay", "
        # A slow port
        vhost-alua fault add --on b1 delay 200ms
        # Aborts take three seconds
        vhost-alua fault add --op abort delay 3s
    "),
    ("hold", "
        # The next write hangs, until `fault clear`
        vhost-alua fault add --op write --count 1 hold
    "),
    ("reject", "
        # Aborts fail, so the host's error handler goes on to reset the LUN
        vhost-alua fault add --op abort reject
        # Resets fail too, so it takes the disk offline
        vhost-alua fault add --on a --op tmf reject
    "),
    ("lost-reply", "
        # A registration is made, and the host does not learn that
        vhost-alua fault add --op prout --count 1 lost-reply
    "),
    ("late-write", "
        # A write lands five seconds after the host has given up on it
        vhost-alua fault add --op write --count 1 late-write 5s
    "),
    ("torn-write", "
        # Only one block of the tenth write lands
        vhost-alua fault add --op write --after 9 --count 1 torn-write 1
    "),
    ("patch", "
        # One port reports another WWID
        vhost-alua fault add --on a1 --op inquiry --page 0x83 patch 20 deadbeef
    "),
    ("reply", "
        # A VPD page that the array lacks
        vhost-alua fault add --op inquiry --page 0xd0 reply 00d00002abcd
        # A vendor's command succeeds
        vhost-alua fault add --op 0xe1 reply
    "),
    ("truncate", "
        # A reply that ends within the first port group
        vhost-alua fault add --op rtpg truncate 8
    "),
    ("bad-tag", "
        # The host must notice a wrong guard in what it reads
        vhost-alua fault add --op read --count 1 bad-tag guard
        # The next write of block 2048 leaves it with a wrong reference tag
        vhost-alua fault add --lba 2048 --count 1 bad-tag reference --stored
    "),
];

fn add_action_examples(action: Command) -> Command {
    match ACTION_EXAMPLES.iter().find(|(word, _)| *word == action.get_name()) {
        Some((_, examples)) => action.after_help(*examples),
        None => action,
    }
}
