//! Reads, writes and failed commands over time: a host's total with its pauses, and each path's.

use indexmap::IndexSet;
use maud::{Markup, html};

use super::canvas::{Canvas, GLYPH, RIGHT, highest, tenth};
use crate::record::Series;
use crate::report::analysis::pauses::Pauses;
use crate::report::wording::{duration, rounded};

/// The I/O of a lane is drawn as this many bars.
const BARS: u32 = 330;
const MAX_PAUSES: usize = 200;
/// A pause of fewer seconds is drawn faintly, since a guest that is short of CPU has many.
const BRIEF: f64 = 0.25;

/// Reads and writes a second, and the number of errors, in each bar.
pub struct Bars {
    pub io: Vec<f64>,
    pub errors: Vec<f64>,
}

impl Bars {
    pub fn new(canvas: &Canvas, series: &Series, nexus: &str) -> Self {
        let width = (canvas.end - canvas.start) / f64::from(BARS);
        let column = series.column(nexus);
        let at =
            |edge| column.map(|column| series.at(column, canvas.start + f64::from(edge) * width));
        let edges: Vec<_> = (0..=BARS).map(|edge| at(edge).unwrap_or_default()).collect();
        Self {
            io: edges.windows(2).map(|pair| (pair[1].io - pair[0].io) / width).collect(),
            errors: edges.windows(2).map(|pair| pair[1].errors - pair[0].errors).collect(),
        }
    }

    /// Draws them standing on `base`. `peak` is the rate that is `height` high.
    pub fn draw(&self, canvas: &Canvas, nexus: &str, peak: f64, base: f64, height: f64) -> Markup {
        let most_errors = highest(&self.errors);
        // A single error must show beside thousands.
        let lift = |errors: &f64| if *errors > 0.0 { errors.max(most_errors * 0.4) } else { 0.0 };
        let errors: Vec<_> = self.errors.iter().map(lift).collect();
        html! {
            (canvas.area("io", &self.io, peak, base, height))
            @if most_errors > 0.0 {
                g {
                    title { (format!("{:.0} failed commands on {nexus}", self.errors.iter().sum::<f64>())) }
                    (canvas.area("errors", &errors, most_errors, base, height * 0.5))
                }
            }
        }
    }
}

/// The I/O of a host over all its paths, with each pause shaded.
pub fn total(
    canvas: &mut Canvas,
    host: &str,
    paths: &[Bars],
    pauses: &Pauses,
    height: f64,
) -> Markup {
    let total: Vec<f64> =
        (0..BARS as usize).map(|at| paths.iter().map(|bars| bars.io[at]).sum()).collect();
    let peak = highest(&total);
    let y = canvas.take(height + 14.0) + 8.0;
    // Pauses come longest first. Each step's longest gets a label, unless another label is there.
    let mut labelled: Vec<f64> = Vec::new();
    let mut steps = IndexSet::new();
    let mut spans = Vec::new();
    for pause in pauses
        .all
        .iter()
        .filter(|it| it.host == host && canvas.shows(it.start, it.end))
        .take(MAX_PAUSES)
    {
        let (from, to) = (canvas.x(pause.start), canvas.x(pause.end));
        let middle = tenth(f64::midpoint(from, to).min(RIGHT - 24.0));
        let is_longest = pause.step.is_some_and(|step| steps.insert(step));
        let label = is_longest && labelled.iter().all(|x| (x - middle).abs() > 7.0 * GLYPH);
        labelled.extend(label.then_some(middle));
        spans.push((pause, from, tenth(to - from).max(1.0), label.then_some(middle)));
    }
    html! {
        g.host {
            text.name x="0" y=(y + height - 16.0) { (host) }
            text.dim x="0" y=(y + height - 2.0) { "≤ " (rounded(peak)) "/s" }
            (canvas.area("io", &total, peak, y + height, height - 14.0))
            line.base x1=(canvas.left) x2=(RIGHT) y1=(y + height) y2=(y + height) {}
            @for (pause, x, width, _) in &spans {
                rect.pause.brief[pause.length() < BRIEF] x=(x) y=(y + 14.0) width=(width) height=(height - 14.0) {
                    title { (format!("no I/O for {} from {:.2} s", duration(pause.length()), pause.start)) }
                }
            }
            @for (pause, _, _, label) in &spans {
                @if let Some(x) = label {
                    text.length x=(x) y=(y + 10.0) text-anchor="middle" { (duration(pause.length())) @if pause.is_endless() { "+" } }
                }
            }
        }
    }
}
