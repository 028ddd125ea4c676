//! Successful reads and writes: their counts, and the pauses between them.

use std::collections::VecDeque;
use std::time::Duration;

use super::command::Command;
use super::events::{About, EventKind};
use super::status::{HostActivity, Pause};
use super::table::Class;
use super::{Array, Refusal, Time, seconds};
use crate::config::{ControllerId, HostId, LunId, NexusId, Place, Topology};

/// Pauses are measured to this, so that most commands update one time and no more.
const RESOLUTION: Duration = Duration::from_micros(500);
const NOTABLE_PAUSE: Duration = Duration::from_millis(50);
const PAUSES_KEPT: usize = 16;

/// A pause in successful I/O.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Gap {
    pub start: Time,
    pub length: Duration,
    /// It has not ended yet.
    pub open: bool,
}

/// The successes in one place, in nanoseconds, which halves the size of the many that there are.
#[derive(Debug, Clone, Copy, Default)]
struct Track {
    /// The latest success, exactly on a nexus and to [`RESOLUTION`] elsewhere; 0 for none.
    last: u64,
    /// The latest success that was checked for a pause before it.
    noted: u64,
    /// The longest finished pause. It counts only if it began at the present mark or later.
    longest_start: u64,
    longest: u64,
}

fn nanos(time: Time) -> u64 {
    time.as_nanos() as u64
}

impl Track {
    /// Where the open pause began: at the latest success or mark, or nowhere if there is neither.
    fn pause_start(&self, mark: Option<Time>) -> Option<u64> {
        mark.map(nanos).max((self.last != 0).then_some(self.last))
    }

    fn longest_since(&self, mark: Option<Time>) -> u64 {
        if mark.is_none_or(|mark| self.longest_start >= nanos(mark)) { self.longest } else { 0 }
    }

    fn note(&mut self, now: u64, mark: Option<Time>) {
        if let Some(start) =
            self.pause_start(mark).filter(|start| now - start > self.longest_since(mark))
        {
            (self.longest_start, self.longest) = (start, now - start);
        }
        (self.last, self.noted) = (now, now);
    }
}

/// A track for every place that `--on` can name.
#[derive(Debug)]
struct Tracks(Vec<Track>);

impl Tracks {
    fn new(topology: &Topology) -> Self {
        Self(vec![Track::default(); Self::position(topology, Place::Everywhere) + 1])
    }

    fn position(topology: &Topology, place: Place) -> usize {
        let (nexuses, ports, hosts) =
            (topology.nexuses().len(), topology.ports().len(), topology.hosts().len());
        match place {
            Place::Nexus(id) => id.0,
            Place::Port(id) => nexuses + id.0,
            Place::Host(id) => nexuses + ports + id.0,
            Place::Controller(id) => nexuses + ports + hosts + id.0,
            Place::Everywhere => nexuses + ports + hosts + topology.controllers().len(),
        }
    }

    /// Notes a success cheaply, if another on the nexus was noted a moment ago.
    fn note_quickly(&mut self, nexus: NexusId, now: u64) -> bool {
        let track = &mut self.0[nexus.0];
        let recent = track.noted != 0 && now - track.noted < nanos(RESOLUTION);
        if recent {
            track.last = now;
        }
        recent
    }

    fn note(&mut self, topology: &Topology, nexus: NexusId, now: u64, mark: Option<Time>) {
        let (port, host) = (topology.port_of(nexus), topology.host_of(nexus));
        let controller = topology.controller_of(port);
        for place in [
            Place::Nexus(nexus),
            Place::Port(port),
            Place::Host(host),
            Place::Controller(controller),
            Place::Everywhere,
        ] {
            self.0[Self::position(topology, place)].note(now, mark);
        }
    }
}

#[derive(Debug)]
pub struct LunActivity {
    tracks: Tracks,
    /// For `follow_io`: commands by controller since it last looked, and who led then.
    carried: Vec<u64>,
    leader: Option<ControllerId>,
}

impl LunActivity {
    pub fn new(topology: &Topology) -> Self {
        Self {
            tracks: Tracks::new(topology),
            carried: vec![0; topology.controllers().len()],
            leader: None,
        }
    }

    /// The controller that carried over half of the I/O since the last call, and whether it did
    /// in the period before too.
    pub fn take_busiest(&mut self) -> Option<(ControllerId, bool)> {
        let total: u64 = self.carried.iter().sum();
        let busiest = self.carried.iter().position(|&count| count * 2 > total).map(ControllerId);
        self.carried.fill(0);
        let before = std::mem::replace(&mut self.leader, busiest);
        busiest.map(|id| (id, before == busiest))
    }
}

#[derive(Debug)]
pub struct Activity {
    tracks: Tracks,
    mark: Option<Time>,
    /// By host.
    pauses: Vec<VecDeque<Pause>>,
}

impl Activity {
    pub fn new(topology: &Topology) -> Self {
        Self {
            tracks: Tracks::new(topology),
            mark: None,
            pauses: vec![VecDeque::new(); topology.hosts().len()],
        }
    }

    fn last_of_host(&self, topology: &Topology, host: HostId) -> Option<Time> {
        let last = self.tracks.0[Tracks::position(topology, Place::Host(host))].last;
        (last != 0).then(|| Time::from_nanos(last))
    }

    fn note(&mut self, topology: &Topology, nexus: NexusId, now: Time) {
        let host = topology.host_of(nexus);
        if let Some(last) =
            self.last_of_host(topology, host).filter(|&last| now - last >= NOTABLE_PAUSE)
        {
            let pauses = &mut self.pauses[host.0];
            if pauses.len() == PAUSES_KEPT {
                pauses.pop_front();
            }
            pauses.push_back(Pause { start: seconds(last), end: seconds(now) });
        }
        self.tracks.note(topology, nexus, nanos(now), self.mark);
    }

    pub fn of_host(&self, topology: &Topology, host: HostId) -> HostActivity {
        HostActivity {
            last_io: self.last_of_host(topology, host).map(seconds),
            pauses: self.pauses[host.0].iter().copied().collect(),
        }
    }
}

impl Array {
    pub(super) fn count_success(&mut self, command: &Command) {
        let (nexus, bytes) = (&mut self.fabric[command.nexus], command.transferred as u64);
        let Some(lun) = self.luns.get_mut(command.lun) else { return };
        let (commands, total, logged) = match command.row.map(|row| row.class) {
            Some(Class::Read) => {
                (&mut nexus.traffic.reads, &mut nexus.traffic.read_bytes, &mut lun.counters.reads)
            }
            Some(Class::Write) => (
                &mut nexus.traffic.writes,
                &mut nexus.traffic.written_bytes,
                &mut lun.counters.writes,
            ),
            _ => return,
        };
        *commands += 1;
        *total += bytes;
        logged.bytes += bytes;

        let (topology, now) = (&self.config.topology, nanos(self.now));
        if !lun.activity.tracks.note_quickly(command.nexus, now) {
            lun.activity.tracks.note(topology, command.nexus, now, self.activity.mark);
        }
        if !self.activity.tracks.note_quickly(command.nexus, now) {
            self.activity.note(topology, command.nexus, self.now);
        }
        if let Some(period) = self.config.follow_io {
            let leader = self.luns.leader(command.lun);
            self.luns[leader].activity.carried[nexus.controller.0] += 1;
            if self.follow_at.is_none() {
                self.follow_at = Some(self.wake_at(self.now + period / 2));
            }
        }
    }

    pub fn mark(&mut self, label: String) {
        self.activity.mark = Some(self.now);
        self.record(EventKind::Mark, label, About::default());
    }

    fn tracks(&self, lun: Option<LunId>) -> Result<&Tracks, Refusal> {
        lun.map_or(Ok(&self.activity.tracks), |lun| {
            Ok(&self.luns[self.check_lun(lun)?].activity.tracks)
        })
    }

    /// When a read or write last succeeded in a place, and on which nexus.
    pub fn last_io(
        &self,
        place: Place,
        lun: Option<LunId>,
    ) -> Result<Option<(Time, NexusId)>, Refusal> {
        let tracks = self.tracks(lun)?;
        let latest = self
            .topology()
            .nexuses_in(place)
            .into_iter()
            .map(|nexus| (tracks.0[nexus.0].last, nexus))
            .max();
        Ok(latest
            .filter(|(last, _)| *last != 0)
            .map(|(last, nexus)| (Time::from_nanos(last), nexus)))
    }

    /// The longest pause since the last mark. With no mark, it is since the first success, or
    /// failing that since the array started.
    pub fn longest_gap(&self, place: Place, lun: Option<LunId>) -> Result<Gap, Refusal> {
        let (track, mark) =
            (self.tracks(lun)?.0[Tracks::position(self.topology(), place)], self.activity.mark);
        let start = Time::from_nanos(track.pause_start(mark).unwrap_or(0));
        let open = Gap { start, length: self.now - start, open: true };
        let finished = Gap {
            start: Time::from_nanos(track.longest_start),
            length: Duration::from_nanos(track.longest_since(mark)),
            open: false,
        };
        Ok(if open.length >= finished.length { open } else { finished })
    }
}
