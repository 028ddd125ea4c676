//! Delta debugging: the fewest items of a list with which a test still fails.

/// What a trial of some items showed.
pub enum Trial<T> {
    /// It failed as before. Holds the items that the trial used, which can be fewer than it got.
    Fails(Vec<T>),
    Passes,
    /// Shrinking must end: its time is over, or the trial came to no verdict.
    Stop,
}

/// Shrinks `items`, which are known to fail. Also returns whether it went on until no single item
/// could be dropped.
pub fn shrink<T: Clone>(
    mut items: Vec<T>,
    mut trial: impl FnMut(&[T]) -> Trial<T>,
) -> (Vec<T>, bool) {
    let mut parts = 2;
    while !items.is_empty() {
        let size = items.len().div_ceil(parts);
        // Late items first: a run ends at its failure, so the cause is likelier near the end.
        let ranges = (0..items.len()).step_by(size).rev().map(|at| at..items.len().min(at + size));
        let alone = ranges.clone().map(|range| items[range].to_vec());
        let without = ranges.map(|range| [&items[..range.start], &items[range.end..]].concat());
        let mut smaller = None;
        for candidate in alone.chain(without).filter(|candidate| candidate.len() < items.len()) {
            match trial(&candidate) {
                Trial::Fails(kept) => {
                    smaller = Some(kept);
                    break;
                }
                Trial::Passes => {}
                Trial::Stop => return (items.clone(), false),
            }
        }
        match smaller {
            Some(smaller) => {
                parts = if smaller.len() <= size { 2 } else { (parts - 1).max(2) };
                items = smaller;
            }
            None if size == 1 => break,
            None => parts *= 2,
        }
    }
    (items, true)
}
