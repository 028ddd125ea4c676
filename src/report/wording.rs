//! How every kind of report writes numbers, lists, and text that came from a user or a guest.

use crate::config::LunId;
use crate::text::printable;

/// Rising LUN numbers in short, such as `0-3,7` or `0,2,4,...,254 (128)`.
pub fn lun_list(ids: &[LunId]) -> String {
    let ranges: Vec<_> = ids
        .chunk_by(|a, b| a.0 + 1 == b.0)
        .map(|range| match range {
            [first, .., last] => format!("{first}-{last}"),
            _ => range[0].to_string(),
        })
        .collect();
    match &ranges[..] {
        [a, b, c, _, .., last] => format!("{a},{b},{c},...,{last} ({})", ids.len()),
        _ => ranges.join(","),
    }
}

/// Names in short, such as `h1-a1, h1-a2` or `h1-a1, h1-a2 and 30 more`.
pub fn few<'a>(paths: impl IntoIterator<Item = &'a &'a str>) -> String {
    match &Vec::from_iter(paths.into_iter().copied())[..] {
        [first, second, rest @ ..] if rest.len() > 2 => {
            format!("{first}, {second} and {} more", rest.len())
        }
        all => all.join(", "),
    }
}

/// A count or rate in a few characters, such as `950`, `1.2k` or `31M`. Above 0 it is at least `1`.
pub fn rounded(number: f64) -> String {
    let (scaled, unit) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(scale, _)| number >= *scale)
        .map_or((if number > 0.0 { number.max(1.0) } else { 0.0 }, ""), |(scale, unit)| {
            (number / scale, unit)
        });
    format!("{scaled:.*}{unit}", usize::from(scaled < 10.0 && !unit.is_empty()))
}

/// A length of time, such as `350 ms` or `2.1 s`.
pub fn duration(seconds: f64) -> String {
    if seconds < 1.0 { format!("{:.0} ms", seconds * 1e3) } else { format!("{seconds:.1} s") }
}

/// Text that is safe on a terminal, and holds only characters that XML allows.
pub fn legible(text: &str) -> String {
    printable(&text.replace("\r\n", "\n")).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

/// As [`legible`], for a place where a line break would pass for a new record.
pub fn one_line(text: &str) -> String {
    legible(text).replace('\n', "\\n").replace('\t', "\\t")
}

/// What a guest printed, without its escape sequences and its final white space. A carriage return
/// ends a line, so that no text is lost by being overwritten.
pub fn guest_text(text: &str) -> String {
    let mut lines = Vec::new();
    // Each line is stripped alone, or a sequence that is never closed would hide all the rest.
    for line in text.split('\n') {
        let parts = line.split('\r').map(|part| anstream::adapter::strip_str(part).to_string());
        let before = lines.len();
        lines.extend(parts.filter(|part| !part.trim().is_empty()));
        lines.extend((lines.len() == before).then(String::new));
    }
    legible(lines.join("\n").trim_end())
}

/// As [`guest_text`], on one line.
pub fn guest_line(text: &str) -> String {
    guest_text(text).replace('\n', "\\n").replace('\t', " ")
}

/// At most `most` characters of `text`, on one line.
pub fn clip(text: &str, most: usize) -> String {
    let text = one_line(text);
    match text.chars().nth(most) {
        None => text,
        Some(_) => text.chars().take(most.saturating_sub(1)).chain(['…']).collect(),
    }
}
