//! The timeline as SVG: the steps, then for each host its I/O with the pauses, and a lane for
//! each of its paths. What is drawn is bounded by the pixels, not by the length of the run.

use indexmap::IndexSet;
use maud::{Markup, html};

use super::history::{Condition, History, LunSet};
use super::pauses::Pauses;
use super::wording::{duration, lun_list, one_line, rounded};
use super::{Outcome, Run, Step};
use crate::control::{EventKind, NexusStatus};

const WIDTH: f64 = 1100.0;
const RIGHT: f64 = WIDTH - 6.0;
/// The I/O of a lane is drawn as this many bars.
const BARS: u32 = 330;
/// The width of a character in the labels, which are in a fixed-width font.
const GLYPH: f64 = 6.7;
const LABEL_ROWS: usize = 5;
/// Past this many actions, only those that the longest pauses followed are marked.
const MOST_ACTIONS: usize = 60;
const ROW: f64 = 17.0;
/// The most sets of LUNs that get a band in each lane.
const MOST_BANDS: usize = 6;
/// With more paths than this, lanes are drawn low.
const ROOMY: usize = 16;

pub fn render(run: &Run, history: &History, pauses: &Pauses, start: f64, end: f64) -> Markup {
    let longest_name = history.first.nexuses.iter().map(|nexus| nexus.name.len()).max();
    let banded = history.first.hosts.iter().any(|host| history.sets(host).count() > 1);
    let glyphs = longest_name.unwrap_or_default().max(if banded { 21 } else { 10 });
    let mut chart = Chart {
        run,
        history,
        start,
        end: end.max(start + 0.01),
        left: glyphs as f64 * GLYPH + 16.0,
        y: 2.0,
        shown: IndexSet::new(),
    };
    let (labels, lines) = chart.actions(pauses);
    let checks = chart.checks();
    let top = chart.y;
    let hosts: Vec<_> = history.first.hosts.iter().map(|host| chart.host(host, pauses)).collect();
    let bottom = chart.y;
    let faults = run.events.iter().any(|event| event.kind == EventKind::Fault);
    html! {
        figure {
            svg viewBox={"0 0 " (WIDTH) " " (bottom + 24.0)} role="img" aria-label="The state and I/O of each path over time" {
                (chart.axis(top, bottom))
                @for host in hosts { (host) }
                @for (x, y) in lines { line.action x1=(x) x2=(x) y1=(y) y2=(bottom) {} }
                @if let Some(step) = run.failed_step() {
                    @let x = chart.x(step.end);
                    line.failure x1=(x) x2=(x) y1=(top - ROW) y2=(bottom) {}
                }
                (checks)
                (labels)
            }
            figcaption {
                @for condition in &chart.shown { span { i class=(class(*condition)) {} (condition.name()) } }
                span { i.io {} "reads and writes" }
                span { i.errors {} "failed commands" }
                span { i.pause {} "pause in I/O" }
                @if faults { span { i.hit {} "fault rule hit" } }
            }
        }
    }
}

struct Chart<'a> {
    run: &'a Run,
    history: &'a History<'a>,
    start: f64,
    end: f64,
    /// Where the lanes begin.
    left: f64,
    /// The top of whatever is drawn next.
    y: f64,
    shown: IndexSet<Condition>,
}

/// Reads and writes a second, and the number of errors, in each bar.
struct Bars {
    io: Vec<f64>,
    errors: Vec<f64>,
}

impl Chart<'_> {
    fn x(&self, time: f64) -> f64 {
        let share = ((time - self.start) / (self.end - self.start)).clamp(0.0, 1.0);
        tenth(self.left + share * (RIGHT - self.left))
    }

    fn holds(&self, start: f64, end: f64) -> bool {
        self.start <= end && start <= self.end
    }

    /// Moves down by `height`, and returns where that space begins.
    fn take(&mut self, height: f64) -> f64 {
        self.y += height;
        self.y - height
    }

    fn axis(&self, top: f64, bottom: f64) -> Markup {
        let rough = (self.end - self.start) / 12.0;
        let decade = 10_f64.powf(rough.log10().floor());
        let step =
            [1.0, 2.0, 5.0].map(|times| times * decade).into_iter().find(|step| *step >= rough);
        let step = step.unwrap_or(10.0 * decade);
        let first = (self.start / step).ceil();
        let ticks =
            (0..=12).map(|n| (first + f64::from(n)) * step).filter(|time| *time <= self.end);
        html! {
            @for time in ticks {
                @let x = self.x(time);
                line.grid x1=(x) x2=(x) y1=(top) y2=(bottom + 4.0) {}
                text.dim x=(x.min(RIGHT - 20.0)) y=(bottom + 17.0) text-anchor="middle" { ((time * 1e4).round() / 1e4) " s" }
            }
        }
    }

    /// A label for each step that acts, where there is room, and the top of its line.
    fn actions(&mut self, pauses: &Pauses) -> (Markup, Vec<(f64, f64)>) {
        let mut rows: Vec<f64> = Vec::new();
        let mut placed = Vec::new();
        let mut last_x = f64::MIN;
        let in_view = |step: &&Step| step.acts && self.holds(step.start, step.start);
        let mut steps: Vec<_> = self.run.judged_steps().filter(in_view).collect();
        if steps.len() > MOST_ACTIONS {
            let blamed = pauses.all.iter().filter_map(|pause| pause.step);
            let blamed = blamed.collect::<IndexSet<_>>().into_iter().map(|at| &self.run.steps[at]);
            steps = blamed.filter(in_view).take(MOST_ACTIONS / 5).collect();
            steps.sort_by(|a, b| a.start.total_cmp(&b.start));
        }
        for step in steps {
            let x = self.x(step.start);
            let text = clip(&step.text, 44);
            let width = text.chars().count() as f64 * GLYPH + 8.0;
            let from = if x + width > RIGHT { x - width } else { x };
            let free = rows.iter().position(|taken| *taken + 4.0 < from).or_else(|| {
                (rows.len() < LABEL_ROWS).then(|| {
                    rows.push(0.0);
                    rows.len() - 1
                })
            });
            if let Some(row) = free {
                rows[row] = from + width;
                placed.push((step, x, Some((row, from, width, text))));
            } else if x - last_x >= 3.0 {
                placed.push((step, x, None));
            } else {
                continue;
            }
            last_x = x;
        }
        let top = self.take(rows.len() as f64 * ROW + 2.0);
        let row_top = |row: usize| top + row as f64 * ROW;
        let lines = placed
            .iter()
            .map(|(_, x, label)| (*x, label.as_ref().map_or(self.y, |it| row_top(it.0))));
        let labels = html! {
            @for (step, _, label) in &placed {
                @if let Some((row, from, width, text)) = label {
                    g.label {
                        title { (one_line(&format!("{:.2} s, {}: {}", step.start, step.place, step.text))) }
                        rect x=(tenth(*from)) y=(row_top(*row)) width=(tenth(*width)) height=(ROW - 2.0) rx="3" {}
                        text x=(tenth(from + 4.0)) y=(row_top(*row) + 11.0) { (text) }
                    }
                }
            }
        };
        (labels, lines.collect())
    }

    /// The steps that wait or judge, as bars in one row.
    fn checks(&mut self) -> Markup {
        let y = self.take(ROW + 2.0);
        let mut steps: Vec<_> =
            self.run.judged_steps().filter(|it| !it.acts && self.holds(it.start, it.end)).collect();
        // A background command spans the others, and must not hide them.
        steps.sort_by(|a, b| a.end.total_cmp(&b.end));
        let mut drawn = self.left - 1.0;
        let mut bars = Vec::new();
        for step in steps {
            let failed = step.outcome == Outcome::Failed;
            let to = self.x(step.end);
            let from = self.x(step.start).max(drawn + 1.0);
            let from = if failed { from.min(to - 4.0) } else { from };
            if to - from >= 3.0 {
                bars.push((step, failed, from, to - from));
                drawn = to;
            }
        }
        html! {
            text.dim x="0" y=(y + 11.0) { "waiting" }
            @for (step, failed, x, width) in bars {
                g.wait.failed[failed] {
                    title { (one_line(&format!("{}: {} ({})", step.place, step.text, duration(step.end - step.start)))) }
                    rect x=(tenth(x)) y=(y) width=(tenth(width)) height=(ROW - 2.0) rx="3" {}
                    @if width > 8.0 * GLYPH { text x=(tenth(x + 4.0)) y=(y + 11.0) { (clip_to(&step.text, width - 8.0)) } }
                }
            }
        }
    }

    fn host(&mut self, host: &str, pauses: &Pauses) -> Markup {
        let history = self.history;
        let roomy = history.first.nexuses.len() <= ROOMY;
        let lanes: Vec<_> = history.nexuses(host).map(|nexus| (nexus, self.bars(nexus))).collect();
        let total: Vec<f64> =
            (0..BARS as usize).map(|at| lanes.iter().map(|(_, bars)| bars.io[at]).sum()).collect();
        let peak = highest(&total);
        let lane_peak = lanes.iter().map(|(_, bars)| highest(&bars.io)).fold(0.0, f64::max);
        let height = if roomy { 56.0 } else { 32.0 };
        let y = self.take(height + 14.0) + 8.0;
        // The longest come first. Each step's longest gets a label, where none is yet.
        let mut labelled: Vec<f64> = Vec::new();
        let mut steps = IndexSet::new();
        let mut spans = Vec::new();
        for pause in
            pauses.all.iter().filter(|it| it.host == host && self.holds(it.start, it.end)).take(200)
        {
            let (from, to) = (self.x(pause.start), self.x(pause.end));
            let middle = tenth(f64::midpoint(from, to).min(RIGHT - 24.0));
            let blamed = pause.step.is_some_and(|step| steps.insert(step));
            let label = blamed && labelled.iter().all(|x| (x - middle).abs() > 7.0 * GLYPH);
            labelled.extend(label.then_some(middle));
            spans.push((pause, from, tenth(to - from).max(1.0), label.then_some(middle)));
        }
        let sets: Vec<_> = history.sets(host).collect();
        let left_out: Vec<_> = sets.iter().skip(MOST_BANDS).flat_map(|set| &set.ids).collect();
        html! {
            g.host {
                text.name x="0" y=(y + height - 16.0) { (host) }
                text.dim x="0" y=(y + height - 2.0) { "≤ " (rounded(peak)) "/s" }
                (self.area("io", &total, peak, y + height, height - 14.0))
                line.base x1=(self.left) x2=(RIGHT) y1=(y + height) y2=(y + height) {}
                @for (pause, x, width, _) in &spans {
                    rect.pause x=(x) y=(y + 14.0) width=(width) height=(height - 14.0) {
                        title { (format!("no I/O for {} from {:.2} s", duration(pause.length()), pause.start)) }
                    }
                }
                @for (pause, _, _, label) in &spans {
                    @if let Some(x) = label {
                        text.length x=(x) y=(y + 10.0) text-anchor="middle" { (duration(pause.length())) @if pause.open { "+" } }
                    }
                }
            }
            @for (nexus, bars) in &lanes { (self.lane(nexus, bars, lane_peak, &sets[..sets.len().min(MOST_BANDS)], roomy)) }
            @if !left_out.is_empty() {
                text.dim x=(self.left) y=(self.take(ROW) + 11.0) {
                    (left_out.len()) " more LUNs went through other states: see events.jsonl"
                }
            }
        }
    }

    fn lane(
        &mut self,
        nexus: &NexusStatus,
        bars: &Bars,
        peak: f64,
        sets: &[&LunSet],
        roomy: bool,
    ) -> Markup {
        let (height, band) = if roomy { (26.0, 15.0) } else { (12.0, 5.0) };
        let base = self.take(height + 4.0) + height + 4.0;
        let most_errors = highest(&bars.errors);
        // Even one error must show beside thousands.
        let lift = |errors: &f64| if *errors > 0.0 { errors.max(most_errors * 0.4) } else { 0.0 };
        let errors: Vec<_> = bars.errors.iter().map(lift).collect();
        let mut hits: Vec<_> = (self.run.events.iter())
            .filter(|event| event.kind == EventKind::Fault && self.holds(event.time, event.time))
            .filter(|event| event.about.nexus.as_ref() == Some(&nexus.name))
            .collect();
        hits.dedup_by(|next, kept| self.x(next.time) - self.x(kept.time) < 5.0);
        let name_y = if sets.len() > 1 || !roomy { base - 2.0 } else { base + 11.0 };
        html! {
            g.lane data-nexus=(nexus.name) {
                text.name x="0" y=(name_y) { (nexus.name) }
                (self.area("io", &bars.io, peak, base, height))
                @if most_errors > 0.0 {
                    g {
                        title { (format!("{:.0} failed commands on {}", bars.errors.iter().sum::<f64>(), nexus.name)) }
                        (self.area("errors", &errors, most_errors, base, height * 0.5))
                    }
                }
                @for set in sets { (self.band(nexus, set, band, roomy && sets.len() > 1)) }
                @for hit in hits {
                    circle.hit cx=(self.x(hit.time)) cy=(base - height + 4.0) r="3" { title { (one_line(&hit.message)) } }
                }
            }
        }
    }

    fn band(&mut self, nexus: &NexusStatus, set: &LunSet, height: f64, named: bool) -> Markup {
        let y = self.take(height + 1.0);
        let luns = format!("LUN {}", lun_list(&set.ids));
        let mut drawn = self.left;
        let mut boxes = Vec::new();
        for stretch in self.history.path(nexus, set).stretches(self.start, self.end) {
            // A short stretch is widened until it shows, and hides what else is in that space.
            let to = self.x(stretch.end);
            if to > drawn || self.x(stretch.start) == drawn {
                let to = to.max(drawn + 1.5).min(RIGHT);
                self.shown.insert(stretch.condition);
                boxes.push((stretch, tenth(drawn), tenth(to - drawn)));
                drawn = to;
            }
        }
        html! {
            @if named { text.dim x="0" y=(y + 11.0) { (clip_to(&luns, self.left - 8.0)) } }
            @for (stretch, x, width) in boxes {
                @let name = stretch.condition.name();
                g class=(class(stretch.condition)) {
                    title { (format!("{}, {luns}: {name}, {:.2} s to {:.2} s", nexus.name, stretch.start, stretch.end)) }
                    rect x=(x) y=(y) width=(width) height=(height) {}
                    @if height > 12.0 && width > (name.len() + 1) as f64 * GLYPH {
                        text x=(tenth(x + 4.0)) y=(y + 11.0) { (name) }
                    }
                }
            }
        }
    }

    fn bars(&self, nexus: &NexusStatus) -> Bars {
        let series = &self.run.series;
        let width = (self.end - self.start) / f64::from(BARS);
        let column = series.column(&nexus.name);
        let at =
            |edge| column.map(|column| series.at(column, self.start + f64::from(edge) * width));
        let edges: Vec<_> = (0..=BARS).map(|edge| at(edge).unwrap_or_default()).collect();
        Bars {
            io: edges.windows(2).map(|pair| (pair[1].io - pair[0].io) / width).collect(),
            errors: edges.windows(2).map(|pair| pair[1].errors - pair[0].errors).collect(),
        }
    }

    /// Bars standing on `base`, of which one with the value `peak` is `height` high.
    fn area(&self, class: &str, values: &[f64], peak: f64, base: f64, height: f64) -> Markup {
        let width = (RIGHT - self.left) / values.len() as f64;
        let top = |value: f64| {
            if value > 0.0 { tenth(base - (value / peak * height).max(1.0)) } else { base }
        };
        let mut outline = format!("M{} {base}", tenth(self.left));
        let mut done = 0;
        for level in values.chunk_by(|a, b| top(*a) == top(*b)) {
            done += level.len();
            outline += &format!("V{}H{}", top(level[0]), tenth(self.left + done as f64 * width));
        }
        html! { @if peak > 0.0 { path class=(class) d={(outline) "V" (base) "Z"} {} } }
    }
}

fn class(condition: Condition) -> String {
    format!("state {}", condition.name().replace(' ', "-"))
}

fn highest(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

fn tenth(number: f64) -> f64 {
    (number * 10.0).round() / 10.0
}

fn clip_to(text: &str, width: f64) -> String {
    clip(text, (1..200).take_while(|glyphs| f64::from(*glyphs) * GLYPH <= width).count())
}

fn clip(text: &str, most: usize) -> String {
    let text = one_line(text);
    match text.chars().nth(most) {
        None => text,
        Some(_) => text.chars().take(most.saturating_sub(1)).chain(['…']).collect(),
    }
}
