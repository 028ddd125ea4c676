//! How the words of one line are read, and what is said when they make no sense.

use std::num::NonZeroU32;
use std::path::Path;

use clap::error::ErrorKind;
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches, Subcommand};

use super::host_step::{GuestCommand, HostAction, HostExpect, HostStep};
use super::shorthand::{ShortExpect, Shorthand};
use super::step::Step;
use super::words::{self, VALUE_OPTIONS, first_word};
use crate::clock::ClockKind;
use crate::config::TransportKind;
use crate::qemu::vm::VmOptions;
use crate::text::lookalike_hint;

/// The grammar of a step, built once for a whole file.
pub struct Grammar(Command);

impl Grammar {
    pub fn new() -> Self {
        let host = Arg::new("host").long("host").value_name("H").global(true);
        let mut root = Step::augment_subcommands(without_help("step")).subcommand_required(true);
        let shorthands = Shorthand::augment_subcommands(Command::new("shorthand"))
            .mut_subcommands(|step| step.mut_subcommands(GuestCommand::augment_args));
        let actions = HostAction::augment_subcommands(Command::new("host"));
        for step in actions.get_subcommands().chain(shorthands.get_subcommands()) {
            // The array and the host each have their own kinds of `expect`.
            root = if step.get_name() == "expect" {
                let kinds = step.get_subcommands().map(|kind| kind.clone().arg(&host));
                root.mut_subcommand("expect", |expect| expect.subcommands(kinds))
            } else {
                root.subcommand(step.clone().arg(&host))
            };
        }
        Self(root)
    }

    /// Reads a line that is neither blank nor a comment. Paths in it are relative to `base`.
    pub fn step(&mut self, line: &str, base: &Path) -> Result<Step, String> {
        let (verb, rest) = first_word(line);
        let (kind, after_kind) = first_word(rest);
        let [verb, kind] = [verb, kind].map(str::to_ascii_lowercase);
        let mut step = match (verb.as_str(), kind.as_str()) {
            ("guest", _) => self.guest(rest)?,
            ("expect" | "allow", "log") => {
                let rest = words::options_and_pattern(after_kind, &VALUE_OPTIONS)?;
                self.parse(&[vec![verb, kind], rest].concat())?
            }
            ("expect", "no") if first_word(after_kind).0.eq_ignore_ascii_case("log") => {
                let options = ["--host", "--for", "--within"];
                let rest = words::options_and_pattern(first_word(after_kind).1, &options)?;
                self.parse(&[vec![verb, kind, "log".to_owned()], rest].concat())?
            }
            ("put" | "get", _) => self.parse(&[vec![verb], words::paths(rest)?].concat())?,
            _ => self.parse(&words::split(line)?)?,
        };
        match &mut step {
            Step::Array(verb) => verb.anchor(base),
            Step::Host(HostStep { action: HostAction::Put(it) | HostAction::Get(it), .. }) => {
                let file = base.join(&it.file);
                it.file = std::path::absolute(&file).unwrap_or(file);
            }
            _ => {}
        }
        Ok(step)
    }

    /// Only the options are split into words: the command belongs to the guest's shell.
    fn guest(&mut self, rest: &str) -> Result<Step, String> {
        let (options, command) = words::leading_options(rest, &VALUE_OPTIONS);
        let mut step = self.parse(&[vec!["guest".to_owned()], options].concat())?;
        match &mut step {
            Step::Host(HostStep { action: HostAction::Guest(guest), .. })
                if !command.is_empty() && !command.starts_with('#') =>
            {
                command.clone_into(&mut guest.command);
                Ok(step)
            }
            _ => Err("`guest` needs a command to run".to_owned()),
        }
    }

    fn parse(&mut self, words: &[String]) -> Result<Step, String> {
        let matches = self.0.try_get_matches_from_mut(words);
        matches.and_then(|matches| typed(&matches)).map_err(|error| explain(&self.0, words, &error))
    }
}

/// The rule that a line names with `on-hit`, if it does, and the words of its step.
pub fn on_hit(line: &str) -> Result<(Option<u32>, &str), String> {
    let (word, rest) = first_word(line);
    if !word.eq_ignore_ascii_case("on-hit") {
        return Ok((None, line));
    }
    match first_word(rest) {
        (rule, step) if !step.is_empty() && rule.parse::<NonZeroU32>().is_ok() => {
            Ok((rule.parse().ok(), step))
        }
        _ => Err("write `on-hit N STEP`, where N counts the `fault add` steps from 1".to_owned()),
    }
}

#[derive(Args)]
pub struct VmLine {
    #[arg(long, ignore_case = true)]
    pub clock: Option<ClockKind>,
    #[arg(long, ignore_case = true)]
    pub transport: Option<TransportKind>,
    #[command(flatten)]
    pub options: VmOptions,
}

/// Reads the words of a `vm` line, the first of which is `vm`.
pub fn vm_line(words: &[String], base: &Path) -> Result<VmLine, String> {
    let mut root = without_help("step").subcommand(VmLine::augment_args(Command::new("vm")));
    let line = root.try_get_matches_from_mut(words).and_then(|matches| {
        VmLine::from_arg_matches(matches.subcommand_matches("vm").unwrap_or(&matches))
    });
    let line = line.map_err(|error| explain(&root, words, &error))?;
    Ok(VmLine { options: line.options.of_scenario(base)?, ..line })
}

fn without_help(name: &'static str) -> Command {
    Command::new(name)
        .no_binary_name(true)
        .disable_help_flag(true)
        .disable_help_subcommand(true)
        .color(clap::ColorChoice::Never)
}

fn typed(matches: &ArgMatches) -> Result<Step, clap::Error> {
    let Some((verb, arguments)) = matches.subcommand() else {
        return Step::from_arg_matches(matches);
    };
    let (kind, of_kind) = arguments.subcommand().unwrap_or(("", arguments));
    let (is_for_host, is_shorthand) = match verb {
        "expect" => (HostExpect::has_subcommand(kind), ShortExpect::has_subcommand(kind)),
        _ => (HostAction::has_subcommand(verb), Shorthand::has_subcommand(verb)),
    };
    let action = if is_shorthand {
        let step = Shorthand::from_arg_matches(matches)?;
        let (command, shorthand) = (step.command(), Some(step.into()));
        HostAction::Guest(GuestCommand {
            command,
            shorthand,
            ..GuestCommand::from_arg_matches(of_kind)?
        })
    } else if is_for_host {
        HostAction::from_arg_matches(matches)?
    } else {
        return Step::from_arg_matches(matches);
    };
    Ok(Step::Host(HostStep { host: of_kind.get_one("host").cloned(), action }))
}

/// clap's message on one line, without its advice for a terminal.
fn explain(root: &Command, words: &[String], error: &clap::Error) -> String {
    let mut command = root;
    for word in words {
        command = command.find_subcommand(word).unwrap_or(command);
    }
    let choices: Vec<_> = command.get_subcommands().map(Command::get_name).collect();
    let choices = choices.join(", ");
    let text = error.render().to_string();
    let problem = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
    let problem = problem.lines().map(str::trim).collect::<Vec<_>>().join(" ");
    let options = command.get_arguments().filter_map(|arg| Some(format!("--{}", arg.get_long()?)));
    let options = options.collect::<Vec<_>>().join(", ");
    let message = match error.kind() {
        _ if std::ptr::eq(command, root) => {
            let verb = words.first().map_or("", String::as_str);
            format!("{verb:?} is not a step; choose from: {choices}")
        }
        ErrorKind::MissingSubcommand | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            format!("`{}` needs one of: {choices}", words.join(" "))
        }
        ErrorKind::InvalidSubcommand => format!("{problem}; choose from: {choices}"),
        ErrorKind::UnknownArgument if !options.is_empty() => {
            format!("{problem}; `{}` takes: {options}", command.get_name())
        }
        _ => problem,
    };
    message + &lookalike_hint(&words.concat())
}
