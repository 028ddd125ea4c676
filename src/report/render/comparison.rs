//! The table of `compare`, with a row for each scenario and a column for each guest and choice of
//! settings: as text, as JSON and as a page.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;

use indexmap::IndexMap;
use maud::{Markup, html};
use serde::Serialize;
use serde_json::{Value, json};

use super::grid::{Cell, Grid, Look};
use super::spread::KINDS;
use super::{files, host_page, page, settings};
use crate::control::{Error, ErrorKind};
use crate::record::Run;
use crate::report::analysis::figures::{Figures, Spread};
use crate::report::analysis::findings;
use crate::report::analysis::pauses::Pauses;
use crate::report::wording::{duration, one_line};

/// The version of the JSON.
const VERSION: u32 = 1;

/// A guest, and the values that `--vary` gives it.
#[derive(Debug, Clone, Default)]
pub struct Column {
    /// `None` for the only guest, if no `--guest` names it.
    pub guest: Option<String>,
    pub varied: Vec<(String, String)>,
}

impl Column {
    fn guest(&self) -> &str {
        self.guest.as_deref().unwrap_or("default")
    }

    /// The parts of its name. There is one at least.
    fn words(&self) -> Vec<String> {
        let guest =
            (self.guest.is_some() || self.varied.is_empty()).then(|| self.guest().to_owned());
        let varied = self.varied.iter().map(|(key, value)| format!("{key}={value}"));
        guest.into_iter().chain(varied).collect()
    }

    pub fn name(&self) -> String {
        self.words().join(" ")
    }
}

#[derive(Debug)]
pub struct Comparison {
    columns: Vec<Column>,
    /// The columns' names, each with the name of its folder.
    names: Vec<(String, String)>,
    scenarios: Vec<(String, String)>,
    /// By row, and then by column.
    results: Vec<Vec<Tally>>,
}

/// The runs of one scenario on one guest.
#[derive(Debug, Clone, Default, Serialize)]
struct Tally {
    scenario: String,
    guest: String,
    passed: usize,
    failed: usize,
    /// Those that gave no verdict on the host.
    broken: usize,
    kernel: Option<String>,
    multipath_tools: Option<String>,
    /// In seconds, over all the runs.
    longest_pause: Option<f64>,
    /// Why the first run that did not pass did not.
    cause: Option<String>,
    varied: IndexMap<String, String>,
    /// One for each run.
    runs: Vec<Figures>,
    /// By the names of the figures.
    spread: IndexMap<&'static str, Option<Spread>>,
    /// Those of the first run that has any.
    in_force: Vec<Value>,
    #[serde(skip)]
    versions: Option<String>,
}

impl Tally {
    fn runs(&self) -> usize {
        self.passed + self.failed + self.broken
    }

    /// The verdict, and its class on the page.
    fn verdict(&self) -> (String, &'static str) {
        let share = |count| {
            if self.runs() > 1 { format!(" {count}/{}", self.runs()) } else { String::new() }
        };
        match *self {
            Self { broken: broken @ 1.., .. } => (format!("error{}", share(broken)), "error"),
            Self { passed: 0, failed: 0, .. } => ("not run".to_owned(), "error"),
            Self { passed, failed: 0, .. } => (format!("pass{}", share(passed)), "passed"),
            Self { passed: 0, failed, .. } => (format!("fail{}", share(failed)), "failed"),
            Self { failed, .. } => (format!("flaky: fail{}", share(failed)), "failed"),
        }
    }

    fn pause(&self) -> String {
        self.longest_pause.map_or(String::new(), |seconds| format!("pause {}", duration(seconds)))
    }
}

impl Comparison {
    pub fn new(columns: Vec<Column>, scenarios: Vec<String>) -> Result<Self, Error> {
        let results = vec![vec![Tally::default(); columns.len()]; scenarios.len()];
        Ok(Self {
            names: with_folders(columns.iter().map(Column::name).collect(), "guest")?,
            columns,
            scenarios: with_folders(scenarios, "scenario")?,
            results,
        })
    }

    fn folder(&self, row: usize, column: usize) -> String {
        format!("{}/{}", self.names[column].1, self.scenarios[row].1)
    }

    /// Takes the runs of one cell, and writes their report below `folder`.
    pub fn add(
        &mut self,
        row: usize,
        column: usize,
        runs: &[Run],
        folder: Option<&Path>,
    ) -> Result<(), Error> {
        let kinds = || runs.iter().filter_map(|run| Some(run.error.as_ref()?.kind));
        let failed = kinds().filter(|&kind| kind == ErrorKind::Failed).count();
        let host = runs.iter().find_map(|run| run.hosts.first());
        let figures = Vec::from_iter(runs.iter().map(|run| Figures::new(run, &Pauses::new(run))));
        let pauses = figures.iter().filter_map(|it| Some(it.longest_pause?.seconds));
        self.results[row][column] = Tally {
            scenario: self.scenarios[row].0.clone(),
            guest: self.columns[column].guest().to_owned(),
            passed: runs.len() - kinds().count(),
            failed,
            broken: kinds().count() - failed,
            kernel: host.and_then(|host| host.kernel.clone()),
            multipath_tools: host.and_then(|host| host.multipathd.clone()),
            longest_pause: pauses.reduce(f64::max),
            cause: runs.iter().find_map(findings::headline),
            varied: self.columns[column].varied.iter().cloned().collect(),
            spread: KINDS.iter().map(|kind| (kind.key, kind.spread(&figures))).collect(),
            runs: figures,
            in_force: runs.iter().map(settings::json).find(|it| !it.is_empty()).unwrap_or_default(),
            versions: host.and_then(host_page::software),
        };
        folder.map_or(Ok(()), |folder| {
            super::folder::write(&folder.join(self.folder(row, column)), runs)
        })
    }

    /// A scenario's `vm` line can give a guest other versions than it has in the other rows.
    fn versions(&self, guest: &str) -> String {
        let tallies = self.results.iter().flatten().filter(|tally| tally.guest == guest);
        let all: BTreeSet<_> = tallies.filter_map(|tally| tally.versions.as_deref()).collect();
        Vec::from_iter(all).join("; ")
    }

    /// Such as `old: Linux 6.1.0, multipath-tools 0.9.4`, for each guest.
    fn guests(&self) -> Vec<String> {
        let guests = self.columns.chunk_by(|a, b| a.guest == b.guest).map(|all| &all[0]);
        let describe = |column: &Column| {
            let name = column.guest.as_ref().map(|name| one_line(name) + ": ");
            name.unwrap_or_default() + &self.versions(column.guest())
        };
        guests.map(describe).collect()
    }

    fn footer(&self) -> String {
        self.guests().iter().map(|line| format!("\n{line}")).collect()
    }

    pub fn table(&self, look: Look) -> String {
        let names = self.names.iter().map(|(name, _)| Cell::heading(one_line(name)));
        let mut grid = Grid(vec![[Cell::heading("SCENARIO")].into_iter().chain(names).collect()]);
        for ((name, _), row) in self.scenarios.iter().zip(&self.results) {
            let cell = |it: &Tally| {
                Cell::new(format!("{}, {}", it.verdict().0, it.pause()).trim_end_matches(", "))
            };
            grid.0.push(
                [Cell::new(one_line(name))].into_iter().chain(row.iter().map(cell)).collect(),
            );
        }
        grid.render(look) + &self.footer()
    }

    /// As [`Self::table`], with a line for each figure.
    pub fn table_of_figures(&self, look: Look) -> String {
        let words = Vec::from_iter(self.columns.iter().map(Column::words));
        let mut grid = Grid::default();
        for at in 0..words[0].len() {
            let first = Cell::heading(if at == 0 { "SCENARIO" } else { "" });
            let names = words.iter().map(|words| Cell::heading(&words[at]));
            grid.0.push([first].into_iter().chain(names).collect());
        }
        for ((name, _), row) in self.scenarios.iter().zip(&self.results) {
            let mut add = |title: &str, text: &dyn Fn(&Tally) -> String| {
                let cells = [title.to_owned()].into_iter().chain(row.iter().map(text));
                grid.0.push(cells.map(Cell::new).collect());
            };
            add(name, &|tally| tally.verdict().0);
            for kind in KINDS {
                add(&format!("  {}", kind.name), &|tally| kind.text(&tally.runs));
            }
        }
        grid.render_folded(1, look) + &self.footer()
    }

    pub fn json(&self) -> Value {
        json!({"version": VERSION, "results": self.results.concat()})
    }

    fn is_varied(&self) -> bool {
        self.columns.iter().any(|column| !column.varied.is_empty())
    }

    pub fn write_page(&self, folder: &Path) -> Result<(), Error> {
        let title = if self.is_varied() { "Scenarios by setting" } else { "Scenarios by guest" };
        let body = html! {
            section {
                h1 { (title) }
                @for guest in self.guests() { p.description { (guest) } }
                @for row in 0..self.scenarios.len() { (self.drawing(row)) }
                p.dim {
                    "A bar is the median of a cell's runs, and a tick is one run. The bars of one scenario share a scale. "
                    "A + means that a run ended first. Each verdict leads to its runs, and the settings that were in force."
                }
            }
        };
        files::save(&folder.join(files::PAGE), &page::document(title, body))
    }

    /// One scenario. Its cells stand one above another, so that their bars can be compared.
    fn drawing(&self, row: usize) -> Markup {
        let spreads = self.results[row].iter().flat_map(|tally| tally.spread.values().flatten());
        let longest = spreads.map(|spread| spread.max).fold(0.0, f64::max);
        html! {
            h2 { (one_line(&self.scenarios[row].0)) }
            table.compared {
                tr { th {} th { "verdict" } @for kind in KINDS { th { (kind.name) } } }
                @for (column, tally) in self.results[row].iter().enumerate() {
                    @let (verdict, class) = tally.verdict();
                    tr {
                        td { @for word in self.columns[column].words() { div { strong { (one_line(&word)) } } } }
                        td {
                            a href={(self.folder(row, column)) "/" (files::PAGE)} title=[tally.cause.as_deref().map(one_line)] {
                                span class={"badge " (class)} { (verdict) }
                            }
                        }
                        @for kind in KINDS { td { (kind.text(&tally.runs)) (kind.bar(&tally.runs, longest)) } }
                    }
                }
            }
        }
    }

    /// A run that broke down outranks a difference, as it may hide or fake one.
    pub fn verdict(&self) -> Result<(), Error> {
        let columns = if self.is_varied() { "columns" } else { "guests" };
        let names = |is_so: &dyn Fn(&[Tally]) -> bool| {
            let rows = self.scenarios.iter().zip(&self.results).filter(|(_, row)| is_so(row));
            Some(Vec::from_iter(rows.map(|((name, _), _)| name.as_str())).join(", "))
                .filter(|it| !it.is_empty())
        };
        let outcomes = |it: &Tally| (it.passed != 0, it.failed != 0);
        if let Some(names) = names(&|row| row.iter().any(|it| it.broken != 0)) {
            return Err(Error::refused(format!("a run broke down in: {names}")));
        }
        names(&|row| row.iter().any(|it| outcomes(it) != outcomes(&row[0])))
            .map_or(Ok(()), |names| Err(Error::failed(format!("the {columns} differ in: {names}"))))
    }
}

/// Each name with a folder's name that no other has. Letter case may not tell folders apart.
fn with_folders(names: Vec<String>, noun: &str) -> Result<Vec<(String, String)>, Error> {
    let (mut given, mut taken) = (HashSet::new(), HashSet::new());
    let with_folder = |name: String| {
        if !given.insert(name.clone()) {
            return Err(Error::usage(format!("the {noun} {name} is given twice")));
        }
        let stem = files::file_name(
            name.rsplit('/').next().unwrap_or_default().trim_end_matches(".scenario"),
        );
        let (mut folder, mut number) = (stem.clone(), 1);
        while !taken.insert(folder.to_lowercase()) {
            number += 1;
            folder = format!("{stem}-{number}");
        }
        Ok((name, folder))
    };
    names.into_iter().map(with_folder).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each cell is a run for each letter: passed, failed or broken.
    fn compared(cells: [&str; 2]) -> (String, Option<u8>) {
        let columns =
            ["a", "b"].map(|name| Column { guest: Some(name.into()), varied: Vec::new() });
        let mut comparison = Comparison::new(columns.into(), vec!["s".into()]).unwrap();
        for (column, letters) in cells.iter().enumerate() {
            let run = |letter| Run {
                error: [('f', Error::failed("")), ('b', Error::refused(""))]
                    .into_iter()
                    .find(|it| it.0 == letter)
                    .map(|it| it.1),
                ..Run::default()
            };
            comparison.add(0, column, &Vec::from_iter(letters.chars().map(run)), None).unwrap();
        }
        let verdicts = comparison.results[0].iter().map(|it| it.verdict().0);
        (
            Vec::from_iter(verdicts).join(" | "),
            comparison.verdict().err().map(|it| it.kind.exit_status()),
        )
    }

    #[test]
    fn guests_differ_unless_both_pass_both_fail_or_both_are_flaky() {
        for (cells, verdicts, status) in [
            (["p", "p"], "pass | pass", None),
            (["f", "f"], "fail | fail", None),
            (["f", "p"], "fail | pass", Some(1)),
            (["ppf", "fff"], "flaky: fail 1/3 | fail 3/3", Some(1)),
            (["ppf", "pff"], "flaky: fail 1/3 | flaky: fail 2/3", None),
            (["pp", "fb"], "pass 2/2 | error 1/2", Some(3)),
        ] {
            assert_eq!(compared(cells), (verdicts.to_owned(), status));
        }
    }

    #[test]
    fn no_name_leads_out_of_the_folder_or_into_anothers() {
        let names = ["..", "x/..", "6.1", "6_1", "a/Demo.scenario", "demo"].map(String::from);
        let folders: Vec<_> =
            with_folders(names.into(), "").unwrap().into_iter().map(|it| it.1).collect();
        assert_eq!(folders, ["__", "__-2", "6_1", "6_1-2", "Demo", "demo-2"]);
    }
}
