//! What each scenario of a `run` starts from: its checks against the options, and its guest's build.

use std::ffi::OsStr;

use sha2::{Digest, Sha256};

use super::selection::Chosen;
use super::setting::Setting;
use crate::clock::ClockKind;
use crate::config::ArrayChoice;
use crate::control::{Error, ErrorKind};
use crate::failure::{Cause, Failure};
use crate::qemu::vm;
use crate::scenario::{Launch, Requirement};
use crate::text::hex;

/// How to start a scenario's guests, if they are to be started, or why it cannot run.
pub type Launched = Result<Option<Launch>, Failure>;

/// Puts the scenarios of `--all` and `--kind` on the simulated clock, where their guest is the built-in
/// one and nothing names a clock. A busy machine cannot then take a verdict away.
pub fn default_to_simulated_time(setting: &Setting, chosen: &mut [Chosen]) {
    if setting.vm_options(None).is_some() && !vm::is_kvm_forced() {
        for it in chosen.iter_mut().filter(|it| it.is_implied) {
            it.scenario.clock.get_or_insert(ClockKind::Simulated);
        }
    }
}

/// For each scenario, why it is skipped, as far as that shows without a guest. `check` gets the index of
/// each of the others.
pub fn skips(
    setting: &Setting,
    chosen: &[Chosen],
    check: impl Fn(usize) -> Result<(), Error>,
) -> Result<Vec<Option<Failure>>, Error> {
    let skip = |(index, it): (usize, &Chosen)| {
        let transport = setting.transport(Some(&it.scenario));
        let is_other = |needed: &&Requirement| matches!(needed, Requirement::Transport(it) if *it != transport);
        if let Some(needed) = it.scenario.requirements.iter().find(is_other) {
            return Ok(Some(Failure::new(
                Cause::UnmetNeed,
                format!("needs {needed}, and the run is on {transport}"),
            )));
        }
        match check(index) {
            Err(error) if it.is_implied => Ok(Some(unsuited(&error))),
            checked => checked.map(|()| None),
        }
    };
    chosen.iter().enumerate().map(skip).collect()
}

fn unsuited(error: &Error) -> Failure {
    Failure::new(Cause::UnmetNeed, format!("needs other options: {error}"))
}

/// Builds every guest before the first one runs. Where only an implied scenario's own guest cannot be
/// built, the others still run.
pub fn launches(
    setting: &Setting,
    chosen: &[Chosen],
    skips: Vec<Option<Failure>>,
) -> Result<Vec<Launched>, Error> {
    let (mut built, is_repeated) = (Vec::new(), chosen.len() > 1);
    let mut common = None;
    let mut launch = |it: &Chosen| {
        let guest = setting.guest_of(&it.scenario);
        let at = built.iter().position(|(known, _)| *known == guest).unwrap_or_else(|| {
            built.push((guest, setting.launch(Some(&it.scenario), is_repeated)));
            built.len() - 1
        });
        match built[at].1.clone() {
            Err(error) if it.is_implied => {
                common
                    .get_or_insert_with(|| setting.launch(None, is_repeated).map(drop))
                    .clone()?;
                Ok(Err(match (error.kind, &it.scenario.vm) {
                    (ErrorKind::Usage, Some(own)) => {
                        let words = own.words().join(OsStr::new(" "));
                        let why = format!("needs a guest with {}: {error}", words.display());
                        Failure::new(Cause::UnmetNeed, why)
                    }
                    (ErrorKind::Usage, None) => unsuited(&error),
                    _ => error.into(),
                }))
            }
            launch => launch.map(Ok),
        }
    };
    chosen
        .iter()
        .zip(skips)
        .map(|(it, skip)| skip.map_or_else(|| launch(it), |why| Ok(Err(why))))
        .collect()
}

/// Changes with all that `--resume` can tell a verdict to rest on. A built-in guest's folder, which its
/// command names, is named after what went into it.
pub fn inputs(
    chosen: &Chosen,
    launched: &Launched,
    options: (&Setting, &ArrayChoice, u64),
) -> String {
    let launch = launched.as_ref().ok().and_then(Option::as_ref);
    let guest = launch.map(|it| (&it.command, it.clock, it.transport));
    let all = (env!("CARGO_PKG_VERSION"), &chosen.scenario.text, guest, options);
    hex(&Sha256::digest(format!("{all:?}"))[..16]).replace(' ', "")
}
