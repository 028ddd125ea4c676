//! JUnit XML: a test case for each run. A failing host is a `failure`, and a run that broke down
//! for another reason is an `error`. A known failure is `skipped`.

use maud::{PreEscaped, html};

use super::text;
use crate::control::ErrorKind;
use crate::record::{Outcome, Run};
use crate::report::analysis::findings;
use crate::report::wording::{legible, one_line};

/// Each run comes with the name of its test case.
pub fn render(runs: &[(&str, &Run)]) -> String {
    let errors = || runs.iter().filter_map(|(_, run)| run.error.as_ref());
    let known = runs.iter().filter(|(_, run)| run.is_known_failure()).count();
    let failures = errors().filter(|error| error.kind == ErrorKind::Failed).count() - known;
    let broken = errors().count() - failures - known;
    let time = format!("{:.3}", runs.iter().map(|(_, run)| seconds(run)).sum::<f64>());
    let xml = html! {
        (PreEscaped("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n"))
        testsuites tests=(runs.len()) failures=(failures) errors=(broken) time=(time) {
            testsuite name="vhost-alua" tests=(runs.len()) failures=(failures) errors=(broken) skipped=(known) time=(time) {
                @for (name, run) in runs {
                    "\n"
                    testcase classname="vhost-alua" name=(one_line(name)) time=(format!("{:.3}", seconds(run))) {
                        @if let Some(error) = &run.error {
                            @let message = legible(&findings::headline(run).unwrap_or_default());
                            @let details = legible(&text::failure(run));
                            @if run.is_known_failure() {
                                skipped message={"known failure: " (message)} { (details) }
                            } @else if error.kind == ErrorKind::Failed {
                                failure message=(message) { (details) }
                            } @else {
                                error message=(message) { (details) }
                            }
                        }
                        system-out { (legible(&log(run))) }
                    }
                }
                "\n"
            }
        }
    };
    xml.0 + "\n"
}

fn seconds(run: &Run) -> f64 {
    let (start, end) = run.span();
    end - start
}

fn log(run: &Run) -> String {
    let steps = run.judged_steps().map(|step| {
        let outcome = if step.outcome == Outcome::Passed { "ok" } else { "FAILED" };
        format!("{:9.3}  {outcome:6}  {}  {}\n", step.start, step.place, step.text)
    });
    format!(
        "seed {}\n{}{}{}{}",
        run.seed,
        text::simulation(run).map(|it| it + "\n").unwrap_or_default(),
        steps.collect::<String>(),
        text::notices(run),
        text::host_summary(run)
    )
}
