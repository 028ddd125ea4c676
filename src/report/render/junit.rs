//! JUnit XML: a test case for each run. A failing host is a `failure`, and a run that broke down
//! for another reason is an `error`. A known failure is `skipped`, as is an unmet need.

use maud::{PreEscaped, html};

use super::text;
use crate::control::ErrorKind;
use crate::record::{Outcome, Run};
use crate::report::entry::{Entry, Verdict};
use crate::report::wording::{legible, one_line};

pub fn render(entries: &[Entry]) -> String {
    let count = |is_counted: fn(&Entry) -> bool| entries.iter().filter(|it| is_counted(it)).count();
    let failures = count(|it| it.status() == Some(ErrorKind::Failed));
    let broken = count(|it| it.status().is_some()) - failures;
    let skipped = count(|it| it.status().is_none() && it.verdict != Verdict::Passed);
    let time = format!("{:.3}", entries.iter().map(|it| it.seconds).sum::<f64>());
    let xml = html! {
        (PreEscaped("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n"))
        testsuites tests=(entries.len()) failures=(failures) errors=(broken) time=(time) {
            testsuite name="vhost-alua" tests=(entries.len()) failures=(failures) errors=(broken) skipped=(skipped) time=(time) {
                @for entry in entries {
                    "\n"
                    testcase classname="vhost-alua" name=(one_line(&entry.name)) time=(format!("{:.3}", entry.seconds)) {
                        @let (message, details) = (legible(&entry.headline), legible(&entry.drawn.details));
                        @match (entry.status(), entry.verdict) {
                            (Some(ErrorKind::Failed), _) => failure message=(message) { (details) },
                            (Some(_), _) => error message=(message) { (details) },
                            (None, Verdict::Failed) => skipped message={"known failure: " (message)} { (details) },
                            (None, Verdict::Skipped) => skipped message=(message) {},
                            (None, _) => {},
                        }
                        system-out {
                            (legible(&entry.drawn.log))
                            @if entry.news.is_some() { "\n" (text::news(entry)) }
                        }
                    }
                }
                "\n"
            }
        }
    };
    xml.0 + "\n"
}

/// A run's `system-out`.
pub fn log(run: &Run) -> String {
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
