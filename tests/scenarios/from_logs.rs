//! docs/from-logs.md: the steps of each row make a real guest log that row's lines.

use crate::support::Scratch;

const PAGE: &str = include_str!("../../docs/from-logs.md");
const HIDDEN: &str = "Trouble that multipath should hide";
const VISIBLE: &str = "Errors that reach the application";

fn section(title: &str) -> &'static str {
    PAGE.split("\n## ").find(|section| section.starts_with(title)).unwrap()
}

fn code(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

fn example() -> &'static str {
    PAGE.split("```").nth(1).unwrap().strip_prefix("scenario\n").unwrap()
}

/// A scenario for each row of a section's table, made as the page says.
fn scenarios(title: &str) -> Vec<String> {
    let (opening, _) = example().split_once("mark\n").unwrap();
    let (opening, then) = match code(section(title)).find(|it| it.starts_with("guest !")) {
        Some(command) => (opening.split("load start").next().unwrap(), command),
        None => (opening, ""),
    };
    let rows = section(title).lines().filter(|line| line.starts_with('|')).skip(2);
    let scenario = |row: &str| {
        let [_, lines, _, steps, _] = Vec::from_iter(row.split('|'))[..] else { panic!("{row}") };
        let steps: String = code(steps).map(|step| format!("{step}\n")).collect();
        let pattern = |line| regex::escape(line).replace('…', r"\S+");
        let checks: String = code(lines)
            .map(|line| format!("expect log --within 3m '{}'\n", pattern(line)))
            .collect();
        assert!(!steps.is_empty() && !checks.is_empty(), "{row}");
        format!("{opening}mark\n{steps}{then}\n{checks}")
    };
    rows.map(scenario).collect()
}

/// Each starts from the checkpoint of one boot, so that no line is left from the row before.
fn all_pass(scenarios: &[impl AsRef<str>]) {
    let scratch = Scratch::new();
    let mut names = String::new();
    for (number, scenario) in scenarios.iter().enumerate() {
        scratch.write(&format!("row-{number}"), scenario.as_ref());
        names += &format!(" row-{number}");
    }
    let output = scratch.run(&format!("run --vm{names}"), 0);
    assert_eq!(output.out.matches("PASS row-").count(), scenarios.len(), "{}", output.out);
}

#[test]
fn the_first_row_of_each_table_holds() {
    all_pass(&[HIDDEN, VISIBLE].map(|title| scenarios(title).remove(0)));
}

mod full {
    use super::*;
    use crate::parts::{Part, in_parts};

    in_parts!(the_example_and_every_row_hold: part_1 part_2);
    fn the_example_and_every_row_hold(part: Part) {
        assert_eq!(PAGE.matches("| Steps |").count(), 2, "a table goes untested");
        let all = [vec![example().to_owned()], scenarios(HIDDEN), scenarios(VISIBLE)].concat();
        all_pass(part.of(&all));
    }
}
