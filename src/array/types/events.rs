//! The format of events: what happened, and what caused it.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::config::LunId;
use crate::scsi::alua::GroupState;

/// The version of the event format. Every event carries it.
pub const VERSION: u32 = 1;
/// The cause of an error that is the host's own doing.
pub const DRIVER_CAUSE: &str = "the guest's driver";
/// The cause of an error in writing a capture, which no host can feel.
pub const CAPTURE_CAUSE: &str = "the capture";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    /// The array began to serve.
    Start,
    /// A LUN's states or owner changed: `lun`, `owner`, `states`.
    State,
    /// `port`, `up`.
    Port,
    /// `nexus`, `up`.
    Link,
    /// `controller`, `up`.
    Controller,
    /// A nexus came up or was lost: `nexus`, `up`.
    Nexus,
    /// An iSCSI login succeeded or was failed by `portal`, or a session ended: `nexus`, `port`; `up`, but for a failure.
    Session,
    /// A unit attention was delivered: `nexus`, `lun`, `code`.
    Attention,
    /// A task management function was answered: `nexus`, `lun`, `function`, `response`; `fault`
    /// if a rule hit it; `tag` if it names a command, and `command` if the array had that one.
    TaskManagement,
    /// A rule was added, ended or hit: `fault`, and for a hit `nexus`, `lun` and `command`.
    Fault,
    /// An LU reset, hard reset or power cycle. The first has `lun`, and `nexus` if a host sent it.
    Reset,
    /// A LUN was added, removed, resized or write-protected: `lun`, and for the first two `up`. With
    /// `nexus` and `up`, it was unmapped there, or mapped as `number`.
    Lun,
    /// A registration, reservation or path assignment changed: `nexus`, `lun`.
    Reservation,
    /// A PREF bit, mode page, lag or other setting changed.
    Setting,
    /// `message` is the label.
    Mark,
    /// The backing store, the saved state or a front end failed.
    Error,
    /// One command and its answer, while tracing: `nexus`, `lun`, `op`, `response`; `page` if it
    /// can ask for one; `service_action` and `sense` if it has any; `up`, as false, if an outage kept
    /// it from the array.
    Command,
    /// The array lost, changed or misreported data on purpose: `lun`; `nexus` and `fault` if a rule
    /// did it; `blocks`, and `controller` if only one failed, for a cache.
    Data,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub version: u32,
    /// Counts from 0. A gap is events that have left the log.
    pub seq: u64,
    /// Seconds since the array started.
    pub time: f64,
    pub kind: EventKind,
    /// What happened, in words that stand alone.
    pub message: String,
    /// The verb, command or front-end action behind it.
    pub cause: String,
    #[serde(flatten)]
    pub about: About,
}

/// What an event concerns. [`EventKind`] says which fields each kind has.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct About {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nexus: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub controller: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lun: Option<LunId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub number: Option<LunId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub up: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub states: Option<Box<IndexMap<String, GroupState>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fault: Option<u32>,
    /// Such as `ABORT TASK`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub function: Option<String>,
    /// Such as `FUNCTION COMPLETE`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response: Option<String>,
    /// In hex, since a JSON number may not hold 64 bits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag: Option<String>,
    /// Such as `WRITE(10) lba 2048 blocks 8`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub command: Option<String>,
    /// The words for `--op` and `--page` that choose the command most narrowly.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub op: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub page: Option<String>,
    /// In hex, such as `0x0a`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service_action: Option<String>,
    /// K/ASC/ASCQ.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sense: Option<String>,
    /// The first and last block of each write that was lost, up to a limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocks: Option<Vec<[u64; 2]>>,
}

/// One page of the log.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Events {
    pub events: Vec<Event>,
    /// The number to ask for next.
    pub next: u64,
    /// Whether the log already goes on past `next`.
    pub more: bool,
    /// How many of the events asked for had left the log.
    pub lost: u64,
}
