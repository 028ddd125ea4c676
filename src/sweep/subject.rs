//! A scenario that is to be swept, checked against the options before anything runs.

use std::collections::BTreeSet;
use std::time::Duration;

use super::action::Action;
use super::commands::Sent;
use super::options::SweepOptions;
use super::script::{Role, Row, Script};
use crate::clock::ClockKind;
use crate::config::{ArrayChoice, Config, LunId, Place, Topology, TransportKind};
use crate::control::{Error, Fault, LunAction, Switch, Verb};
use crate::qemu::vm::VmOptions;
use crate::scenario::{HostAction, HostExpect, HostStep, Line, Scenario, Step, unrolled};
use crate::units::Span;

/// With every `repeat` written out.
const MAX_STEPS: usize = 10_000;
/// A host goes on with what a step has begun, as with a reconfigure, after the step has ended.
pub const SETTLE: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Subject<'a> {
    pub name: String,
    pub options: &'a SweepOptions,
    pub topology: Topology,
    pub(super) actions: Vec<Action>,
    places: Vec<Place>,
    /// Those that the array has when the sweep begins.
    pub(super) luns: BTreeSet<LunId>,
    /// The scenario's steps with the trace among them, and the checks after them.
    pub(super) script: Script,
}

impl<'a> Subject<'a> {
    /// `guest` is what the `vm` line of each case is to say.
    pub fn new(
        scenario: &Scenario,
        choice: &ArrayChoice,
        (vm, clock, transport): (Option<VmOptions>, ClockKind, TransportKind),
        options: &'a SweepOptions,
    ) -> Result<Self, Error> {
        let (name, Config { topology, luns, .. }) =
            (scenario.name.clone(), scenario.array(choice)?);
        let mistake = |why: String| Error::usage(format!("{name}: {why}"));
        if let Some(op) = options.op.iter().find(|op| op.is_task_management()) {
            return Err(Error::usage(format!(
                "--op {op}: a sweep fails commands, not task management"
            )));
        }
        let places = options.on.iter().map(|on| topology.place(Some(on)));
        let places =
            places.collect::<Result<_, _>>().map_err(|it| mistake(format!("--on: {it}")))?;

        let lines: Vec<_> = unrolled(&scenario.lines).take(MAX_STEPS + 1).collect();
        if lines.len() > MAX_STEPS {
            return Err(mistake(format!("it runs more than a sweep's limit of {MAX_STEPS} steps")));
        }
        let captures = |step: &Step| matches!(step, Step::Array(Verb::Trace { pcap: Some(_), .. }));
        if scenario.all_lines().any(|line| captures(&line.step)) {
            return Err(mistake(
                "every case would write the same --pcap file; leave that out".into(),
            ));
        }
        let start = start(&lines, options.from.as_deref()).map_err(mistake)?;
        let mut luns = BTreeSet::from_iter(luns.iter().map(|lun| lun.id));
        for line in unrolled(&scenario.setup).chain(lines[..start].iter().copied()) {
            match line.step {
                Step::Array(Verb::Lun(LunAction::Add { lun, .. })) => luns.insert(lun),
                Step::Array(Verb::Lun(LunAction::Remove { lun, .. })) => luns.remove(&lun),
                _ => false,
            };
        }
        // What no fault can touch belongs to the checkpoint. The `mark` stays, for what counts from it.
        let early = lines[..start.saturating_sub(1)].iter();
        let saved = early.take_while(|it| it.on_hit.is_none() && it.step.can_be_saved()).count();
        let setup = scenario.setup.iter().chain(lines[..saved].iter().copied()).cloned().collect();
        let mut rows = own_rows(scenario, &lines[saved..start], &lines[start..]);
        rows.push(Row::new(Role::Settle, Step::Sleep { duration: Span(SETTLE) }));
        let guests = scenario.guests(&topology)?;
        for host in topology.hosts().filter(|&host| guests[host.0] == host) {
            let action = HostAction::Expect(HostExpect::Maps { within: Some(options.recovery) });
            let name = (host.0 != 0).then(|| topology.host_name(host).to_owned());
            rows.push(Row::new(Role::Check(host.0), Step::Host(HostStep { host: name, action })));
        }

        let clock = Some(clock).filter(|&clock| clock != ClockKind::default());
        let transport = Some(transport).filter(|&transport| transport != TransportKind::Virtio);
        let needs_line = clock.is_some() || transport.is_some();
        let vm = vm.or(scenario.vm.clone()).or(needs_line.then(VmOptions::default));
        let guest = Scenario {
            vm: vm.map(VmOptions::for_scenario),
            clock,
            transport,
            ..Scenario::default()
        };
        let header = guest.as_read().into_iter().map(|line| line + "\n").collect::<String>()
            + &scenario.array_lines(choice)?;
        let (script, actions) = (Script { header, setup, rows }, Action::all(options)?);
        for step in actions.iter().filter_map(|action| action.step.as_ref()) {
            let mut serial = script.clone();
            serial.rows.push(Row::new(Role::Do, step.clone()));
            let serial = serial.scenario(&name, "")?;
            let checked = (serial.array(&ArrayChoice::default()))
                .and(serial.check_transport(transport.unwrap_or(TransportKind::Virtio)));
            checked.map_err(|it| mistake(format!("--do {step}: {}", it.message)))?;
        }
        Ok(Self { name, options, topology, actions, places, luns, script })
    }

    pub(super) fn chooses(&self, sent: &Sent) -> bool {
        let SweepOptions { op, first, .. } = self.options;
        let is_on = |place: &Place| {
            self.topology.nexus(&sent.nexus).is_ok_and(|it| self.topology.covers(*place, it))
        };
        let is_op = match op.is_empty() {
            true => !sent.op.is_plain_io(),
            false => op.iter().any(|op| op.covers(sent.op)),
        };
        is_op
            && (self.places.is_empty() || self.places.iter().any(is_on))
            && first.is_none_or(|first| sent.before.all < first.get())
    }
}

/// The index of the first line after the `mark` of `--from`.
fn start(lines: &[&Line], from: Option<&str>) -> Result<usize, String> {
    let Some(from) = from else { return Ok(0) };
    let mut labels = (1..).zip(lines).filter_map(|(next, line)| match &line.step {
        Step::Array(Verb::Mark { label }) => Some((next, label.as_deref()?)),
        _ => None,
    });
    let known = Vec::from_iter(BTreeSet::from_iter(labels.clone().map(|(_, label)| label)));
    let found = labels.find(|(_, label)| label.eq_ignore_ascii_case(from));
    found.map(|(next, _)| next).ok_or_else(|| match known.is_empty() {
        true => format!("--from {from}: no `mark` after `setup` has a label"),
        false => format!("--from {from}: no such `mark`; choose from: {}", known.join(", ")),
    })
}

/// The scenario's steps, with the trace between `early` and `swept`. None of the latter may end the
/// trace or clear the sweep's rule.
fn own_rows(scenario: &Scenario, early: &[&Line], swept: &[&Line]) -> Vec<Row> {
    let (mut added, mut uncleared) = (0, BTreeSet::new());
    let mut follow = |step: &Step| match step {
        Step::Array(Verb::Fault(Fault::Clear { id: None })) => {
            let clear = |id| Step::Array(Verb::Fault(Fault::Clear { id: Some(id) }));
            std::mem::take(&mut uncleared).into_iter().map(clear).collect()
        }
        Step::Array(Verb::Trace { .. }) => Vec::new(),
        step => {
            if let Step::Array(Verb::Fault(Fault::Clear { id: Some(id) })) = step {
                uncleared.remove(id);
            } else if step.added_rule().is_some() {
                added += 1;
                uncleared.insert(added);
            }
            vec![step.clone()]
        }
    };
    unrolled(&scenario.setup).for_each(|line| drop(follow(&line.step)));
    let mut rows = Vec::new();
    let mut add = |rows: &mut Vec<Row>, line: &Line| {
        for step in follow(&line.step) {
            rows.push(Row { role: Role::Own(rows.len()), on_hit: line.on_hit, step });
        }
    };
    early.iter().for_each(|line| add(&mut rows, line));
    rows.push(Row::new(Role::Start, Step::Array(Verb::Trace { action: Switch::On, pcap: None })));
    swept.iter().for_each(|line| add(&mut rows, line));
    rows
}
