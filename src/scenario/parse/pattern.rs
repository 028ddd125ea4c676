//! The regular expressions of `expect log` and `allow log`.

use std::fmt;
use std::str::FromStr;

use regex::{Regex, RegexBuilder};

/// Bounds the memory of one compiled expression.
const MAX_COMPILED_BYTES: usize = 2 << 20;

#[derive(Debug, Clone)]
pub struct Pattern(Regex);

impl Pattern {
    pub fn matches(&self, line: &str) -> bool {
        self.0.is_match(line)
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.is_empty() {
            return Err("an empty regular expression matches every line".to_owned());
        }
        let compiled = RegexBuilder::new(text).size_limit(MAX_COMPILED_BYTES).build();
        compiled.map(Self).map_err(|error| {
            // The lines before the last draw the expression again.
            let error = error.to_string();
            let reason = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("not a regular expression: {reason}")
        })
    }
}

/// In single quotes, which keep every backslash as it is.
impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "'{}'", self.0.as_str().replace('\'', r"'\''"))
    }
}
