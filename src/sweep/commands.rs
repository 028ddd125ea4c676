//! The commands that a host has sent in one run, each with a name that holds for the next.

use std::collections::HashMap;
use std::fmt;

use crate::array::fault_spec::{OpFilter, PageCode};
use crate::config::LunId;
use crate::control::{Event, EventKind};
use crate::scsi::sense::{Key, SenseCode};

#[derive(Debug, Clone, PartialEq)]
pub struct Sent {
    pub nexus: String,
    /// `None` for a well-known LUN, which no rule can name.
    pub lun: Option<LunId>,
    /// The array did not have that LUN when the trace began.
    pub is_absent: bool,
    pub op: OpFilter,
    /// `None` for a command that has no pages.
    pub page: Option<PageCode>,
    /// The earlier commands that a rule for this one matches.
    pub before: Counts,
    pub met_attention: bool,
    pub time: f64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub all: u64,
    /// Without those that only met a unit attention, which some actions pass over.
    pub ran: u64,
}

impl Sent {
    fn of(event: &Event) -> Option<Self> {
        let about = &event.about;
        // No rule sees a command during an outage.
        if event.kind != EventKind::Command || about.up == Some(false) {
            return None;
        }
        let sense = about.sense.as_ref().and_then(|code| code.parse::<SenseCode>().ok());
        Some(Self {
            nexus: about.nexus.clone()?,
            lun: about.lun,
            is_absent: false,
            op: about.op.as_ref()?.parse().ok()?,
            page: about.page.as_ref().and_then(|page| page.parse().ok()),
            before: Counts::default(),
            met_attention: sense.is_some_and(|code| code.key == Key::UNIT_ATTENTION),
            time: event.time,
        })
    }

    /// Whether a rule for this command matches `other` too.
    pub fn covers(&self, other: &Self) -> bool {
        self.nexus == other.nexus
            && self.lun.is_none_or(|lun| other.lun == Some(lun))
            && self.op.covers(other.op)
            && self.page.is_none_or(|page| other.page == Some(page))
    }

    /// The command, wherever and whenever it is sent.
    pub fn kind(&self) -> String {
        match self.page {
            Some(page @ PageCode(Some(_))) => format!("{} page {page}", self.op),
            _ => self.op.to_string(),
        }
    }
}

impl fmt::Display for Sent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lun = self.lun.map_or("-".to_owned(), |lun| lun.to_string());
        write!(f, "{} lun {lun} {} #{}", self.nexus, self.kind(), self.before.all + 1)
    }
}

impl Counts {
    fn with(self, sent: &Sent) -> Self {
        Self { all: self.all + 1, ran: self.ran + u64::from(!sent.met_attention) }
    }
}

pub fn list(events: &[Event]) -> Vec<Sent> {
    let (mut list, mut counts) = (Vec::new(), HashMap::<_, Counts>::new());
    for mut sent in events.iter().filter_map(Sent::of) {
        let own = counts.entry((sent.nexus.clone(), sent.lun, sent.kind())).or_default();
        sent.before = match (sent.lun, sent.op) {
            (Some(_), OpFilter::Named(_)) => *own,
            // The rule for such a command matches commands of other names too.
            _ => list.iter().filter(|it| sent.covers(it)).fold(Counts::default(), Counts::with),
        };
        *own = own.with(&sent);
        list.push(sent);
    }
    list
}
