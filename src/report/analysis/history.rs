//! The condition of every path at every moment of a run, replayed from its first status and
//! its events.

use std::collections::{BTreeMap, HashMap};

use indexmap::IndexMap;

use crate::config::LunId;
use crate::control::{Event, EventKind, GroupState, LunStatus, NexusStatus, Status};
use crate::record::Run;

/// What a host finds when it uses a path to a LUN.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Condition {
    State(GroupState),
    Offline,
    LinkDown,
    /// The nexus is not up: the HBA is unplugged, or its guest is not running.
    Disconnected,
    Unmapped,
}

impl Condition {
    /// Also the CSS class, with dashes for spaces.
    pub fn name(self) -> String {
        match self {
            Self::State(state) => state.to_string(),
            Self::Offline => "offline".into(),
            Self::LinkDown => "link down".into(),
            Self::Disconnected => "disconnected".into(),
            Self::Unmapped => "unmapped".into(),
        }
    }

    pub fn is_active(self) -> bool {
        matches!(self, Self::State(state) if state.is_active())
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Interval {
    pub start: f64,
    pub end: f64,
    pub condition: Condition,
}

/// A value and its changes, in order of time.
#[derive(Debug, Clone)]
struct Changes<T> {
    first: T,
    later: Vec<(f64, T)>,
}

static NEVER: Changes<bool> = Changes { first: false, later: Vec::new() };

impl<T> Changes<T> {
    fn new(first: T) -> Self {
        Self { first, later: Vec::new() }
    }

    fn at(&self, time: f64) -> &T {
        self.later[..self.later.partition_point(|(at, _)| *at <= time)]
            .last()
            .map_or(&self.first, |(_, value)| value)
    }

    fn times(&self) -> impl Iterator<Item = f64> {
        self.later.iter().map(|(time, _)| *time)
    }
}

/// LUNs that went through the same states and mappings.
#[derive(Debug)]
pub struct LunSet<'a> {
    pub ids: Vec<LunId>,
    /// Whether it is mapped, for each nexus on which it ever is.
    mapped: BTreeMap<&'a str, Changes<bool>>,
    /// One state for each controller; none while the LUN is unmapped.
    states: Changes<Vec<GroupState>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Component {
    Port,
    Link,
    Nexus,
}

#[derive(Debug)]
pub struct History<'a> {
    pub first: &'a Status,
    sets: Vec<LunSet<'a>>,
    components: HashMap<(Component, &'a str), Changes<bool>>,
}

impl<'a> History<'a> {
    pub fn new(run: &'a Run) -> Option<Self> {
        let first = run.first.as_ref()?;
        let mut components = HashMap::new();
        let mut add =
            |component, name: &'a str, up| components.insert((component, name), Changes::new(up));
        for port in &first.ports {
            add(Component::Port, &port.name, port.online);
        }
        for nexus in &first.nexuses {
            add(Component::Link, &nexus.name, nexus.link);
            add(Component::Nexus, &nexus.name, nexus.up);
        }
        for event in &run.events {
            let about = &event.about;
            let (component, name) = match event.kind {
                EventKind::Port => (Component::Port, &about.port),
                EventKind::Link => (Component::Link, &about.nexus),
                EventKind::Nexus => (Component::Nexus, &about.nexus),
                _ => continue,
            };
            if let (Some(name), Some(up)) = (name, about.up)
                && let Some(changes) = components.get_mut(&(component, name.as_str()))
            {
                changes.later.push((event.time, up));
            }
        }
        Some(Self { first, sets: lun_sets(run, first), components })
    }

    pub fn nexuses(&self, host: &str) -> impl Iterator<Item = &'a NexusStatus> + Clone {
        self.first.nexuses.iter().filter(move |nexus| nexus.host == host)
    }

    pub fn sets(&self, host: &str) -> impl Iterator<Item = &LunSet<'a>> + Clone {
        let is_seen =
            move |set: &&LunSet| self.nexuses(host).any(|it| set.mapped.contains_key(&*it.name));
        self.sets.iter().filter(is_seen)
    }

    /// `None` if the host has no such nexus or LUN.
    pub fn find(&self, host: &str, nexus: &str, lun: LunId) -> Option<Path<'_>> {
        let nexus = self.nexuses(host).find(|it| it.name == nexus)?;
        Some(self.path(nexus, self.sets(host).find(|set| set.ids.contains(&lun))?))
    }

    pub fn path<'b>(&'b self, nexus: &'b NexusStatus, set: &'b LunSet) -> Path<'b> {
        let port = self.first.ports.iter().find(|port| port.name == nexus.port);
        let controller = port.map_or("", |port| &port.controller);
        let components = [
            (Component::Port, nexus.port.as_str(), Condition::Offline),
            (Component::Link, &nexus.name, Condition::LinkDown),
            (Component::Nexus, &nexus.name, Condition::Disconnected),
        ];
        Path {
            components: components
                .into_iter()
                .filter_map(|(component, name, off)| {
                    Some((self.components.get(&(component, name))?, off))
                })
                .chain([(set.mapped.get(&*nexus.name).unwrap_or(&NEVER), Condition::Unmapped)])
                .collect(),
            states: &set.states,
            controller: self.first.controllers.iter().position(|it| it.name == controller),
        }
    }
}

/// One nexus to one set of LUNs.
#[derive(Debug)]
pub struct Path<'a> {
    /// Whether each is up, and the path's condition while it is down. The first that is down counts.
    components: Vec<(&'a Changes<bool>, Condition)>,
    states: &'a Changes<Vec<GroupState>>,
    controller: Option<usize>,
}

impl Path<'_> {
    pub fn at(&self, time: f64) -> Condition {
        let off = self.components.iter().find(|(changes, _)| !changes.at(time));
        let state = self.controller.and_then(|at| self.states.at(time).get(at));
        match (off, state) {
            (Some((_, condition)), _) => *condition,
            (None, Some(state)) => Condition::State(*state),
            (None, None) => Condition::Unmapped,
        }
    }

    /// Covers `start..end` without gaps. Neighbours differ in their condition.
    pub fn intervals(&self, start: f64, end: f64) -> Vec<Interval> {
        let changes = self.components.iter().flat_map(|(changes, _)| changes.times());
        let mut times: Vec<_> = changes
            .chain(self.states.times())
            .filter(|time| start < *time && *time < end)
            .collect();
        times.sort_by(f64::total_cmp);
        let mut intervals = vec![Interval { start, end, condition: self.at(start) }];
        for time in times {
            let condition = self.at(time);
            if let Some(last) = intervals.last_mut().filter(|last| last.condition != condition) {
                last.end = time;
                intervals.push(Interval { start: time, end, condition });
            }
        }
        intervals
    }
}

impl<T: Clone> Changes<T> {
    fn values(&self) -> Vec<T> {
        [&self.first]
            .into_iter()
            .chain(self.later.iter().map(|(_, value)| value))
            .cloned()
            .collect()
    }
}

impl LunSet<'_> {
    fn times(&self) -> impl Iterator<Item = f64> {
        self.states.times().chain(self.mapped.values().flat_map(Changes::times))
    }
}

/// A set for each LUN. Its mappings include those that never held.
fn single_luns<'a>(run: &'a Run, first: &'a Status) -> BTreeMap<LunId, LunSet<'a>> {
    let single = |id, lun: Option<&LunStatus>| {
        // One that is yet to be added has no states, and so is unmapped whatever this says.
        let is_mapped =
            |it: &NexusStatus| lun.is_none_or(|lun| lun.number_for(&it.host, &it.name).is_some());
        let mapped =
            first.nexuses.iter().map(|it| (&*it.name, Changes::new(is_mapped(it)))).collect();
        let states = lun.iter().flat_map(|lun| lun.states.values().copied()).collect();
        LunSet { ids: vec![id], mapped, states: Changes::new(states) }
    };
    let mut luns =
        BTreeMap::from_iter(first.luns.iter().map(|it| (it.id, single(it.id, Some(it)))));
    for Event { kind, time, about, .. } in &run.events {
        let Some(id) = about.lun.filter(|_| matches!(kind, EventKind::Lun | EventKind::State))
        else {
            continue;
        };
        let lun = luns.entry(id).or_insert_with(|| single(id, None));
        match (&about.states, about.nexus.as_deref(), about.up) {
            (Some(states), ..) => {
                lun.states.later.push((*time, states.values().copied().collect()))
            }
            (_, None, Some(false)) => lun.states.later.push((*time, Vec::new())),
            // A new LUN is mapped everywhere, but where the events after this one say otherwise.
            (_, None, Some(true)) => {
                lun.mapped.values_mut().for_each(|it| it.later.push((*time, true)))
            }
            (_, Some(nexus), Some(up)) => {
                let Some(Changes { later, .. }) = lun.mapped.get_mut(nexus) else { continue };
                later.pop_if(|(at, _)| at == time);
                later.push((*time, up));
            }
            _ => {}
        }
    }
    luns
}

fn lun_sets<'a>(run: &'a Run, first: &'a Status) -> Vec<LunSet<'a>> {
    let mut sets: IndexMap<_, Vec<LunSet>> = IndexMap::new();
    for (id, mut lun) in single_luns(run, first) {
        lun.mapped.retain(|_, mapped| mapped.values().contains(&true));
        let mappings = Vec::from_iter(lun.mapped.iter().map(|(nexus, it)| (*nexus, it.values())));
        let alike = sets.entry((mappings, lun.states.values())).or_default();
        // One verb changes its LUNs in turn, so their times can differ a little.
        let together =
            |set: &&mut LunSet| set.times().zip(lun.times()).all(|(a, b)| (a - b).abs() < 0.02);
        match alike.iter_mut().find(together) {
            Some(set) => set.ids.push(id),
            None => alike.push(lun),
        }
    }
    sets.into_values().flatten().collect()
}
