//! A report that grows by a scenario at a time, so that a run which is cut short can be resumed, and
//! the reports of several runs merged.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use super::files::{self, EVENTS, JUNIT, MANIFEST, PAGE, append, failure, save};
use super::{index, junit, page, text};
use crate::control::{Error, Event};
use crate::record::Run;
use crate::report::entry::{Drawn, Entry};
use crate::report::results::{self, Plan};
use crate::report::wording::one_line;
use crate::text::FileError;

pub struct Report {
    folder: PathBuf,
    /// Without one, it keeps no `results.jsonl`.
    plan: Option<Plan>,
    /// The hosts' files go beside the page.
    is_single: bool,
    /// The folders of the scenarios.
    taken: HashSet<String>,
}

/// Writes the report of `runs` into `folder`, in place of any earlier one.
pub fn write(folder: &Path, runs: &[Run]) -> Result<(), Error> {
    let mut report = Report::new(folder, None, runs.len() == 1)?;
    let names = unique_names(runs.iter().map(|run| run.name.as_str()));
    let add = |(run, name)| {
        let mut entry = Entry { name, ..Entry::new(run) };
        report.add(&mut entry, run).map(|()| entry)
    };
    let entries = runs.iter().zip(names).map(add).collect::<Result<Vec<_>, _>>()?;
    report.finish(&entries)
}

/// Writes the report of scenarios that never began because of `error`, such as a syntax error.
/// Each of `names` becomes a test case with that error.
pub fn write_not_started(folder: &Path, names: &[String], error: &Error) -> Result<(), Error> {
    let run =
        |name: &String| Run { name: name.clone(), error: Some(error.clone()), ..Run::default() };
    write(folder, &names.iter().map(run).collect::<Vec<_>>())
}

/// Each name, with ` (2)` and so on after a repeat, since CI merges test cases of one name.
pub fn unique_names<'a>(names: impl Iterator<Item = &'a str> + Clone) -> Vec<String> {
    let given: HashSet<_> = names.clone().map(one_line).collect();
    let mut taken = HashSet::new();
    let unique = |own: &str| {
        let (mut name, mut number) = (own.to_owned(), 1);
        while (number > 1 && given.contains(&one_line(&name))) || !taken.insert(one_line(&name)) {
            number += 1;
            name = format!("{own} ({number})");
        }
        name
    };
    names.map(unique).collect()
}

pub fn draw(run: &Run) -> Drawn {
    let (html, longest_pause) =
        if run.is_skipped() { Default::default() } else { page::section(run) };
    Drawn { longest_pause, details: text::failure(run), log: junit::log(run), html }
}

impl Report {
    /// Removes any earlier report.
    pub fn new(folder: &Path, plan: Option<Plan>, is_single: bool) -> Result<Self, Error> {
        files::prepare(folder)?;
        save(&folder.join(EVENTS), "")?;
        let report = Self { folder: folder.to_owned(), plan, is_single, taken: HashSet::new() };
        report.write_results([]).map(|()| report)
    }

    /// Keeps those entries of the report that is in `folder`, and nothing else of it.
    pub fn resume(
        folder: &Path,
        plan: Plan,
        kept: &[&Entry],
        is_single: bool,
    ) -> Result<Self, Error> {
        if kept.is_empty() {
            return Self::new(folder, Some(plan), is_single);
        }
        let own = Vec::from_iter(kept.iter().flat_map(|it| &it.files).map(String::as_str));
        let taken = own.iter().filter_map(|it| Some(it.split_once('/')?.0.to_owned())).collect();
        let report = Self { folder: folder.to_owned(), plan: Some(plan), is_single, taken };
        report.write_results(kept.iter().copied())?;
        let names = kept.iter().map(|it| (it.name.as_str(), it.name.as_str())).collect();
        replace(&folder.join(EVENTS), |new| copy_events(&folder.join(EVENTS), new, &names))?;
        files::remove_all_but(folder, &own).map(|()| report)
    }

    /// Gives `entry` its files and what is drawn of `run`. Its line is the last to be written.
    pub fn add(&mut self, entry: &mut Entry, run: &Run) -> Result<(), Error> {
        #[derive(serde::Serialize)]
        struct Line<'a> {
            #[serde(flatten)]
            event: &'a Event,
            scenario: &'a str,
        }
        entry.drawn = draw(run);
        let lines =
            run.events.iter().map(|event| results::line(&Line { event, scenario: &entry.name }));
        append(&self.folder.join(EVENTS), &lines.collect::<Result<String, _>>()?)?;
        if run.consoles().next().is_some() {
            let place = self.place(&run.name);
            entry.files = files::write_host_files(&self.folder, &place, run)?;
        }
        self.note(entry)
    }

    /// Copies scenarios of the report in `from`, each under a new name.
    pub fn adopt(
        &mut self,
        from: &Path,
        entries: &mut [Entry],
        names: &[String],
    ) -> Result<(), Error> {
        let renamed = entries.iter().zip(names).map(|(it, new)| (it.name.as_str(), new.as_str()));
        copy_events(&from.join(EVENTS), &self.folder.join(EVENTS), &renamed.collect())?;
        for (entry, name) in entries.iter_mut().zip(names) {
            let place =
                if entry.files.is_empty() { PathBuf::new() } else { self.place(&entry.name) };
            entry.name.clone_from(name);
            for file in &mut entry.files {
                let source = from.join(&*file);
                // A report that was downloaded must not have us publish this machine's files.
                let is_inside =
                    source.canonicalize().and_then(|it| Ok(it.starts_with(from.canonicalize()?)));
                let is_inside =
                    is_inside.map_err(|error| FileError::new(source.display(), error))?;
                if !files::is_host_file(file) || !is_inside || !source.is_file() {
                    return Err(
                        FileError::new(source.display(), "is no file of that report").into()
                    );
                }
                *file = place.join(source.file_name().unwrap_or_default()).display().to_string();
                append(&self.folder.join(MANIFEST), &format!("{file}\n"))?;
                let target = self.folder.join(&*file);
                (fs::create_dir_all(self.folder.join(&place))
                    .and_then(|()| fs::copy(&source, &target)))
                .map_err(|error| failure("cannot write", &target, &error))?;
            }
        }
        Ok(())
    }

    /// Writes the page and JUnit. Until then there is neither, so none passes for that of a whole run.
    /// The results are written anew, as a baseline may have been updated since.
    pub fn finish(&self, entries: &[Entry]) -> Result<(), Error> {
        self.write_results(entries)?;
        save(&self.folder.join(PAGE), &index::render(entries))?;
        save(&self.folder.join(JUNIT), &junit::render(entries))
    }

    fn place(&mut self, scenario: &str) -> PathBuf {
        match self.is_single {
            true => PathBuf::new(),
            false => files::scenario_folder(&self.folder, scenario, &mut self.taken).into(),
        }
    }

    fn note(&self, entry: &Entry) -> Result<(), Error> {
        match self.plan {
            Some(_) => append(&self.folder.join(results::FILE), &results::line(entry)?),
            None => Ok(()),
        }
    }

    fn write_results<'a>(&self, entries: impl IntoIterator<Item = &'a Entry>) -> Result<(), Error> {
        let Some(plan) = &self.plan else { return Ok(()) };
        let lines = entries.into_iter().map(results::line).collect::<Result<String, _>>()?;
        replace(&self.folder.join(results::FILE), |new| save(new, &(results::line(plan)? + &lines)))
    }
}

/// `fill` writes the file that it is given, which then takes the place of `path`.
fn replace(path: &Path, fill: impl FnOnce(&Path) -> Result<(), Error>) -> Result<(), Error> {
    let new = path.with_extension("new");
    save(&new, "")?;
    fill(&new)
        .and_then(|()| {
            fs::rename(&new, path).map_err(|error| failure("cannot replace", path, &error))
        })
        .inspect_err(|_| drop(fs::remove_file(&new)))
}

/// Appends the events of the scenarios in `names`, each under the name that it has there.
fn copy_events(from: &Path, to: &Path, names: &HashMap<&str, &str>) -> Result<(), Error> {
    let unwritable = |error| failure("cannot write", to, &error);
    let mut file = BufWriter::new(File::options().append(true).open(to).map_err(unwritable)?);
    results::for_each_line(from, |line, mistake| {
        let mut event: serde_json::Map<_, _> = serde_json::from_slice(line)
            .map_err(|error| mistake(&format!("is no event: {error}")))?;
        let Some(&name) = event.get("scenario").and_then(|it| names.get(it.as_str()?)) else {
            return Ok(());
        };
        event.insert("scenario".to_owned(), name.into());
        file.write_all(results::line(&event)?.as_bytes()).map_err(unwritable)
    })?;
    file.flush().map_err(unwritable)
}
