//! The timeline as SVG: the steps, then for each host its I/O with the pauses, and a lane for
//! each of its paths. What is drawn is bounded by the pixels, not by the length of the run.

mod bands;
mod canvas;
mod io;
mod marks;
mod steps;

use indexmap::IndexSet;
use maud::{Markup, html};

use self::bands::{Band, belief_groups};
use self::canvas::{Canvas, GLYPH, ROW, WIDTH, highest};
use self::io::Bars;
use crate::control::NexusStatus;
use crate::record::HostRecord;
use crate::record::Run;
use crate::report::analysis::beliefs::Beliefs;
use crate::report::analysis::error_handling::{self, Entry};
use crate::report::analysis::history::{History, LunSet};
use crate::report::analysis::pauses::Pauses;

/// The most sets of LUNs that get a band in each lane.
const MAX_BANDS: usize = 6;
/// With more paths than this, lanes are drawn low and their bands have no text.
const MAX_TALL_LANES: usize = 16;
/// With more, the foot of the chart is out of sight, so the times and the legend stand at its head.
const MAX_LANES_IN_SIGHT: usize = 8;

pub fn render(run: &Run, history: &History, pauses: &Pauses, start: f64, end: f64) -> Markup {
    let longest_name = history.first.nexuses.iter().map(|nexus| nexus.name.len()).max();
    let has_several_luns = |host| history.sets(host).flat_map(|set| &set.ids).nth(1).is_some();
    let names_luns = history.first.hosts.iter().any(|host| has_several_luns(host));
    let glyphs = longest_name.unwrap_or_default().max(if names_luns { 21 } else { 11 });
    let mut canvas = Canvas {
        start,
        end: end.max(start + 0.01),
        left: glyphs as f64 * GLYPH + 16.0,
        y: 2.0,
        legend: IndexSet::new(),
    };
    let chart = Chart {
        run,
        history,
        error_handling: error_handling::entries(run),
        is_tall: history.first.nexuses.len() <= MAX_TALL_LANES,
    };
    let (labels, lines) = steps::actions(&mut canvas, run, pauses);
    let waits = steps::waits(&mut canvas, run);
    let is_long = history.first.nexuses.len() > MAX_LANES_IN_SIGHT;
    let top = canvas.take(if is_long { ROW } else { 0.0 });
    let hosts: Vec<_> =
        history.first.hosts.iter().map(|host| chart.host(&mut canvas, host, pauses)).collect();
    let bottom = canvas.y;
    canvas.legend.sort_by_cached_key(|(class, _)| !class.starts_with("state"));
    canvas.explain("io", "reads and writes");
    canvas.explain("errors", "failed commands");
    canvas.explain("pause", "pause in I/O");
    html! {
        figure.long[is_long] {
            svg viewBox={"0 0 " (WIDTH) " " (bottom + 24.0)} role="img" aria-label="The state and I/O of each path over time" {
                (canvas.axis(top, bottom, is_long))
                @for host in hosts { (host) }
                @for (x, y) in lines { line.action x1=(x) x2=(x) y1=(y) y2=(bottom) {} }
                @if let Some(step) = run.failed_step() {
                    @let x = canvas.x(step.end);
                    line.failure x1=(x) x2=(x) y1=(top - ROW) y2=(bottom) {}
                }
                (waits)
                (labels)
            }
            figcaption { @for (class, meaning) in &canvas.legend { span { i class=(class) {} (meaning) } } }
        }
    }
}

struct Chart<'a> {
    run: &'a Run,
    history: &'a History<'a>,
    error_handling: Vec<Entry<'a>>,
    is_tall: bool,
}

/// What the lanes of one host share.
struct Host<'a> {
    record: Option<&'a HostRecord>,
    beliefs: Option<Beliefs<'a>>,
    sets: &'a [&'a LunSet<'a>],
    /// The highest rate of I/O on any one path.
    peak: f64,
}

impl Chart<'_> {
    fn host(&self, canvas: &mut Canvas, name: &str, pauses: &Pauses) -> Markup {
        let nexuses = self.history.nexuses(name);
        let bars: Vec<_> =
            nexuses.clone().map(|it| Bars::new(canvas, &self.run.series, &it.name)).collect();
        let sets: Vec<_> = self.history.sets(name).collect();
        let (sets, left_out) = sets.split_at(sets.len().min(MAX_BANDS));
        let record = self.run.host(name);
        let peak = bars.iter().map(|bars| highest(&bars.io)).fold(0.0, f64::max);
        let host = Host { record, beliefs: record.map(Beliefs::new), sets, peak };
        html! {
            (io::total(canvas, name, &bars, pauses, if self.is_tall { 56.0 } else { 32.0 }))
            @if let Some(record) = record {
                (marks::log_lines(canvas, record, None))
                (marks::crashes(canvas, record))
            }
            @for (nexus, bars) in nexuses.zip(&bars) { (self.lane(canvas, &host, nexus, bars)) }
            @if !left_out.is_empty() {
                text.dim x=(canvas.left) y=(canvas.take(ROW) + 11.0) {
                    (left_out.iter().map(|set| set.ids.len()).sum::<usize>())
                    " more LUNs went through other states: see events.jsonl"
                }
            }
        }
    }

    fn lane(&self, canvas: &mut Canvas, host: &Host, nexus: &NexusStatus, bars: &Bars) -> Markup {
        let (io_height, band_height, belief_height) =
            if self.is_tall { (26.0, 15.0, 13.0) } else { (12.0, 5.0, 3.0) };
        let base = canvas.take(io_height + 4.0) + io_height + 4.0;
        let name = nexus.name.as_str();
        let has_several_sets = host.sets.len() > 1;
        let name_y = match (self.is_tall, has_several_sets) {
            (false, _) => base + 6.0,
            (true, true) => base - 2.0,
            (true, false) => base + 11.0,
        };
        html! {
            g.lane data-nexus=(name) {
                text.name x="0" y=(name_y) { (name) }
                (bars.draw(canvas, name, host.peak, base, io_height))
                @for set in host.sets {
                    @let band = Band { nexus: name, luns: &set.ids, height: band_height, names_luns: has_several_sets };
                    (band.condition(canvas, &self.history.path(nexus, set)))
                    @if let Some(beliefs) = &host.beliefs {
                        @for luns in &belief_groups(beliefs, name, &set.ids) {
                            @let band = Band { luns, height: belief_height, names_luns: *luns != set.ids, ..band };
                            (band.beliefs(canvas, beliefs))
                        }
                    }
                }
                (marks::fault_hits(canvas, &self.run.events, name, base - io_height + 4.0))
                @if let Some(record) = host.record { (marks::log_lines(canvas, record, Some(name))) }
                (marks::error_handling(canvas, &self.error_handling, name))
            }
        }
    }
}
