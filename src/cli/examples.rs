//! The examples in `--help` and the manual page. A verb has its own beside its grammar, as its
//! `after_help`. Those of the other commands are in `examples.txt`, under headings such as `[run]`.

use clap::Command;

use super::about::EXIT_STATUSES;

const TEXT: &str = include_str!("examples.txt");

/// Each heading of `examples.txt`, with its lines of shell.
pub fn sections() -> impl Iterator<Item = (&'static str, &'static str)> {
    TEXT.split("\n\n").filter_map(|section| section.strip_prefix('[')?.split_once("]\n"))
}

/// Makes each section the `after_help` of its command. `path` is the words of `command`.
pub fn load(mut command: Command, path: &str) -> Command {
    if let Some((_, text)) = sections().find(|(heading, _)| *heading == path) {
        command = command.after_help(text);
    }
    command.mut_subcommands(|child| {
        let path = format!("{path} {}", child.get_name());
        load(child, path.trim_start())
    })
}

/// The lines of a command's own examples.
pub fn own(command: &Command) -> Vec<String> {
    let text = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    text.trim().lines().map(|line| line.trim().to_owned()).collect()
}

/// The lines in a command's help. One that only groups others shows the first example of each.
pub fn shown(command: &Command) -> Vec<String> {
    fn first_of_each(command: &Command) -> Vec<String> {
        let first = |child| own(child).into_iter().take(2).chain(first_of_each(child));
        command.get_subcommands().flat_map(first).collect()
    }
    let own = own(command);
    if own.is_empty() { first_of_each(command) } else { own }
}

/// Lays out the examples of every command for its help, and ends the program's own help with the
/// exit statuses.
pub fn attach(program: Command) -> Command {
    let heading = *program.get_styles().get_header();
    let mut footer = format!("\n\n{heading}Exit status:{heading:#}");
    footer.extend(EXIT_STATUSES.map(|(status, meaning)| format!("\n  {status}  {meaning}")));
    lay_out(program, &footer)
}

fn lay_out(command: Command, footer: &str) -> Command {
    let heading = *command.get_styles().get_header();
    let lines: String = shown(&command).iter().map(|line| format!("\n  {line}")).collect();
    command
        .after_help(format!("{heading}Examples:{heading:#}{lines}{footer}"))
        .mut_subcommands(|child| lay_out(child, ""))
}
