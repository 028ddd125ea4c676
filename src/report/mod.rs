//! Showing what an array did: as text for a terminal, and as the files of `--report`.

mod chart;
mod findings;
mod grid;
mod history;
#[allow(dead_code)]
mod host;
mod junit;
mod page;
mod pauses;
mod run;
mod series;
mod status;
#[cfg(test)]
mod tests;
pub mod text;
mod wording;

use std::fs;
use std::path::Path;

pub use grid::Look;
#[allow(unused_imports)]
pub use host::{CommandTimeout, HostRecord, LogLine, LogSource, PathBelief, PathChange, Workload};
pub use run::{Console, Outcome, Run, Step};
pub use series::Series;
pub use status::status_tables;

use crate::control::{Error, Event};

/// Writes `events.jsonl`, `junit.xml` and `report.html` into `folder`, which is made if need be.
pub fn write(folder: &Path, runs: &[Run]) -> Result<(), Error> {
    prepare(folder)?;
    save(&folder.join("events.jsonl"), &event_lines(runs)?)?;
    save(&folder.join("report.html"), &page::render(runs))?;
    save(&folder.join("junit.xml"), &junit::render(runs))
}

/// Writes the report of scenarios that never began because of `error`, such as a syntax error.
/// Each of `names` becomes a test case with that error.
#[allow(dead_code)]
pub fn write_not_started(folder: &Path, names: &[String], error: &Error) -> Result<(), Error> {
    let run =
        |name: &String| Run { name: name.clone(), error: Some(error.clone()), ..Run::default() };
    write(folder, &names.iter().map(run).collect::<Vec<_>>())
}

/// Makes `folder` and checks that it takes files, so that a run need not find out at its end.
pub fn prepare(folder: &Path) -> Result<(), Error> {
    fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder)).map(drop).map_err(
        |error| Error::usage(format!("cannot write a report in {}: {error}", folder.display())),
    )
}

fn event_lines(runs: &[Run]) -> Result<String, Error> {
    #[derive(serde::Serialize)]
    struct Line<'a> {
        #[serde(flatten)]
        event: &'a Event,
        scenario: &'a str,
    }
    runs.iter()
        .flat_map(|run| run.events.iter().map(|event| Line { event, scenario: &run.name }))
        .map(|line| Ok(serde_json::to_string(&line).map_err(Error::refused)? + "\n"))
        .collect()
}

/// Writes one file of a report.
pub fn save(path: &Path, text: &str) -> Result<(), Error> {
    fs::write(path, text)
        .map_err(|error| Error::usage(format!("cannot write {}: {error}", path.display())))
}
