//! The folder of `--report`: which files go into it, and the removal of an earlier run's.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Component, Path, PathBuf};

use flate2::read::GzDecoder;

use crate::control::Error;
use crate::record::{Core, Run};
use crate::report::results;
use crate::report::wording::guest_text;

pub(super) const EVENTS: &str = "events.jsonl";
pub(super) const PAGE: &str = "report.html";
pub(super) const JUNIT: &str = "junit.xml";
const CONSOLE_SUFFIX: &str = "-console.log";
const STATE_SUFFIX: &str = "-state.txt";
const CORE_SUFFIX: &str = ".core";
const BACKTRACE_SUFFIX: &str = "-backtrace.txt";
/// Lists the hosts' files, whose names vary. The next run removes those and no file of the user's.
pub(super) const MANIFEST: &str = ".vhost-alua-files";

/// Makes `folder` and checks that it takes files, so that a run need not find out at its end.
/// Removes an earlier report, which would pass for this run's if this run were killed.
pub fn prepare(folder: &Path) -> Result<(), Error> {
    prepare_to_resume(folder)?;
    remove(folder, &[])
}

/// As [`prepare`], but it removes only the page and JUnit.
pub fn prepare_to_resume(folder: &Path) -> Result<(), Error> {
    fs::create_dir_all(folder)
        .and_then(|()| tempfile::tempfile_in(folder))
        .map_err(|error| failure("cannot write a report in", folder, &error))?;
    remove_each(folder, [JUNIT, PAGE].into_iter())
}

/// Removes the report in `folder` and the files called `others`, and no file of the user's.
pub fn remove(folder: &Path, others: &[&str]) -> Result<(), Error> {
    remove_all_but(folder, &[])?;
    remove_each(folder, [results::FILE, EVENTS].iter().chain(others).copied())
}

/// Removes the page, JUnit and the hosts' files, except those in `kept`.
pub(super) fn remove_all_but(folder: &Path, kept: &[&str]) -> Result<(), Error> {
    let manifest = fs::read_to_string(folder.join(MANIFEST)).unwrap_or_default();
    let host_files = manifest.lines().filter(|line| is_host_file(line) && !kept.contains(line));
    remove_each(folder, host_files.chain([MANIFEST, JUNIT, PAGE]))?;
    kept.iter().try_for_each(|name| append(&folder.join(MANIFEST), &format!("{name}\n")))
}

fn remove_each<'a>(folder: &Path, names: impl Iterator<Item = &'a str>) -> Result<(), Error> {
    for name in names {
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

pub(super) fn append(path: &Path, text: &str) -> Result<(), Error> {
    (File::options().append(true).create(true).open(path))
        .and_then(|mut file| file.write_all(text.as_bytes()))
        .map_err(|error| failure("cannot write", path, &error))
}

/// A path that can take no report is the user's mistake. A full or broken disk is not.
pub(super) fn failure(what: &str, path: &Path, error: &std::io::Error) -> Error {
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
pub(super) fn is_host_file(name: &str) -> bool {
    Path::new(name).components().all(|part| matches!(part, Component::Normal(_)))
        && [CONSOLE_SUFFIX, STATE_SUFFIX, CORE_SUFFIX, BACKTRACE_SUFFIX]
            .iter()
            .any(|it| name.ends_with(it))
}

enum Content<'a> {
    Text(&'a str),
    Gzip(&'a [u8]),
}

/// Writes the files of a run's hosts at `place` within `folder`, and gives their names from there.
pub fn write_host_files(folder: &Path, place: &Path, run: &Run) -> Result<Vec<String>, Error> {
    let mut files = Vec::new();
    let name = |stem: &str, suffix| place.join(file_name(stem) + suffix).display().to_string();
    let consoles = run.consoles().map(|(host, text)| (host, CONSOLE_SUFFIX, text));
    let states = (run.hosts.iter())
        .filter_map(|host| Some((host.name.as_str(), STATE_SUFFIX, host.state.as_deref()?)));
    for (host, suffix, text) in consoles.chain(states) {
        files.push((name(host, suffix), Content::Text(text)));
    }
    for (host, core) in run.hosts.iter().flat_map(|it| it.cores.iter().map(move |core| (it, core)))
    {
        let stem = format!("{}-{}", host.name, core.name);
        files.push((name(&stem, CORE_SUFFIX), Content::Gzip(&core.gzip)));
        files.extend(
            core.backtrace.iter().map(|it| (name(&stem, BACKTRACE_SUFFIX), Content::Text(it))),
        );
    }
    let list: String = files.iter().map(|(name, _)| format!("{name}\n")).collect();
    append(&folder.join(MANIFEST), &list)?;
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
    })?;
    Ok(files.into_iter().map(|(name, _)| name).collect())
}

/// The scenario's file name without its extension, with `-2` and so on where that is in use.
pub(super) fn scenario_folder(
    folder: &Path,
    scenario: &str,
    taken: &mut HashSet<String>,
) -> String {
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
