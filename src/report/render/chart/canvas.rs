//! The geometry that all rows of the timeline share: the time axis, and the next free row.

use indexmap::IndexSet;
use maud::{Markup, html};

use crate::report::wording::clip;

pub const WIDTH: f64 = 1100.0;
pub const RIGHT: f64 = WIDTH - 6.0;
/// The width of a character in the labels, which are in a fixed-width font.
pub const GLYPH: f64 = 6.7;
/// The height of a row of labels.
pub const ROW: f64 = 17.0;

pub struct Canvas {
    pub start: f64,
    pub end: f64,
    /// Where the lanes begin.
    pub left: f64,
    /// The top of whatever is drawn next.
    pub y: f64,
    /// The CSS class and the meaning of each colour that has been used.
    pub legend: IndexSet<(String, String)>,
}

impl Canvas {
    pub fn x(&self, time: f64) -> f64 {
        let share = ((time - self.start) / (self.end - self.start)).clamp(0.0, 1.0);
        tenth(self.left + share * (RIGHT - self.left))
    }

    pub fn shows(&self, start: f64, end: f64) -> bool {
        self.start <= end && start <= self.end
    }

    /// Moves down by `height`, and returns where that space begins.
    pub fn take(&mut self, height: f64) -> f64 {
        self.y += height;
        self.y - height
    }

    /// With `twice`, the times also stand below `top`.
    pub fn axis(&self, top: f64, bottom: f64, twice: bool) -> Markup {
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
                @for y in twice.then_some(top + 12.0).into_iter().chain([bottom + 17.0]) {
                    text.dim x=(x.min(RIGHT - 20.0)) y=(y) text-anchor="middle" { ((time * 1e4).round() / 1e4) " s" }
                }
            }
        }
    }

    pub fn explain(&mut self, class: &str, meaning: &str) {
        self.legend.insert((class.into(), meaning.into()));
    }

    /// The left edge and the width of each of some spans of time, which are in order. A short span
    /// is widened until it shows, and hides the spans that it then covers.
    pub fn boxes<T>(&self, spans: impl Iterator<Item = (f64, f64, T)>) -> Vec<(f64, f64, T)> {
        let mut drawn = self.left;
        let mut boxes = Vec::new();
        for (start, end, value) in spans.filter(|span| self.start < span.1 && span.0 < self.end) {
            let (from, to) = (self.x(start), self.x(end));
            if to > drawn || from >= drawn {
                let from = from.max(drawn);
                drawn = to.max(from + 1.5).min(RIGHT);
                boxes.push((tenth(from), tenth(drawn - from), value));
            }
        }
        boxes
    }

    /// Bars standing on `base`, of which one with the value `peak` is `height` high.
    pub fn area(&self, class: &str, values: &[f64], peak: f64, base: f64, height: f64) -> Markup {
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

/// Puts labels, which come from left to right, into rows in which they do not overlap.
pub struct LabelRows {
    /// The right edge of the last label in each row.
    ends: Vec<f64>,
    most: usize,
}

pub struct Label {
    pub row: usize,
    pub x: f64,
    pub width: f64,
    pub text: String,
}

impl LabelRows {
    pub fn new(most: usize) -> Self {
        Self { ends: Vec::new(), most }
    }

    pub fn height(&self) -> f64 {
        self.ends.len() as f64 * ROW
    }

    /// A label that begins at `x`, or ends there at the right edge. `None` if no row has room.
    pub fn place(&mut self, x: f64, text: &str) -> Option<Label> {
        let text = clip(text, 44);
        let width = text.chars().count() as f64 * GLYPH + 8.0;
        let x = if x + width > RIGHT { x - width } else { x };
        let row = self.ends.iter().position(|end| *end + 4.0 < x).unwrap_or(self.ends.len());
        if row == self.most {
            return None;
        }
        self.ends.resize(self.ends.len().max(row + 1), 0.0);
        self.ends[row] = x + width;
        Some(Label { row, x, width, text })
    }
}

impl Label {
    /// `top` is that of the first row.
    pub fn y(&self, top: f64) -> f64 {
        top + self.row as f64 * ROW
    }

    pub fn draw(&self, top: f64) -> Markup {
        html! {
            rect x=(tenth(self.x)) y=(self.y(top)) width=(tenth(self.width)) height=(ROW - 2.0) rx="3" {}
            text x=(tenth(self.x + 4.0)) y=(self.y(top) + 11.0) { (self.text) }
        }
    }
}

pub fn highest(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

pub fn tenth(number: f64) -> f64 {
    (number * 10.0).round() / 10.0
}

pub fn clip_to(text: &str, width: f64) -> String {
    clip(text, (1..200).take_while(|glyphs| f64::from(*glyphs) * GLYPH <= width).count())
}
