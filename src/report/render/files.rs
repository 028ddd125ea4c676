//! The folder of `--report`: which files go into it, and the removal of an earlier run's.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Component, Path, PathBuf};

use flate2::read::GzDecoder;

use super::{junit, page};
use crate::control::{Error, Event};
use crate::record::{Core, Run};
use crate::report::wording::{guest_text, one_line};

const EVENTS: &str = "events.jsonl";
pub(super) const PAGE: &str = "report.html";
pub(super) const JUNIT: &str = "junit.xml";
const CONSOLE_SUFFIX: &str = "-console.log";
const STATE_SUFFIX: &str = "-state.txt";
const CORE_SUFFIX: &str = ".core";
const BACKTRACE_SUFFIX: &str = "-backtrace.txt";
/// Lists the hosts' files, whose names vary. The next run removes those and no file of the user's.
const MANIFEST: &str = ".vhost-alua-files";

/// Writes the report of `runs` into `folder`, in place of any earlier one.
pub fn write(folder: &Path, runs: &[Run]) -> Result<(), Error> {
    prepare(folder)?;
    let names = unique_names(runs);
    let named: Vec<_> = names.iter().map(String::as_str).zip(runs).collect();
    save(&folder.join(EVENTS), &event_lines(&named)?)?;
    save(&folder.join(PAGE), &page::render(&named))?;
    save(&folder.join(JUNIT), &junit::render(&named))?;
    write_host_files(folder, runs)
}

/// Writes the report of scenarios that never began because of `error`, such as a syntax error.
/// Each of `names` becomes a test case with that error.
pub fn write_not_started(folder: &Path, names: &[String], error: &Error) -> Result<(), Error> {
    let run =
        |name: &String| Run { name: name.clone(), error: Some(error.clone()), ..Run::default() };
    write(folder, &names.iter().map(run).collect::<Vec<_>>())
}

/// Makes `folder` and checks that it takes files, so that a run need not find out at its end.
/// Removes an earlier report, which would pass for this run's if this run were killed.
pub fn prepare(folder: &Path) -> Result<(), Error> {
    fs::create_dir_all(folder)
        .and_then(|()| tempfile::tempfile_in(folder))
        .map_err(|error| failure("cannot write a report in", folder, &error))?;
    remove(folder, &[])
}

/// Removes the report in `folder` and the files called `others`, and no file of the user's.
pub fn remove(folder: &Path, others: &[&str]) -> Result<(), Error> {
    let manifest = fs::read_to_string(folder.join(MANIFEST)).unwrap_or_default();
    let host_files = manifest.lines().filter(|line| is_host_file(line));
    for name in host_files.chain([MANIFEST, JUNIT, PAGE, EVENTS]).chain(others.iter().copied()) {
        let path = folder.join(name);
        if let Err(error) = fs::remove_file(&path)
            && error.kind() != ErrorKind::NotFound
        {
            return Err(failure("cannot replace", &path, &error));
        }
        if let Some((scenario, _)) = name.split_once('/') {
            // This fails, as it should, while the scenario's folder has other files.
            let _ = fs::remove_dir(folder.join(scenario));
        }
    }
    Ok(())
}

/// Writes one file of a report.
pub fn save(path: &Path, text: &str) -> Result<(), Error> {
    fs::write(path, text).map_err(|error| failure("cannot write", path, &error))
}

/// A path that can take no report is the user's mistake. A full or broken disk is not.
fn failure(what: &str, path: &Path, error: &std::io::Error) -> Error {
    let message = format!("{what} {}: {error}", path.display());
    match error.kind() {
        ErrorKind::NotFound
        | ErrorKind::PermissionDenied
        | ErrorKind::AlreadyExists
        | ErrorKind::NotADirectory
        | ErrorKind::IsADirectory
        | ErrorKind::ReadOnlyFilesystem
        | ErrorKind::InvalidFilename
        | ErrorKind::InvalidInput
        | ErrorKind::Unsupported => Error::usage(message),
        _ => Error::refused(message),
    }
}

/// Whether a line of the manifest names a host's file inside the folder.
fn is_host_file(name: &str) -> bool {
    Path::new(name).components().all(|part| matches!(part, Component::Normal(_)))
        && [CONSOLE_SUFFIX, STATE_SUFFIX, CORE_SUFFIX, BACKTRACE_SUFFIX]
            .iter()
            .any(|it| name.ends_with(it))
}

/// Each run's name, with ` (2)` and so on after a repeat, since CI merges test cases of one name.
fn unique_names(runs: &[Run]) -> Vec<String> {
    let given: HashSet<_> = runs.iter().map(|run| one_line(&run.name)).collect();
    let mut taken = HashSet::new();
    let unique = |run: &Run| {
        let (mut name, mut number) = (run.name.clone(), 1);
        while (number > 1 && given.contains(&one_line(&name))) || !taken.insert(one_line(&name)) {
            number += 1;
            name = format!("{} ({number})", run.name);
        }
        name
    };
    runs.iter().map(unique).collect()
}

fn event_lines(runs: &[(&str, &Run)]) -> Result<String, Error> {
    #[derive(serde::Serialize)]
    struct Line<'a> {
        #[serde(flatten)]
        event: &'a Event,
        scenario: &'a str,
    }
    runs.iter()
        .flat_map(|(scenario, run)| run.events.iter().map(move |event| Line { event, scenario }))
        .map(|line| Ok(serde_json::to_string(&line).map_err(Error::refused)? + "\n"))
        .collect()
}

enum Content<'a> {
    Text(&'a str),
    Gzip(&'a [u8]),
}

fn write_host_files(folder: &Path, runs: &[Run]) -> Result<(), Error> {
    let mut files = Vec::new();
    let mut taken = HashSet::new();
    for run in runs.iter().filter(|run| run.consoles().next().is_some()) {
        let place = match runs {
            [_] => PathBuf::new(),
            _ => scenario_folder(folder, &run.name, &mut taken).into(),
        };
        let consoles = run.consoles().map(|(host, text)| (host, CONSOLE_SUFFIX, text));
        let states = (run.hosts.iter())
            .filter_map(|host| Some((host.name.as_str(), STATE_SUFFIX, host.state.as_deref()?)));
        for (host, suffix, text) in consoles.chain(states) {
            files.push((place.join(file_name(host) + suffix), Content::Text(text)));
        }
        for (host, core) in
            run.hosts.iter().flat_map(|it| it.cores.iter().map(move |core| (it, core)))
        {
            let name =
                |suffix| place.join(file_name(&format!("{}-{}", host.name, core.name)) + suffix);
            files.push((name(CORE_SUFFIX), Content::Gzip(&core.gzip)));
            files.extend(
                core.backtrace.iter().map(|it| (name(BACKTRACE_SUFFIX), Content::Text(it))),
            );
        }
    }
    if !files.is_empty() {
        let list: String = files.iter().map(|(name, _)| format!("{}\n", name.display())).collect();
        save(&folder.join(MANIFEST), &list)?;
    }
    files.iter().try_for_each(|(name, content)| {
        let path = folder.join(name);
        let parent = path.parent().unwrap_or(folder);
        fs::create_dir_all(parent).map_err(|error| failure("cannot write", parent, &error))?;
        match content {
            Content::Text(text) => {
                let text = guest_text(text);
                save(&path, &if text.is_empty() { text } else { text + "\n" })
            }
            Content::Gzip(bytes) => File::create(&path)
                .and_then(|mut file| {
                    io::copy(&mut GzDecoder::new(*bytes).take(Core::MAX_BYTES), &mut file)
                })
                .map(drop)
                .map_err(|error| failure("cannot write", &path, &error)),
        }
    })
}

/// The scenario's file name without its extension, with `-2` and so on where that is in use.
fn scenario_folder(folder: &Path, scenario: &str, taken: &mut HashSet<String>) -> String {
    let stem = file_name(&Path::new(scenario).file_stem().unwrap_or_default().to_string_lossy());
    let (mut name, mut number) = (stem.clone(), 1);
    // `chaos` keeps the report of a shrunk failure in a folder that is named after its seed.
    let is_in_use = |path: PathBuf| path.is_file() || path.join(PAGE).exists();
    while is_in_use(folder.join(&name)) || !taken.insert(name.clone()) {
        number += 1;
        name = format!("{stem}-{number}");
    }
    name
}

pub(super) fn file_name(text: &str) -> String {
    let plain = |c: char| if c.is_alphanumeric() || c == '-' { c } else { '_' };
    let name: String = text.chars().take(48).map(plain).collect();
    if name.is_empty() { "_".into() } else { name }
}
