//! The parser under arbitrary bytes, for the fuzzer and the property tests.

use std::path::Path;

use super::file::Scenario;
use super::grammar::Grammar;
use crate::text;

/// Reads and checks any bytes as a scenario, touching no file. Panics if a step that was accepted
/// does not read back from its own words.
pub fn fuzz(bytes: &[u8]) {
    let base = Path::new("/");
    let parsed = text::decode("f", bytes).and_then(|text| Scenario::parse("f", &text, base));
    let Ok(scenario) = parsed else { return };
    let _ = scenario.array(&Default::default());
    let mut grammar = Grammar::new();
    // Other names are refused by the check above, and `Display` does not quote them.
    let plain = |c: char| c.is_ascii_alphanumeric() || " -_./%".contains(c);
    for line in scenario.all_lines().filter(|line| line.text.chars().all(plain)) {
        let words = line.step.to_string();
        let again = grammar.step(&words, base).map(|step| step.to_string());
        assert_eq!(again.as_ref(), Ok(&words), "from {:?}", line.text);
    }
}
