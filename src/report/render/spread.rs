//! One figure of `compare` over the runs of a cell, in words and as a bar.

use maud::{Markup, html};

use crate::report::analysis::figures::{Figure, Figures, Spread};
use crate::report::wording::duration;

#[derive(Debug, Clone, Copy)]
pub(super) struct Kind {
    pub name: &'static str,
    /// In JSON, and as the bar's class.
    pub key: &'static str,
    pub of: fn(&Figures) -> Option<Figure>,
}

pub(super) const KINDS: [Kind; 4] = [
    Kind { name: "longest pause", key: "longest_pause", of: |it| it.longest_pause },
    Kind { name: "longest I/O by fio", key: "longest_latency", of: |it| it.longest_latency },
    Kind { name: "first I/O error", key: "first_error", of: |it| it.first_error },
    Kind { name: "every path back", key: "paths_back", of: |it| it.paths_back },
];

pub(super) fn figure(Figure { seconds, open }: Figure) -> String {
    duration(seconds) + if open { "+" } else { "" }
}

impl Kind {
    pub fn spread(self, runs: &[Figures]) -> Option<Spread> {
        Spread::of(runs.iter().filter_map(self.of))
    }

    /// Such as `4.3 s`, or `4.3 s (4.1 s to 5.0 s) in 2/3`.
    pub fn text(self, runs: &[Figures]) -> String {
        let Some(Spread { count, min, median, max, open }) = self.spread(runs) else {
            return "-".to_owned();
        };
        let mut text = figure(Figure { seconds: median, open });
        if count > 1 {
            text += &format!(" ({} to {})", duration(min), duration(max));
        }
        if count < runs.len() {
            text += &format!(" in {count}/{}", runs.len());
        }
        text
    }

    /// The median as a bar, and a tick for each run. `longest` seconds are the whole width.
    pub fn bar(self, runs: &[Figures], longest: f64) -> Markup {
        let share = |seconds: f64| format!("{:.1}%", 100.0 * seconds / longest.max(f64::EPSILON));
        html! {
            @if let Some(spread) = self.spread(runs) {
                div.spread {
                    i.(self.key) style={"width:" (share(spread.median))} {}
                    @for run in runs.iter().filter_map(self.of).filter(|_| spread.count > 1) {
                        b style={"left:" (share(run.seconds))} title=(figure(run)) {}
                    }
                }
            }
        }
    }
}
