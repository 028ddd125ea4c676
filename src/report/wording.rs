//! Numbers, lists and strangers' text, as every kind of report writes them.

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

/// A count or rate in a few characters, such as `950`, `1.2k` or `31M`. Only nothing is `0`.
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
