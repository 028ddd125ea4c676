//! Parses the arguments, and adds the valid verbs to the error for a mistyped one.

use std::ffi::OsString;

use clap::FromArgMatches;
use clap::error::{ContextKind, ContextValue, ErrorKind};

use super::grammar::{Cli, command};

pub fn parse(words: &[OsString]) -> Result<Cli, clap::Error> {
    let matches =
        command().try_get_matches_from(words).map_err(|error| list_verbs(error, words))?;
    Cli::from_arg_matches(&matches)
}

/// clap names only the verbs that resemble a mistyped one. This adds all that are valid there.
fn list_verbs(mut error: clap::Error, words: &[OsString]) -> clap::Error {
    let typed = match error.kind() {
        ErrorKind::InvalidSubcommand => error.get(ContextKind::InvalidSubcommand),
        ErrorKind::UnknownArgument => error.get(ContextKind::InvalidArg),
        _ => None,
    };
    let Some(typed) = typed.map(ToString::to_string).filter(|word| !word.starts_with('-')) else {
        return error;
    };
    let root = command();
    let before = words.iter().skip(1).take_while(|word| **word != *typed);
    let parent = before.fold(&root, |parent, word| parent.find_subcommand(word).unwrap_or(parent));
    let names: Vec<_> = parent.get_subcommands().map(clap::Command::get_name).collect();
    if !names.is_empty() {
        let tip = format!("choose from: {}", names.join(", "));
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}
