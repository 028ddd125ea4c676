//! `needs`: whether a guest has what its scenario asks for.

use crate::config::TransportKind;
use crate::failure::{Cause, Failure};
use crate::scenario::host::shell::Shell;
use crate::scenario::host::watch::seen::Facts;
use crate::scenario::parse::{Requirement, Software};
use crate::text::shell_word;
use crate::wait::Cancel;

pub fn check(
    requirements: &[Requirement],
    (shell, facts, transport): (&Shell, &Facts, TransportKind),
    cancel: Cancel,
) -> Result<(), Failure> {
    let missing = missing_programs(requirements, shell, cancel)?;
    let lack = |requirement: &Requirement| match requirement {
        Requirement::Transport(needed) => {
            (*needed != transport).then(|| format!("is on {transport}"))
        }
        Requirement::Systemd => (!facts.has_systemd).then(|| "does not run it".to_owned()),
        Requirement::RootOnArray => {
            (!facts.has_root_on_array).then(|| "has its root elsewhere".to_owned())
        }
        Requirement::AtLeast(software, version) => {
            let release = match software {
                Software::Linux => facts.kernel.as_deref(),
                Software::MultipathTools => facts.multipathd.as_deref(),
            };
            let is_reached = release.is_some_and(|it| version.is_reached_by(it));
            (!is_reached).then(|| format!("has {}", release.unwrap_or("none")))
        }
        Requirement::Program(name) => {
            missing.lines().any(|it| it == name).then(|| "lacks that program".to_owned())
        }
    };
    match requirements.iter().find_map(|it| Some((it, lack(it)?))) {
        Some((needed, lack)) => Err(Failure::new(
            Cause::UnmetNeed,
            format!("needs {needed}, and {} {lack}", shell.host),
        )),
        None => Ok(()),
    }
}

/// One on each line.
fn missing_programs(
    requirements: &[Requirement],
    shell: &Shell,
    cancel: Cancel,
) -> Result<String, Failure> {
    let names = Vec::from_iter(requirements.iter().filter_map(|it| match it {
        Requirement::Program(name) => Some(shell_word(name)),
        _ => None,
    }));
    if names.is_empty() {
        return Ok(String::new());
    }
    let names = names.join(" ");
    let command = format!("for it in {names}; do command -v $it >/dev/null || echo $it; done");
    shell.require("look for the programs of `needs`", &command, cancel)
}
