//! Expectations that no host could meet, found in the file before a guest boots.
//! Where in doubt a file is accepted, so that nothing is refused that some host could pass.

mod paths;
mod rules;
#[cfg(test)]
mod tests;
mod workload;

use self::paths::Paths;
use self::rules::Rules;
use super::file::{Scenario, unrolled};
use super::step::Step;
use crate::config::Topology;
use crate::control::{Expect, Verb};
use crate::text::FileError;

/// Refuses an `expect hits` or `expect io` that the steps before it rule out, on any array and guest.
pub fn check(scenario: &Scenario, topology: &Topology) -> Result<(), FileError> {
    // The order of such steps is not known.
    if scenario.lines.iter().any(|line| line.on_hit.is_some()) {
        return Ok(());
    }
    let (mut paths, mut rules) = (Paths::new(topology), Rules::new(scenario, topology));
    for line in unrolled(&scenario.setup).chain(unrolled(&scenario.lines)) {
        paths.follow(&line.step);
        let checked = match &line.step {
            Step::Array(Verb::Expect(Expect::Io { on, .. })) if paths.are_cut(Some(on)) => {
                Err(format!(
                    "no I/O can succeed on {on}, since earlier steps have cut every path there; bring one back first, or use `expect quiet`"
                ))
            }
            Step::Array(verb) => rules.follow(verb, &paths),
            _ => Ok(()),
        };
        checked.map_err(|message| scenario.error(line.number, message))?;
    }
    Ok(())
}
