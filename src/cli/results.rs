//! Takes in each scenario of a `run` as it ends: judges it against what is known, says so, and adds it
//! to the report.

use std::path::Path;
use std::time::Duration;

use super::output;
use super::selection::Chosen;
use super::verdict::{announce, headline, show, time_left};
use crate::clock::Clock;
use crate::control::Error;
use crate::failure::Cause;
use crate::record::Run;
use crate::report::results::{self, Plan};
use crate::report::{self, Baseline, Entry, Report, text};
use crate::text::count;
use crate::units::Shard;

pub struct Results<'a> {
    chosen: &'a [Chosen],
    baseline: Option<Baseline>,
    known_failures: &'a [String],
    /// A scenario gets a line of progress, and details only if it sets the exit status.
    is_brief: bool,
    /// One for each scenario, with only its names and inputs until it has ended.
    entries: Vec<Entry>,
    has_ended: Vec<bool>,
    report: Option<Report>,
    /// The first trouble in writing the report, which ends no run.
    trouble: Option<Error>,
    start: Duration,
    /// The estimates of those that have run since then, added up.
    seconds_done: f64,
}

impl<'a> Results<'a> {
    /// `inputs` has a digest for each scenario.
    pub fn new(
        (chosen, inputs): (&'a [Chosen], Vec<String>),
        baseline: Option<Baseline>,
        known_failures: &'a [String],
        is_brief: bool,
    ) -> Self {
        let names = report::unique_names(chosen.iter().map(|it| it.scenario.name.as_str()));
        let entries = (chosen.iter().zip(names).zip(inputs)).map(|((it, name), inputs)| Entry {
            name,
            scenario: it.stem(),
            inputs,
            ..Entry::default()
        });
        Self {
            chosen,
            baseline,
            known_failures,
            is_brief,
            entries: entries.collect(),
            has_ended: vec![false; chosen.len()],
            report: None,
            trouble: None,
            start: Clock::WALL.now(),
            seconds_done: 0.0,
        }
    }

    /// With `resumes`, each verdict in that folder stands if it came from the same inputs.
    pub fn report_in(
        &mut self,
        folder: &Path,
        shard: Option<Shard>,
        resumes: bool,
    ) -> Result<(), Error> {
        let has_earlier = resumes && folder.join(results::FILE).exists();
        let mut earlier = if has_earlier { results::read(folder)?.1 } else { Vec::new() };
        earlier.retain(|it| it.verdict.is_of_host());
        let mut dropped = 0;
        for entry in earlier {
            match self
                .entries
                .iter()
                .position(|it| (&it.name, &it.inputs) == (&entry.name, &entry.inputs))
            {
                Some(index) => self.put(index, entry),
                None => dropped += 1,
            }
        }
        let kept =
            self.entries.iter().zip(&self.has_ended).filter_map(|(it, has)| has.then_some(it));
        let kept = Vec::from_iter(kept);
        if resumes {
            output::note(format_args!(
                "Resuming with {} of {}",
                count(kept.len(), "verdict"),
                self.entries.len()
            ));
        }
        if dropped > 0 {
            let dropped = count(dropped, "verdict");
            output::note(format_args!("Dropping {dropped} of other scenarios, options or guests"));
        }
        let plan = Plan::new(self.entries.iter().map(|it| it.name.clone()).collect(), shard);
        let is_single = self.entries.len() == 1 && !self.is_brief;
        self.report = Some(Report::resume(folder, plan, &kept, is_single)?);
        Ok(())
    }

    /// The indexes of the scenarios that are yet to run.
    pub fn open(&self) -> Vec<usize> {
        (0..self.entries.len()).filter(|&index| !self.has_ended[index]).collect()
    }

    /// `start` is on the wall clock.
    pub fn add(&mut self, index: usize, run: &Run, start: Duration) {
        let Entry { name, scenario, inputs, .. } = self.entries[index].clone();
        self.put(index, Entry { name, scenario, inputs, ..Entry::new(run) });
        if let Some(report) = &mut self.report {
            let trouble = report.add(&mut self.entries[index], run).err();
            self.trouble = self.trouble.take().or(trouble);
        }
        let entry = &self.entries[index];
        if !self.is_brief {
            return announce(run, entry, start);
        }
        if run.first.is_none() && run.cause == Some(Cause::CalledOff) {
            return;
        }
        let seconds = |index: &usize| f64::from(self.chosen[*index].seconds());
        if !run.is_skipped() {
            self.seconds_done += seconds(&index);
        }
        let (open, all) = (self.open(), self.entries.len());
        let left = open.iter().map(seconds).sum::<f64>();
        let pace = Clock::WALL.since(self.start).as_secs_f64() / self.seconds_done;
        let left = Duration::from_secs_f64(if pace.is_finite() { left * pace } else { left });
        let progress = format!("[{}/{all}, {} left]", all - open.len(), time_left(left));
        show(format_args!("{} {progress}", headline(run, entry, start)));
        text::notices(run).lines().for_each(show);
        if entry.status().is_some() && !run.is_skipped() {
            output::note(text::failure(run));
        }
    }

    fn put(&mut self, index: usize, mut entry: Entry) {
        (entry.is_known, entry.news) = (false, None);
        if self.known_failures.iter().any(|name| self.chosen[index].is_called(name)) {
            entry.excuse();
        } else if let Some(baseline) = &self.baseline {
            baseline.judge(&mut entry);
        }
        (self.entries[index], self.has_ended[index]) = (entry, true);
    }

    /// `amend` may change the entries before the report is finished.
    pub fn finish(
        mut self,
        amend: impl FnOnce(&mut [Entry]) -> Result<(), Error>,
    ) -> Result<Vec<Entry>, Error> {
        let amended = amend(&mut self.entries);
        let written = self.report.map_or(Ok(()), |report| report.finish(&self.entries));
        self.trouble.map_or(written.and(amended), Err).map(|()| self.entries)
    }
}
