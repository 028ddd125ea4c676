//! The examples in `--help` and the manual page. `examples.txt` has them under headings such as
//! `[lun add]`; a command that only groups others shows the first example of each.

use clap::Command;

const TEXT: &str = include_str!("examples.txt");

/// Each heading with its lines of shell.
pub fn sections() -> impl Iterator<Item = (&'static str, &'static str)> {
    TEXT.split("\n\n").filter_map(|section| section.strip_prefix('[')?.split_once("]\n"))
}

/// The lines for the command whose words are `path`.
pub fn lines(path: &str) -> Vec<&'static str> {
    if let Some((_, text)) = sections().find(|(heading, _)| *heading == path) {
        return text.lines().collect();
    }
    let below = format!("{path} ");
    let children = sections().filter(|(heading, _)| heading.starts_with(&below));
    children.flat_map(|(_, text)| text.lines().take(2)).collect()
}

/// Ends the help of `command`, and of every command below it, with its examples.
pub fn attach(command: Command, path: &str) -> Command {
    let lines: String = lines(path).iter().map(|line| format!("\n  {line}")).collect();
    let heading = *command.get_styles().get_header();
    let mut help = format!("{heading}Examples:{heading:#}{lines}");
    if path.is_empty() {
        help += &format!("\n\n{heading}Exit status:{heading:#}");
        help.extend(
            super::EXIT_STATUSES.map(|(status, meaning)| format!("\n  {status}  {meaning}")),
        );
    }
    command.after_help(help).mut_subcommands(|child| {
        let path = format!("{path} {}", child.get_name());
        attach(child, path.trim_start())
    })
}
