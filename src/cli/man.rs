//! `man` and `completions`: one manual page for every verb, and scripts for shells, both
//! generated from the parser.

use clap::{Arg, Command};
use clap_complete::Shell;
use roff::{Roff, bold, italic, roman};

use super::about::{EXIT_STATUSES, NAME};
use super::{examples, grammar, output};
use crate::control::Error;

const ENVIRONMENT: [(&str, &str); 4] = [
    ("VHOST_ALUA_DIR", "The directory of the sockets, where --dir is not given"),
    ("RUST_LOG", "How much is logged to standard error: error, warn (the default), info or debug"),
    ("NO_COLOR", "Turns colour off"),
    ("NOTIFY_SOCKET", "Where serve tells systemd that it is ready"),
];

pub fn completions(shell: Shell) -> Result<(), Error> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut grammar::command(), NAME, &mut script);
    // clap_complete 4.6 spells the hyphen of the program's name in two ways in a bash script,
    // which then completes nothing after the verb.
    output::raw(String::from_utf8_lossy(&script).replace("vhost__subcmd__alua", "vhost__alua"))
}

pub fn man() -> Result<(), Error> {
    let mut command = grammar::plain_command();
    command.build();
    let mut page = Roff::new();
    let source = format!("{} {}", NAME, env!("CARGO_PKG_VERSION"));
    page.control("TH", ["VHOST-ALUA", "1", "\"\"", &source]).control("nh", []).control("ad", ["l"]);
    page.control("SH", ["NAME"]).text([roman(format!("{} - {}", NAME, about(&command)))]);
    page.control("SH", ["SYNOPSIS"]);
    describe(&mut page, &mut command, &[]);
    page.control("SH", ["COMMANDS"]);
    verbs(&mut page, &mut command, "");
    for (title, entries) in [("EXIT STATUS", &EXIT_STATUSES), ("ENVIRONMENT", &ENVIRONMENT)] {
        page.control("SH", [title]);
        for (term, meaning) in entries {
            page.control("TP", []).text([bold(*term)]).text([roman(*meaning)]);
        }
    }
    // Not every device that roff prints to has this character.
    output::raw(page.render().replace('…', "..."))
}

fn verbs(page: &mut Roff, parent: &mut Command, path: &str) {
    let inherited: Vec<_> =
        parent.get_arguments().filter(|arg| arg.is_global_set()).cloned().collect();
    for verb in parent.get_subcommands_mut().filter(|verb| verb.get_name() != "help") {
        let path = format!("{path} {}", verb.get_name());
        let path = path.trim_start();
        page.control("SS", [path]).text([roman(about(verb))]).control("PP", []);
        describe(page, verb, &inherited);
        verbs(page, verb, path);
    }
}

/// A command's usage, the arguments that it does not inherit, and its own examples.
fn describe(page: &mut Roff, command: &mut Command, inherited: &[Arg]) {
    let usage = command.render_usage().to_string();
    page.text([bold(usage.trim_start_matches("Usage: "))]);
    let own = |arg: &&Arg| arg.get_id() != "help" && !arg.is_hide_set() && !inherited.contains(arg);
    for arg in command.get_arguments().filter(own) {
        let mut help = Vec::from_iter(arg.get_help().map(ToString::to_string));
        if arg.get_action().takes_values() {
            let values = arg.get_possible_values();
            let names: Vec<_> = values.iter().map(|value| value.get_name()).collect();
            help.extend((!names.is_empty()).then(|| format!("[one of: {}]", names.join(", "))));
            let defaults = arg.get_default_values().iter();
            help.extend(defaults.map(|value| format!("[default: {}]", value.display())));
        }
        page.control("TP", []).text([bold(arg.to_string())]).text([roman(help.join(" "))]);
    }
    let lines = examples::own(command);
    if !lines.is_empty() {
        page.control("PP", []).control("RS", ["4"]).control("EX", []);
        for line in lines {
            page.text([if line.starts_with('#') { italic(line) } else { roman(line) }]);
        }
        page.control("EE", []).control("RE", []);
    }
}

fn about(command: &Command) -> String {
    command.get_about().map(ToString::to_string).unwrap_or_default()
}
