//! `compare --vary`: the values to try for settings of multipath.conf, and their combinations.

use std::str::FromStr;

use crate::control::Error;
use crate::scenario::{HostAction, HostStep, MultipathConf, Scenario, Step};
use crate::text::lookalike_hint;

/// The guests times the combinations. Each is a run of every scenario.
const MAX_COLUMNS: usize = 64;

#[derive(Debug, Clone)]
pub struct Vary {
    key: String,
    values: Vec<String>,
}

impl FromStr for Vary {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let hint = lookalike_hint(text);
        let (key, values) = (text.split_once('=').filter(|_| hint.is_empty()))
            .ok_or(format!("write it like no_path_retry=fail,12,queue{hint}"))?;
        let (key, mut all) = (key.trim().to_owned(), Vec::new());
        for value in values.split(',').map(str::trim) {
            // As multipath.conf has a value of several words.
            let bare = value.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
            let value = bare.unwrap_or(value).to_owned();
            if value.is_empty() {
                return Err(format!("a value of {key} is empty"));
            }
            if all.contains(&value) {
                return Err(format!("the value {value} is given twice"));
            }
            if value.contains('\\') {
                return Err(format!("the value {value} has a backslash"));
            }
            let words = vec![key.clone(), value.clone()];
            MultipathConf { words }.check().map_err(|_| {
                "the key must be one of multipath.conf, and no value may hold a quote or a control character"
            })?;
            all.push(value);
        }
        Ok(Self { key, values: all })
    }
}

/// Every choice of one value for each key, of which the last changes fastest.
pub fn combinations(varied: &[Vary], guests: usize) -> Result<Vec<Vec<(String, String)>>, Error> {
    let columns = varied.iter().fold(guests, |all, it| all.saturating_mul(it.values.len()));
    if columns > MAX_COLUMNS && !varied.is_empty() {
        return Err(Error::usage(format!(
            "--vary gives {columns} columns, which is over the limit of {MAX_COLUMNS}"
        )));
    }
    let mut all = vec![Vec::new()];
    for (at, Vary { key, values }) in varied.iter().enumerate() {
        if varied[..at].iter().any(|earlier| earlier.key == *key) {
            return Err(Error::usage(format!(
                "--vary {key} is given twice; list its values in one"
            )));
        }
        let extended = |chosen: Vec<_>| {
            values.iter().map(move |value| [&chosen[..], &[(key.clone(), value.clone())]].concat())
        };
        all = all.into_iter().flat_map(extended).collect();
    }
    Ok(all)
}

/// A scenario that sets a varied key itself would make the columns all alike.
pub fn check(varied: &[Vary], scenario: &Scenario) -> Result<(), Error> {
    for line in scenario.all_lines() {
        if let Step::Host(HostStep { action: HostAction::MultipathConf(conf), .. }) = &line.step
            && let Some((key, _)) = conf.settings().find(|it| varied.iter().any(|v| v.key == it.0))
        {
            let message = format!("this sets {key}, so --vary cannot; take it out of the scenario");
            return Err(scenario.error(line.number, message).into());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn several_keys_give_every_combination() {
        let varied = ["failback=manual, 5", r#"path_selector="round-robin 0",queue-length 0"#];
        let all = combinations(&varied.map(|it| it.parse().unwrap()), 1).unwrap();
        let values = all.iter().map(|it| format!("{}/{}", it[0].1, it[1].1));
        assert_eq!(
            Vec::from_iter(values),
            [
                "manual/round-robin 0",
                "manual/queue-length 0",
                "5/round-robin 0",
                "5/queue-length 0"
            ]
        );
    }
}
