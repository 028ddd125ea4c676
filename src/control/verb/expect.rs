//! The grammar of `expect`, and each expectation in words.

use std::fmt;
use std::num::NonZeroU64;
use std::str::FromStr;
use std::time::Duration;

use clap::Subcommand;
use serde::{Deserialize, Serialize};

use super::options::Where;
use super::outline::{Name, Outline, Outlined};
use crate::array::events::EventKind;
use crate::config::LunId;
use crate::text::keywords;
use crate::units::Span;

const DEFAULT_WINDOW: Span = Span(Duration::from_secs(30));

#[derive(Debug, Clone, PartialEq, Subcommand, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Expect {
    /// A read or write succeeds there from now on
    #[command(after_help = "
        # Wait for the host to use controller b
        vhost-alua expect io --on b --within 15s
    ")]
    Io {
        /// A controller, port, host or nexus
        #[arg(long, value_name = "NAME")]
        on: String,
        /// Only this LUN
        #[arg(long, value_name = "N")]
        lun: Option<LunId>,
        /// How long to wait [default: 30s]
        #[arg(long, value_name = "D")]
        within: Option<Span>,
    },
    /// No read or write succeeds there for a time
    #[command(after_help = "
        # The host must have left controller a
        vhost-alua expect quiet --on a --for 2s
    ")]
    Quiet {
        /// A controller, port, host or nexus
        #[arg(long, value_name = "NAME")]
        on: String,
        /// Only this LUN
        #[arg(long, value_name = "N")]
        lun: Option<LunId>,
        /// For this long
        #[arg(long = "for", value_name = "D")]
        #[serde(rename = "for")]
        duration: Span,
    },
    /// A nexus is, or becomes, up or lost
    #[command(after_help = "
        # Wait for a guest to boot
        vhost-alua expect nexus h1-a1 up --within 2m
    ")]
    Nexus {
        /// A nexus's name, such as h1-a1
        nexus: String,
        #[arg(ignore_case = true)]
        state: NexusState,
        /// How long to wait [default: 30s]
        #[arg(long, value_name = "D")]
        within: Option<Span>,
    },
    /// Every pause in successful I/O since the last mark is short, even one that has not ended
    #[command(after_help = "
        # No pause since the last `mark` has reached five seconds
        vhost-alua expect gap --under 5s
    ")]
    Gap {
        /// The limit
        #[arg(long, value_name = "D")]
        under: Span,
        #[command(flatten)]
        #[serde(flatten)]
        at: Where,
    },
    /// A fault rule has hit commands, even if it has since run out or been cleared
    #[command(after_help = "
        # The host has met the bad blocks of a rule, and has retried twice
        vhost-alua expect hits 1 --at-least 3
    ")]
    Hits {
        /// The id that `fault add` printed
        id: u32,
        /// This many hits or more [default: 1]
        #[arg(long, value_name = "N")]
        at_least: Option<NonZeroU64>,
        /// How long to wait [default: 30s]
        #[arg(long, value_name = "D")]
        within: Option<Span>,
    },
    /// An event of this kind has been logged since the last mark
    #[command(after_help = "
        # The host has sent an abort or a reset to controller a
        vhost-alua expect event task-management --on a --within 1m
    ")]
    Event {
        /// One of: start, state, port, link, controller, nexus, attention, task-management, fault, reset, lun, reservation, setting, mark, error, command, data
        #[arg(value_parser = parse_event_kind)]
        kind: EventKind,
        /// Only an event that concerns this controller, port, host or nexus
        #[arg(long, value_name = "NAME")]
        on: Option<String>,
        /// How long to wait [default: 30s]
        #[arg(long, value_name = "D")]
        within: Option<Span>,
    },
    /// Exactly these reservation keys are registered, each through one nexus or more
    #[command(after_help = "
        # Both nodes of a cluster have registered
        vhost-alua expect keys --lun 0 0xa1 0xb2
        # They have cleaned up on every LUN
        vhost-alua expect keys none
    ")]
    Keys {
        /// In hex, such as 0xa1; or `none`
        #[arg(value_name = "KEY", required = true)]
        keys: Vec<Key>,
        /// Only this LUN [default: every LUN]
        #[arg(long, value_name = "N")]
        lun: Option<LunId>,
        /// How long to wait [default: it must hold now]
        #[arg(long, value_name = "D")]
        within: Option<Span>,
    },
    /// This key holds the persistent reservation, or nothing is reserved
    #[command(after_help = "
        # The survivor takes the disk over
        vhost-alua expect reservation --lun 0 0xb2 --within 10s
    ")]
    Reservation {
        /// In hex, such as 0xa1; or `none`
        key: Key,
        /// Only this LUN [default: every LUN]
        #[arg(long, value_name = "N")]
        lun: Option<LunId>,
        /// How long to wait [default: it must hold now]
        #[arg(long, value_name = "D")]
        within: Option<Span>,
    },
}

impl Outlined for Expect {
    fn outline<'a>(&self, line: &'a mut Outline) -> &'a mut Outline {
        line.waits(Some(self.window()));
        match self {
            Self::Io { on, lun, within } => line
                .word("io")
                .name_option("--on", Name::Place, Some(on))
                .lun_option(*lun)
                .option("--within", within),
            Self::Quiet { on, lun, duration } => line
                .word("quiet")
                .name_option("--on", Name::Place, Some(on))
                .lun_option(*lun)
                .word("--for")
                .word(duration),
            Self::Nexus { nexus, state, within } => {
                line.word("nexus").name(Name::Nexus, nexus).word(state).option("--within", within)
            }
            Self::Gap { under, at } => line.word("gap").word("--under").word(under).add(at),
            Self::Hits { id, at_least, within } => line
                .word("hits")
                .word(id)
                .refuse_if(*id == 0, "there is no rule 0; the ids of rules count from 1")
                .option("--at-least", at_least)
                .option("--within", within),
            Self::Event { kind, on, within } => line
                .word("event")
                .word(event_kind_word(*kind))
                .name_option("--on", Name::Place, on.as_deref())
                .option("--within", within),
            Self::Keys { keys, lun, within } => {
                let mixed = keys.len() > 1 && keys.contains(&Key::NONE);
                line.word("keys")
                    .lun_option(*lun)
                    .word(Key::list(keys))
                    .refuse_if(mixed, "give either keys or `none`, not both")
                    .option("--within", within)
            }
            Self::Reservation { key, lun, within } => {
                line.word("reservation").lun_option(*lun).word(key).option("--within", within)
            }
        }
    }
}

impl Expect {
    /// How long the expectation watches before it has its verdict.
    pub fn window(&self) -> Span {
        match self {
            Self::Io { within, .. }
            | Self::Nexus { within, .. }
            | Self::Hits { within, .. }
            | Self::Event { within, .. } => within.unwrap_or(DEFAULT_WINDOW),
            Self::Keys { within, .. } | Self::Reservation { within, .. } => {
                within.unwrap_or_default()
            }
            Self::Quiet { duration, .. } => *duration,
            Self::Gap { .. } => Span::default(),
        }
    }

    /// What is expected, in words that can follow "expected".
    pub fn describe(&self) -> String {
        let window = self.window();
        let within = if window.0.is_zero() { String::new() } else { format!(" within {window}") };
        let luns = |lun: &Option<LunId>| lun.map_or("every LUN".into(), |lun| format!("LUN {lun}"));
        match self {
            Self::Io { on, .. } => format!("a read or write to succeed on {on}{within}"),
            Self::Quiet { on, .. } => format!("no read or write to succeed on {on} for {window}"),
            Self::Nexus { nexus, state, .. } => format!("{nexus} to be {state}{within}"),
            Self::Gap { under, .. } => {
                format!("no pause in I/O of {under} or more since the last mark")
            }
            Self::Hits { id, at_least, .. } => {
                format!("{} or more hits of rule {id}{within}", at_least.unwrap_or(NonZeroU64::MIN))
            }
            Self::Event { kind, on, .. } => {
                let on = on.as_ref().map_or(String::new(), |name| format!(" on {name}"));
                format!(
                    "an event of kind {}{on} since the last mark{within}",
                    event_kind_word(*kind)
                )
            }
            Self::Keys { keys, lun, .. } => {
                format!("the keys of {} to be {}{within}", luns(lun), Key::list(keys))
            }
            Self::Reservation { key: Key::NONE, lun, .. } => {
                format!("{} to be unreserved{within}", luns(lun))
            }
            Self::Reservation { key, lun, .. } => {
                format!("key {key} to hold the reservation of {}{within}", luns(lun))
            }
        }
    }
}

keywords! {
    pub enum NexusState {
        Up = "up",
        Lost = "lost",
    }
}

/// A persistent reservation key, or `none`. Its digits are hex with or without `0x`, as they are
/// for sg_persist and mpathpersist. In JSON it is a string, since a number would be decimal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Key(pub Option<NonZeroU64>);

impl Key {
    pub const NONE: Self = Self(None);

    /// The keys with spaces between them, or `none`.
    pub fn list<'a>(keys: impl IntoIterator<Item = &'a Self>) -> String {
        let words: Vec<_> = keys.into_iter().map(Self::to_string).collect();
        if words.is_empty() { Self::NONE.to_string() } else { words.join(" ") }
    }
}

impl FromStr for Key {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let word = text.trim().to_ascii_lowercase();
        if word == "none" {
            return Ok(Self::NONE);
        }
        let digits = word.strip_prefix("0x").unwrap_or(&word);
        match u64::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+')) {
            Some(0) => Err("key 0 cannot be registered; write `none` for no key".into()),
            Some(key) => Ok(Self(NonZeroU64::new(key))),
            None => Err(format!(
                "{text:?} is not a key; write up to 16 hex digits, such as 0xa1, or `none`"
            )),
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(key) => write!(f, "{key:#x}"),
            None => f.write_str("none"),
        }
    }
}

impl TryFrom<String> for Key {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Key> for String {
    fn from(key: Key) -> Self {
        key.to_string()
    }
}

/// Reads a kind of event as the event log's JSON spells it, in any letter case.
fn parse_event_kind(word: &str) -> Result<EventKind, String> {
    serde_json::from_value(word.trim().to_ascii_lowercase().into()).map_err(|error| {
        let message = error.to_string().replace('`', "");
        let kinds = message.rsplit("one of ").next().unwrap_or_default();
        format!("{word:?} is not one of: {kinds}")
    })
}

fn event_kind_word(kind: EventKind) -> String {
    serde_json::json!(kind).as_str().unwrap_or_default().to_owned()
}
