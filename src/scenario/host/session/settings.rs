//! Giving a guest the settings of `--multipath-conf` and `--vary`, and reading those that are in force.

use super::guest::{Session, conf};
use crate::failure::Failure;
use crate::record::{MapSettings, Origin};
use crate::scenario::host::settings::files::{GIVEN_FILE, VARIED_FILE};
use crate::scenario::host::settings::in_force::Answer;
use crate::scenario::host::settings::{ConfFile, GivenSettings};
use crate::scenario::host::shell::installed;
use crate::scenario::host::watch::snapshot::{Disk, Multipathd};
use crate::wait::Cancel;

impl Session<'_> {
    pub(super) fn give_settings(&self, is_first: bool, cancel: Cancel) -> Result<(), Failure> {
        let GivenSettings { file, varied } = self.context.given;
        // What a later boot lacks is the scenario's doing.
        let is_checked = is_first && !self.context.given.is_empty();
        let earlier = is_checked.then(|| self.disks(cancel)).transpose()?;
        file.iter().try_for_each(|file| self.give_file(file, cancel))?;
        if !varied.is_empty() {
            self.vary(varied, cancel)?;
        }
        earlier.map_or(Ok(()), |earlier| self.check_given(&earlier, cancel))
    }

    fn disks(&self, cancel: Cancel) -> Result<Vec<Disk>, Failure> {
        Ok(self.monitor.snapshot(cancel)?.map(|snapshot| snapshot.disks).unwrap_or_default())
    }

    fn give_file(&self, file: &ConfFile, cancel: Cancel) -> Result<(), Failure> {
        let (shell, purpose) = (&self.monitor.shell, "use --multipath-conf");
        let command = installed("cover-config", &[GIVEN_FILE]);
        let exit = shell.run_with(&command, file.text.as_bytes(), cancel)?;
        shell.output(purpose, &exit)?;
        let said = String::from_utf8_lossy(&exit.bytes);
        let [reading, mapping] = ["reading ", "mapping "].map(|stage| {
            let lines = said.lines().filter_map(|line| line.strip_prefix(stage));
            // Each may begin with the time.
            Vec::from_iter(lines.map(|line| line.split_once(" | ").map_or(line, |it| it.1)))
        });
        let mistakes = file.mistakes(&reading, &mapping);
        if !mistakes.is_empty() {
            return Err(Failure::mistake(mistakes.join("\n")));
        }
        shell.require(purpose, &installed("take-config", &[]), cancel).map(drop)
    }

    fn vary(&self, varied: &[(String, String)], cancel: Cancel) -> Result<(), Failure> {
        let words = Vec::from_iter(varied.iter().flat_map(|(key, value)| [&**key, value]));
        let exit = self.monitor.shell.run(&conf(VARIED_FILE, &words), cancel)?;
        if exit.line_labelled("mistake").is_none() {
            return self.monitor.shell.output("use --vary", &exit).map(drop);
        }
        // The file and line are the runner's own, and mean nothing to the user.
        let output = exit.output();
        let warnings = output.lines().filter(|line| line.contains(VARIED_FILE));
        let warnings = warnings.map(|line| line.split_once(", ").map_or(line, |it| it.1));
        Err(Failure::mistake(format!("--vary: {}", Vec::from_iter(warnings).join("; "))))
    }

    /// A run must not pass for the test of a setting that had no effect.
    fn check_given(&self, earlier: &[Disk], cancel: Cancel) -> Result<(), Failure> {
        let (given, host) = (self.context.given, &self.machine.host);
        let disks = self.disks(cancel)?;
        let said = self.ask_settings(cancel)?;
        let answer = Answer::parse(&said, self.given_name());
        let maps = answer.maps(&disks);
        if answer.has_lost_map(earlier) {
            return Err(Failure::mistake(given.refusal()));
        }
        for setting in maps.iter().flat_map(|map| &map.settings) {
            // Its column would bear a value that it did not have.
            if let Some((value, _)) = setting.outranked.iter().find(|it| it.1 == Origin::Varied) {
                let (key, actual) = (&setting.key, setting.value.as_deref().unwrap_or_default());
                return Err(Failure::mistake(format!(
                    "--vary: {key} is {actual} on {host} and not {value}; that comes from {}",
                    setting.origin
                )));
            }
        }
        let Some(file) = &given.file else { return Ok(()) };
        let name = &file.name;
        if !disks.is_empty() && disks.iter().all(|disk| disk.map.is_none()) {
            self.remark(format!(
                "with {name}, {host} has no map of the array's disks; see its blacklist and find_multipaths"
            ));
        }
        if let Some([vendor, product]) = answer.unmatched(&disks).filter(|_| file.has_devices()) {
            self.remark(format!(
                "no device section of {name} is for the array, which is {vendor:?} {product:?}; set its vendor and product with --config"
            ));
        }
        Ok(())
    }

    /// Empty unless multipathd answers.
    pub(super) fn settings_in_force(&self, cancel: Cancel) -> Vec<MapSettings> {
        let latest = self.monitor.seen().latest.clone();
        let latest = latest.filter(|it| it.multipathd == Multipathd::Answers);
        let disks: Vec<Disk> = latest.map(|it| it.disks).unwrap_or_default();
        if disks.iter().all(|disk| disk.map.is_none()) {
            return Vec::new();
        }
        let said = self.ask_settings(cancel).unwrap_or_default();
        Answer::parse(&said, self.given_name()).maps(&disks)
    }

    fn ask_settings(&self, cancel: Cancel) -> Result<String, Failure> {
        let exit = self.monitor.shell.run(&installed("settings", &[]), cancel)?;
        Ok(String::from_utf8_lossy(&exit.bytes).into_owned())
    }

    fn given_name(&self) -> Option<&str> {
        self.context.given.file.as_ref().map(|file| file.name.as_str())
    }
}
