//! When reads and writes succeeded, and the pauses between them.

use std::collections::VecDeque;
use std::time::Duration;

use super::context::Context;
use super::types::status::{HostActivity, Pause};
use super::types::{Time, seconds};
use crate::config::{ControllerId, HostId, NexusId, Place, Topology};

/// The precision of pauses. A command within it of the last one noted updates a single field.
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

/// The successful I/O of one place. Times are in nanoseconds, at half the size of a `Duration`,
/// because every LUN has a track for every place.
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
#[derive(Debug, Clone)]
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

    /// The fast path: updates only the nexus's track, if a success was noted there within
    /// [`RESOLUTION`]. Returns whether it did.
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

#[derive(Debug, Clone)]
pub struct LunActivity {
    tracks: Tracks,
    /// For `follow_io`: commands by controller since its last check, and the busiest one at that
    /// check.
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

    /// Counts a command towards `follow_io`.
    pub fn count_for(&mut self, controller: ControllerId) {
        self.carried[controller.0] += 1;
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

#[derive(Debug, Clone)]
pub struct Activity {
    tracks: Tracks,
    mark: Option<Time>,
    /// By host.
    pauses: Vec<VecDeque<Pause>>,
    /// When `follow_io` next looks at the traffic.
    follow_at: Option<Time>,
}

impl Activity {
    pub fn new(topology: &Topology) -> Self {
        Self {
            tracks: Tracks::new(topology),
            mark: None,
            pauses: vec![VecDeque::new(); topology.hosts().len()],
            follow_at: None,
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

    /// Notes a read or write that succeeded on `lun`.
    pub fn note_success(
        &mut self,
        lun: &mut LunActivity,
        nexus: NexusId,
        topology: &Topology,
        now: Time,
    ) {
        if !lun.tracks.note_quickly(nexus, nanos(now)) {
            lun.tracks.note(topology, nexus, nanos(now), self.mark);
        }
        if !self.tracks.note_quickly(nexus, nanos(now)) {
            self.note(topology, nexus, now);
        }
    }

    pub fn set_mark(&mut self, now: Time) {
        self.mark = Some(now);
    }

    /// Sets the timer of `follow_io`, which looks twice in each `period`, unless it is set.
    pub fn start_follow_timer(&mut self, period: Duration, cx: &mut Context<'_>) {
        self.follow_at.get_or_insert_with(|| cx.wake_at(cx.now + period / 2));
    }

    /// Whether the timer of `follow_io` has expired, which also stops it.
    pub fn follow_timer_expired(&mut self, cx: &mut Context<'_>) -> bool {
        self.follow_at.take_if(|at| cx.is_due(*at)).is_some()
    }

    fn tracks<'a>(&'a self, lun: Option<&'a LunActivity>) -> &'a Tracks {
        lun.map_or(&self.tracks, |lun| &lun.tracks)
    }

    /// When a read or write last succeeded on one of `nexuses`, and on which.
    pub fn last_io(
        &self,
        nexuses: &[NexusId],
        lun: Option<&LunActivity>,
    ) -> Option<(Time, NexusId)> {
        let tracks = self.tracks(lun);
        let (last, nexus) = nexuses.iter().map(|&nexus| (tracks.0[nexus.0].last, nexus)).max()?;
        (last != 0).then(|| (Time::from_nanos(last), nexus))
    }

    /// The longest pause since the last mark. With no mark, it is since the first success, or
    /// failing that since the array started.
    pub fn longest_gap(
        &self,
        place: Place,
        lun: Option<&LunActivity>,
        topology: &Topology,
        now: Time,
    ) -> Gap {
        let (track, mark) = (self.tracks(lun).0[Tracks::position(topology, place)], self.mark);
        let start = Time::from_nanos(track.pause_start(mark).unwrap_or(0));
        let open = Gap { start, length: now - start, open: true };
        let finished = Gap {
            start: Time::from_nanos(track.longest_start),
            length: Duration::from_nanos(track.longest_since(mark)),
            open: false,
        };
        if open.length >= finished.length { open } else { finished }
    }
}
