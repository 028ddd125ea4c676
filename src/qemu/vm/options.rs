//! The options that describe a built-in guest, on the command line and in a scenario's `vm` line.
//! The recipe's table says which there are; this says how those of the two places combine.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use clap::{ArgMatches, Command};

use super::table::{ROWS, Row};

/// An option as it was given. One that takes no value has an empty one.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Given {
    row: &'static Row,
    value: OsString,
}

impl Given {
    fn rules_out(&self, other: &Self) -> bool {
        self.row.operand("excludes") == Some(other.row.name)
            || self.row.implies().is_some_and(|it| other.row.name == it.0 && other.value != it.1)
    }

    fn names_a_program(&self) -> bool {
        let is_version = |text: &str| text.chars().all(|c| c.is_ascii_digit() || c == '.');
        self.row.has("program") && !self.value.to_str().is_some_and(is_version)
    }

    fn words(&self) -> impl Iterator<Item = OsString> {
        let value = self.row.value_name.map(|_| self.value.clone());
        [format!("--{}", self.row.name).into()].into_iter().chain(value)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct VmOptions {
    /// In the order of the table.
    given: Vec<Given>,
    pub boot_from_array: bool,
}

fn public_rows() -> impl Iterator<Item = &'static Row> {
    ROWS.iter().filter(|row| !row.has("internal"))
}

impl clap::Args for VmOptions {
    fn augment_args(command: Command) -> Command {
        command.next_help_heading("Built-in guest").args(public_rows().map(Row::arg))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for VmOptions {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut given = Vec::new();
        for row in public_rows() {
            let values: Vec<OsString> = if row.value_name.is_none() {
                matches.get_flag(row.name).then(OsString::new).into_iter().collect()
            } else {
                let is_keyword = row.operand("one-of").is_some();
                let form = if is_keyword { OsStr::to_ascii_lowercase } else { OsStr::to_owned };
                matches.get_raw(row.name).into_iter().flatten().map(form).collect()
            };
            given.extend(values.into_iter().map(|value| Given { row, value }));
        }
        Ok(Self::new(given))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?.or(self);
        Ok(())
    }
}

impl VmOptions {
    fn new(mut given: Vec<Given>) -> Self {
        given.sort_by_key(|it| ROWS.iter().position(|row| row == it.row));
        Self { boot_from_array: given.iter().any(|it| it.row.name == "boot-from-array"), given }
    }

    /// The values that were given for the option `name`.
    fn values(&self, name: &str) -> impl Iterator<Item = &OsStr> {
        self.given.iter().filter(move |it| it.row.name == name).map(|it| it.value.as_os_str())
    }

    /// These options as a scenario's `vm` line gives them, in a file in the folder `base`.
    pub fn of_scenario(mut self, base: &Path) -> Result<Self, String> {
        for given in &self.given {
            let name = given.row.name;
            // A scenario may come from a stranger's bug report, so it must not run programs here.
            if given.names_a_program() {
                return Err(format!(
                    "in a scenario, --{name} takes a version such as 7.2; name a program on the command line"
                ));
            }
            if let Some((other, wanted)) = given.row.implies()
                && let Some(value) = self.values(other).find(|value| *value != wanted)
            {
                let value = value.display();
                return Err(format!("--{name} needs --{other} {wanted}, not --{other} {value}"));
            }
        }
        // For the same reason, its build must leave the current folder as it was.
        if self.values("build").next().is_some() {
            let row = ROWS.iter().find(|row| row.name == "discard-build-writes");
            let row = row.ok_or("the recipe cannot run a scenario's --build")?;
            self.given.push(Given { row, value: OsString::new() });
        }
        self.paths().for_each(|path| *path = base.join(&path).into());
        Ok(Self::new(self.given))
    }

    /// These options as a `vm` line can carry them, in a file in any folder.
    pub fn for_scenario(mut self) -> Self {
        let has_lines = self.values("build").any(|it| it.to_string_lossy().contains(['\n', '\r']));
        let is_of_build = |it: &Given| matches!(it.row.name, "build" | "build-package");
        self.given.retain(|it| !(it.names_a_program() || has_lines && is_of_build(it)));
        self.given.retain(|it| !it.row.has("internal"));
        for path in self.paths() {
            *path = std::path::absolute(&path).map_or_else(|_| path.clone(), OsString::from);
        }
        self
    }

    fn paths(&mut self) -> impl Iterator<Item = &mut OsString> {
        self.given.iter_mut().filter(|it| it.row.has("path")).map(|it| &mut it.value)
    }

    /// These options, and those of `weaker` that they neither replace nor rule out. Options that
    /// repeat add up, and one that needs another goes with it.
    pub fn or(&self, weaker: &Self) -> Self {
        let yields = |weak: &Given| {
            self.given.iter().any(|own| {
                let replaces = own.row == weak.row && !own.row.has("repeats");
                replaces || own.rules_out(weak) || weak.rules_out(own)
            })
        };
        let (gone, mut kept): (Vec<_>, Vec<_>) = weaker.given.iter().cloned().partition(yields);
        kept.retain(|it| !gone.iter().any(|gone| it.row.operand("needs") == Some(gone.row.name)));
        Self::new([kept, self.given.clone()].concat())
    }

    pub fn with_package(mut self, name: &str) -> Self {
        let row = ROWS.iter().find(|row| row.name == "package").expect("the table has it");
        self.given.push(Given { row, value: name.into() });
        Self::new(self.given)
    }

    /// Whether the guest is Debian's alone, with nothing that could use the array unasked.
    pub fn is_stock(&self) -> bool {
        self.given.iter().all(|it| matches!(it.row.name, "init" | "release" | "linux" | "qemu"))
    }

    /// The options as the user writes them.
    pub fn words(&self) -> Vec<OsString> {
        self.given.iter().filter(|it| !it.row.has("internal")).flat_map(Given::words).collect()
    }

    /// The options as the recipe's `build` takes them.
    pub(super) fn build_words(&self) -> Vec<OsString> {
        self.given.iter().flat_map(Given::words).collect()
    }

    pub fn needs_systemd(&self) -> bool {
        self.values("init").any(|it| it == "systemd") || self.boot_from_array
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &'static str> {
        self.given.iter().map(|it| it.row.name)
    }

    pub(super) fn only(&self, name: &str) -> Self {
        Self::new(self.given.iter().filter(|it| it.row.name == name).cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        options: VmOptions,
    }

    fn joined(command_line: &str, scenario: &str) -> String {
        let parse = |words| Line::parse_from(format!("vm {words}").split_whitespace()).options;
        let scenario = parse(scenario).of_scenario(Path::new("")).unwrap();
        parse(command_line).or(&scenario).build_words().join(OsStr::new(" ")).into_string().unwrap()
    }

    #[test]
    fn the_command_line_outranks_a_scenario() {
        for (command_line, scenario, expected) in [
            ("--init MINIMAL", "--init systemd --linux 7", "--init minimal --linux 7"),
            ("--kernel k", "--linux 6.16", "--kernel k"),
            ("--linux 6.16", "--kernel k --modules m", "--linux 6.16"),
            ("--kernel mine", "--kernel k --modules m", "--kernel mine"),
            ("--package b", "--package a", "--package a --package b"),
            ("--init minimal", "--boot-from-array", "--init minimal"),
            ("--boot-from-array", "--init minimal", "--boot-from-array"),
            ("--build mine", "--build theirs --build-package a", "--build mine --build-package a"),
            ("", "--build theirs", "--build theirs --discard-build-writes"),
        ] {
            assert_eq!(joined(command_line, scenario), expected);
        }
    }
}
