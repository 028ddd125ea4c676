//! How the words of one line are read, and what is said when they make no sense.

use std::path::Path;

use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser};

use super::step::{DASHES, GuestCommand, Step};
use crate::text::lookalike_hint;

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
            Err(error) => Err(self.explain(words, &error) + &lookalike_hint(&words.concat())),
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
