//! What one line of a scenario asks for, and how its words are read.

use std::fmt;
use std::path::Path;

use clap::error::ErrorKind;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::control::{Expect, Fault, Verb};
use crate::units::Span;

/// One line. `Display` gives the words that parse back to it.
#[derive(Debug, Clone, PartialEq, Subcommand)]
pub enum Step {
    #[command(flatten)]
    Array(Verb),
    Status {
        #[arg(long)]
        json: bool,
    },
    Events {
        #[arg(long)]
        json: bool,
    },
    Sleep {
        #[arg(value_name = "D")]
        duration: Span,
    },
    Repeat {
        #[arg(value_name = "N")]
        count: u32,
    },
    End,
    Guest(GuestCommand),
    Unplug {
        nexus: String,
    },
    Plug {
        nexus: String,
    },
}

#[derive(Debug, Clone, Default, PartialEq, Args)]
pub struct GuestCommand {
    #[arg(long, value_name = "H")]
    pub host: Option<String>,
    #[arg(long, value_name = "D", conflicts_with = "background")]
    pub within: Option<Span>,
    #[arg(long)]
    pub background: bool,
    #[arg(long, value_name = "D")]
    pub timeout: Option<Span>,
    #[arg(skip)]
    pub command: String,
}

impl Step {
    /// Whether the step does something to the array or its paths.
    pub fn acts(&self) -> bool {
        match self {
            Self::Array(verb) => !matches!(
                verb,
                Verb::Expect(_)
                    | Verb::Mark { .. }
                    | Verb::Trace { .. }
                    | Verb::Fault(Fault::List { .. })
            ),
            other => matches!(other, Self::Unplug { .. } | Self::Plug { .. }),
        }
    }
}

/// What an `expect` line asks for, in words.
pub fn expectation(expect: &Expect) -> String {
    let window = expect.window();
    match expect {
        Expect::Io { on, .. } => format!("a read or write to succeed on {on} within {window}"),
        Expect::Quiet { on, .. } => format!("no read or write to succeed on {on} for {window}"),
        Expect::Nexus { nexus, state, .. } => format!("{nexus} to be {state} within {window}"),
        Expect::Gap { under, .. } => {
            format!("no pause in I/O of {under} or more since the last mark")
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let format = |json: &bool| if *json { " --json" } else { "" };
        match self {
            Self::Array(verb) => verb.fmt(f),
            Self::Status { json } => write!(f, "status{}", format(json)),
            Self::Events { json } => write!(f, "events{}", format(json)),
            Self::Sleep { duration } => write!(f, "sleep {duration}"),
            Self::Repeat { count } => write!(f, "repeat {count}"),
            Self::End => f.write_str("end"),
            Self::Guest(guest) => guest.fmt(f),
            Self::Unplug { nexus } => write!(f, "unplug {nexus}"),
            Self::Plug { nexus } => write!(f, "plug {nexus}"),
        }
    }
}

impl fmt::Display for GuestCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("guest")?;
        if let Some(host) = &self.host {
            write!(f, " --host {host}")?;
        }
        if self.background {
            f.write_str(" --background")?;
        }
        if let Some(within) = self.within {
            write!(f, " --within {within}")?;
        }
        if let Some(timeout) = self.timeout {
            write!(f, " --timeout {timeout}")?;
        }
        let separator = if self.command.starts_with(DASHES) { " --" } else { "" };
        write!(f, "{separator} {}", self.command)
    }
}

/// The hyphen, and what word processors turn it into.
const DASHES: [char; 4] = ['-', '\u{2013}', '\u{2014}', '\u{2212}'];

#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true, disable_help_subcommand = true)]
struct Words {
    #[command(subcommand)]
    step: Step,
}

/// The grammar of a line, built once for a whole file.
pub struct Grammar(clap::Command);

impl Grammar {
    pub fn new() -> Self {
        Self(Words::command().color(clap::ColorChoice::Never))
    }

    /// Reads a line that is neither blank nor a comment. Paths in it are relative to `base`.
    pub fn step(&mut self, line: &str, base: &Path) -> Result<Step, String> {
        let (verb, rest) = first_word(line);
        if verb.eq_ignore_ascii_case("guest") {
            return self.guest(rest);
        }
        let mut step = self.parse(&words(line)?)?;
        if let Step::Array(verb) = &mut step {
            verb.anchor(base);
        }
        Ok(step)
    }

    /// Only the options are split into words: the command belongs to the guest's shell.
    fn guest(&mut self, mut rest: &str) -> Result<Step, String> {
        let mut options = vec!["guest".to_owned()];
        while rest.starts_with(DASHES) {
            let option;
            (option, rest) = first_word(rest);
            let option = option.to_ascii_lowercase();
            if option == "--" {
                break;
            }
            let has_value = matches!(option.as_str(), "--host" | "--within" | "--timeout");
            options.push(option);
            if has_value && !rest.is_empty() {
                let value;
                (value, rest) = first_word(rest);
                options.push(value.to_ascii_lowercase());
            }
        }
        match self.parse(&options)? {
            Step::Guest(guest) if !rest.is_empty() && !rest.starts_with('#') => {
                Ok(Step::Guest(GuestCommand { command: rest.to_owned(), ..guest }))
            }
            _ => Err("`guest` needs a command to run".to_owned()),
        }
    }

    fn parse(&mut self, words: &[String]) -> Result<Step, String> {
        let parsed = self.0.try_get_matches_from_mut(words);
        match parsed.and_then(|matches| Words::from_arg_matches(&matches)) {
            Ok(Words { step }) => Ok(step),
            Err(error) => Err(self.explain(words, &error) + &lookalike(words)),
        }
    }

    /// clap's message on one line, without its advice for a terminal.
    fn explain(&self, words: &[String], error: &clap::Error) -> String {
        let mut command = &self.0;
        for word in words {
            command = command.find_subcommand(word).unwrap_or(command);
        }
        let choices: Vec<_> = command.get_subcommands().map(clap::Command::get_name).collect();
        let choices = choices.join(", ");
        if std::ptr::eq(command, &self.0) {
            let verb = words.first().map_or("", String::as_str);
            return format!("{verb:?} is not a step; choose from: {choices}");
        }
        if matches!(
            error.kind(),
            ErrorKind::MissingSubcommand | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        ) {
            return format!("`{}` needs one of: {choices}", words.join(" "));
        }
        let text = error.render().to_string();
        let problem = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
        let problem = problem.lines().map(str::trim).collect::<Vec<_>>().join(" ");
        let options =
            command.get_arguments().filter_map(|arg| Some(format!("--{}", arg.get_long()?)));
        let options = options.collect::<Vec<_>>().join(", ");
        match error.kind() {
            ErrorKind::InvalidSubcommand => format!("{problem}; choose from: {choices}"),
            ErrorKind::UnknownArgument if !options.is_empty() => {
                format!("{problem}; `{}` takes: {options}", command.get_name())
            }
            _ => problem,
        }
    }
}

fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    (word, rest.trim_start())
}

/// Splits a line as a shell would, dropping its comment. All but free text goes to lower case.
pub fn words(line: &str) -> Result<Vec<String>, String> {
    let mut words = shlex::split(&line.replace(['\u{a0}', '\u{202f}'], " "))
        .ok_or("a quote is not closed, or the line ends in a backslash")?;
    let is_mark = words.first().is_some_and(|verb| verb.eq_ignore_ascii_case("mark"));
    let mut is_path = false;
    for word in words.iter_mut().take(if is_mark { 1 } else { usize::MAX }) {
        if !is_path {
            let end = word.find('=').filter(|_| word.starts_with("--")).unwrap_or(word.len());
            word[..end].make_ascii_lowercase();
        }
        is_path = !is_path && word == "--image";
    }
    if is_mark && words.len() > 2 && !words[1].starts_with('-') {
        let label = words.split_off(1).join(" ");
        words.push(label);
    }
    Ok(words)
}

/// Names a character that looks like ASCII and is not.
fn lookalike(words: &[String]) -> String {
    let odd = |c: &char| matches!(c, '\u{2000}'..='\u{206f}' | '\u{2212}' | '\u{feff}');
    match words.iter().flat_map(|word| word.chars()).find(odd) {
        Some(c) => format!(
            "; the line has the character U+{:04X}, so type it again in plain ASCII",
            u32::from(c)
        ),
        None => String::new(),
    }
}
