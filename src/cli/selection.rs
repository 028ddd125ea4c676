//! Which scenarios a `run` has: those that are named, a folder's or bundled ones, less `--skip`, and of
//! the rest one shard.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::clock::ClockKind;
use crate::control::Error;
use crate::scenario::{BUNDLED, Bundled, Line, Scenario, ScenarioKind, Step, unrolled};
use crate::text::FileError;
use crate::units::Shard;

const MAX_FILES: usize = 10_000;
const MAX_DEPTH: usize = 16;
/// For a scenario whose time is not known: to start its guests, and for each step.
const START_TIME: Duration = Duration::from_secs(5);
const STEP_TIME: Duration = Duration::from_millis(500);
/// About how much faster a simulated clock runs while the guest waits.
const SIMULATED_SPEED: u32 = 50;

#[derive(Debug, clap::Args)]
pub struct Selection {
    /// A file, a folder of NAME.scenario files, or the name of a bundled scenario
    #[arg(value_name = "SCENARIO", required_unless_present_any = ["list", "all", "kind"])]
    scenarios: Vec<PathBuf>,
    /// Take every bundled scenario
    #[arg(long, conflicts_with = "kind")]
    all: bool,
    /// Take the bundled scenarios of this kind; may be repeated
    #[arg(long, value_name = "KIND", ignore_case = true, value_delimiter = ',')]
    kind: Vec<ScenarioKind>,
    /// Leave this scenario out; may be repeated
    #[arg(long, value_name = "NAME")]
    skip: Vec<String>,
    /// Take only the Ith of N shares, which are about equally long
    #[arg(long, value_name = "I/N")]
    pub shard: Option<Shard>,
}

#[derive(Debug)]
pub struct Chosen {
    pub scenario: Scenario,
    pub bundled: Option<&'static Bundled>,
    /// `--all` or `--kind` took it, so it is no mistake if the other options do not suit it.
    pub is_implied: bool,
}

impl Selection {
    /// For `--list`, which has every bundled scenario unless told otherwise.
    pub fn default_to(&mut self, kind: Option<ScenarioKind>) {
        self.kind.extend(kind);
        self.all |= self.kind.is_empty() && self.scenarios.is_empty();
    }

    pub fn implies_any(&self) -> bool {
        self.all || !self.kind.is_empty()
    }

    /// Whether the command line leaves it to us how many scenarios there are.
    pub fn is_suite(&self) -> bool {
        self.implies_any() || self.shard.is_some() || self.scenarios.iter().any(|it| is_folder(it))
    }

    /// What was asked for, for the report of a run that could not start.
    pub fn words(&self) -> Vec<String> {
        let named = self.scenarios.iter().map(|path| path.display().to_string());
        let kinds = self.kind.iter().map(|kind| format!("--kind {kind}"));
        self.all.then(|| "--all".to_owned()).into_iter().chain(kinds).chain(named).collect()
    }

    /// Those of every shard, with those of `--skip`.
    pub fn find(&self) -> Result<Vec<Chosen>, Error> {
        let mut paths = Vec::new();
        for path in &self.scenarios {
            let before = paths.len();
            if is_folder(path) {
                add_folder(path, 0, &mut paths)?
            } else {
                paths.push(path.clone())
            }
            if paths.len() == before {
                return Err(FileError::new(path.display(), "has no NAME.scenario file").into());
            }
        }
        let is_named = |it: &Bundled| {
            paths.iter().any(|path| Bundled::named(path).is_some_and(|own| own.name == it.name))
        };
        let implied =
            BUNDLED.iter().filter(|it| (self.all || self.kind.contains(&it.kind)) && !is_named(it));
        let implied = implied
            .map(|it| Ok(Chosen { scenario: it.parse()?, bundled: Some(it), is_implied: true }));
        let named = paths.iter().map(|path| {
            Ok(Chosen {
                scenario: Scenario::find(path)?,
                bundled: Bundled::named(path),
                is_implied: false,
            })
        });
        implied.chain(named).collect()
    }

    /// Applies `--skip` and `--shard`. One list of bundled names to skip may serve for every kind.
    pub fn narrow(&self, mut chosen: Vec<Chosen>) -> Result<Vec<Chosen>, Error> {
        let unbundled = self.skip.iter().filter(|name| Bundled::named(Path::new(name)).is_none());
        check_names("--skip", unbundled, &chosen)?;
        chosen.retain(|it| !self.skip.iter().any(|name| it.is_called(name)));
        if let Some(shard) = self.shard {
            let mut has =
                shard.balanced(&Vec::from_iter(chosen.iter().map(Chosen::seconds))).into_iter();
            chosen.retain(|_| has.next() == Some(true));
        }
        Ok(chosen)
    }
}

pub fn check_names<'a>(
    option: &str,
    names: impl IntoIterator<Item = &'a String>,
    chosen: &[Chosen],
) -> Result<(), Error> {
    match names.into_iter().find(|name| !chosen.iter().any(|it| it.is_called(name))) {
        Some(name) => {
            Err(Error::usage(format!("{option} {name}: no scenario of this run is called that")))
        }
        None => Ok(()),
    }
}

impl Chosen {
    /// By the word that chose it, or by its file's name with or without the extension.
    pub fn is_called(&self, name: &str) -> bool {
        let path = Path::new(&self.scenario.name);
        let mut names =
            [Some(path.as_os_str()), path.file_name(), path.file_stem()].into_iter().flatten();
        names.any(|own| own.eq_ignore_ascii_case(name))
    }

    /// Its name in a baseline, which is the same from any working directory.
    pub fn stem(&self) -> String {
        Path::new(&self.scenario.name)
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    /// About how long it takes. No option bears on this, so that shards agree.
    pub fn seconds(&self) -> u32 {
        let Self { scenario, bundled, .. } = self;
        let speed = if scenario.clock == Some(ClockKind::Simulated) { SIMULATED_SPEED } else { 1 };
        let of_line = |line: &Line| match line.step {
            Step::Sleep { duration } => duration.0 / speed,
            _ => STEP_TIME,
        };
        let lines = unrolled(&scenario.setup).chain(unrolled(&scenario.lines));
        let guessed =
            || (START_TIME + lines.map(of_line).sum()).as_secs().try_into().unwrap_or(u32::MAX);
        bundled.map_or_else(guessed, |it| it.seconds)
    }
}

/// A report has a folder for each scenario, and that must not hide the bundled one.
fn is_folder(path: &Path) -> bool {
    path.is_dir() && Bundled::named(path).is_none()
}

/// In the order of their names. Hidden ones are left out, as editors keep their locks and backups so.
fn add_folder(folder: &Path, depth: usize, paths: &mut Vec<PathBuf>) -> Result<(), FileError> {
    let mistake = |message: String| FileError::new(folder.display(), message);
    if depth > MAX_DEPTH {
        return Err(mistake(format!("is over the limit of {MAX_DEPTH} folders deep")));
    }
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut entries = entries.map_err(|error| mistake(error.to_string()))?;
    entries.retain(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    entries.sort_by_key(fs::DirEntry::file_name);
    for path in entries.iter().map(fs::DirEntry::path) {
        if path.is_dir() {
            add_folder(&path, depth + 1, paths)?;
        } else if path.extension().is_some_and(|it| it.eq_ignore_ascii_case("scenario")) {
            paths.push(path);
        }
        if paths.len() > MAX_FILES {
            return Err(mistake(format!("is over the limit of {MAX_FILES} scenarios")));
        }
    }
    Ok(())
}
