//! The steps that go to the array, and the scenario's own numbers for its rules.

use std::collections::BTreeMap;
use std::net::Shutdown;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use super::execution::Execution;
use crate::control::{Client, Error, ErrorKind, Expect, Fault, FaultAdded, Verb};
use crate::failure::{Cause, Failure};
use crate::record;
use crate::report::{Look, status_tables, text};
use crate::scenario::parse::Line;
use crate::units::Span;
use crate::wait::{Cancel, TICK, locked, sleep_about};

impl Execution<'_> {
    /// Waits for a hit of the scenario's rule `id`. Gives false if none has come by the last line.
    pub(super) fn await_hit(&self, id: u32) -> Result<bool, Failure> {
        let (id, mut client) = (self.array_id(id), Client::connect(&self.testbed.dir)?);
        while self.last_line.get().is_none() {
            if has_hit(&mut client, id) {
                return Ok(true);
            }
            sleep_about(&self.testbed.clock, TICK, &|| self.cancel())?;
        }
        Ok(has_hit(&mut client, id))
    }

    fn array_id(&self, id: u32) -> u32 {
        locked(&self.history).rules.get((id as usize).wrapping_sub(1)).map_or(id, |&(id, _)| id)
    }

    /// Points out each `fault add` whose rules have all stayed without effect.
    pub fn note_idle_rules(&self) -> Result<(), Failure> {
        let mut client = Client::connect(&self.testbed.dir)?;
        let mut by_line = BTreeMap::new();
        let rules = locked(&self.history).rules.clone();
        for (id, line) in &rules {
            let (_, any) = by_line.entry(line.number).or_insert((line, false));
            *any = *any || has_hit(&mut client, *id);
        }
        for (line, _) in by_line.values().filter(|(_, any)| !any) {
            let (place, text) = (self.place(line), &line.text);
            self.caveats.remark(format!("{place}: the rule never hit a command: {text}"));
        }
        Ok(())
    }

    pub(super) fn status(&self, json: bool) -> Result<String, Failure> {
        let status = Client::connect(&self.testbed.dir)?.status()?;
        Ok(if json { pretty(&status) } else { status_tables(&status, None, Look::PLAIN) })
    }

    /// A scenario numbers and seeds its rules from its own start, and so runs alike on an array
    /// that has had others.
    pub(super) fn verb(
        &self,
        mut verb: Verb,
        line: &Line,
        record: &mut record::Step,
    ) -> Result<(), Failure> {
        let added = locked(&self.history).rules.len();
        match &mut verb {
            Verb::Fault(Fault::Add(rule)) if rule.chance.is_some() => {
                rule.seed.get_or_insert(self.runner.seed.wrapping_add((added as u64) << 32));
            }
            Verb::Expect(expect) => record.expected = expect.describe(),
            _ => {}
        }
        if let Some(id) = verb.rule_id_mut() {
            *id = self.array_id(*id);
        }
        let result = self.call(&verb).map_err(|failure| match (failure.cause, &verb) {
            (Cause::Unmet, Verb::Expect(Expect::Io { .. })) => {
                Failure { cause: Cause::NoIo, ..failure }
            }
            _ => failure,
        })?;
        match verb {
            Verb::Fault(Fault::Add(_)) => {
                let id = FaultAdded::deserialize(&result).map_err(Failure::machinery)?.id;
                let rules = &mut locked(&self.history).rules;
                rules.push((id, line.clone()));
                record.output = rules.len().to_string();
            }
            Verb::Fault(Fault::List { json: true }) => record.output = pretty(&result),
            Verb::Expect(_) => record.seen = text::result(&verb, &result).unwrap_or_default(),
            _ => record.output = text::result(&verb, &result).unwrap_or_default(),
        }
        Ok(())
    }

    pub(super) fn call(&self, verb: &Verb) -> Result<Value, Failure> {
        self.call_unless(verb, &|| self.cancel())
    }

    /// Sends a verb, and closes the connection if that is called off meanwhile.
    pub(super) fn call_unless(&self, verb: &Verb, cancel: Cancel) -> Result<Value, Failure> {
        let mut client = Client::connect(&self.testbed.dir)?;
        if self.testbed.clock.is_simulated() {
            client.wait_without_limit();
        }
        let socket = client.interrupter().map_err(Failure::machinery)?;
        let (answer, answered) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(move || answer.send(client.call(verb)));
            loop {
                match answered.recv_timeout(TICK) {
                    Ok(result) => return Ok(result?),
                    Err(mpsc::RecvTimeoutError::Timeout) => {}
                    Err(error) => return Err(Failure::machinery(error)),
                }
                cancel().inspect_err(|_| drop(socket.shutdown(Shutdown::Both)))?;
            }
        })
    }

    /// The scenario's events so far, one on each line.
    pub(super) fn events(&self, json: bool) -> Result<String, Failure> {
        let mut client = Client::connect(&self.testbed.dir)?;
        let (mut next, end) = (self.first_event, client.status()?.next_event);
        let mut lines = String::new();
        while next < end {
            let page = client.events(next, Duration::ZERO)?;
            for event in &page.events {
                lines +=
                    &if json { serde_json::json!(event).to_string() } else { text::event(event) };
                lines.push('\n');
            }
            next = if page.more { page.next } else { end };
        }
        Ok(lines)
    }
}

fn pretty(value: &impl serde::Serialize) -> String {
    format!("{:#}", serde_json::json!(value))
}

fn has_hit(client: &mut Client, id: u32) -> bool {
    let hits = Expect::Hits { id, at_least: None, within: Some(Span::default()) };
    !matches!(client.call(&Verb::Expect(hits)), Err(Error { kind: ErrorKind::Failed, .. }))
}
