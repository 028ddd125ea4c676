//! Checks the examples in `--help` and in the manual against the parsers that they are meant for.

mod manual;

use super::grammar::{command, plain_command};
use super::{examples, usage};

/// The arguments of each call of the program in a shell script. What the shell would expand
/// becomes `1`, which passes for a name, a number or a path.
fn calls(script: &str) -> Vec<Vec<String>> {
    let script = script.replace("\\\n", " ");
    let lines = script.lines().filter(|line| !line.trim_start().starts_with('#'));
    lines
        .flat_map(|line| {
            let begins_command = |at: &usize| {
                let before = line[..*at].trim_end();
                let last_word = before.rsplit(' ').next().unwrap_or_default();
                before.ends_with(['(', '|', '&', ';', '$'])
                    || ["", "do", "then", "run:", "sudo"].contains(&last_word)
                    || last_word.contains('=') && line[..*at].ends_with(' ')
            };
            let starts = line.match_indices("vhost-alua ").map(|(at, _)| at).filter(begins_command);
            starts.map(|at| words(&line[at..])).collect::<Vec<_>>()
        })
        .collect()
}

fn words(text: &str) -> Vec<String> {
    let mut command = String::new();
    let (mut depth, mut quote) = (0, None);
    for c in text.chars() {
        match (c, quote) {
            ('(', _) => depth += 1,
            (')', _) if depth > 0 => depth -= 1,
            _ if depth > 0 => {}
            (')' | '|' | '&' | ';' | '>' | '#', None) => break,
            ('"' | '\'', _) if quote.is_none_or(|open| open == c) => {
                quote = quote.xor(Some(c));
                command.push(c);
            }
            _ => command.push(c),
        }
    }
    let words = shlex::split(&command).unwrap_or_else(|| panic!("unbalanced quotes: {text}"));
    words.into_iter().map(|word| if word.starts_with('$') { "1".into() } else { word }).collect()
}

fn parse(words: &[String]) -> Result<(), String> {
    if words.iter().any(|word| word == "--print-capabilities") {
        return Ok(());
    }
    match usage::parse(&words.iter().map(Into::into).collect::<Vec<_>>()) {
        Err(error) if error.use_stderr() => Err(format!("{}\n{error}", words.join(" "))),
        _ => Ok(()),
    }
}

fn paths(command: &clap::Command, path: &str) -> Vec<String> {
    let below = command
        .get_subcommands()
        .flat_map(|child| paths(child, format!("{path} {}", child.get_name()).trim_start()));
    below.chain([path.to_owned()]).collect()
}

#[test]
fn calls_are_found_wherever_a_shell_would_run_them() {
    let script = "# vhost-alua no\nqemu $(vhost-alua a 'b|c') -m 1\nX=1 vhost-alua d \\\n $(e f) > vhost-alua x";
    assert_eq!(calls(script), [["vhost-alua", "a", "b|c"], ["vhost-alua", "d", "1"]]);
    assert!(parse(&calls("vhost-alua failover --too b")[0]).is_err());
}

#[test]
fn the_grammar_is_consistent() {
    command().debug_assert();
}

#[test]
fn every_command_has_an_example_of_itself_and_every_example_parses() {
    let paths = paths(&command(), "");
    let program = plain_command();
    for path in &paths {
        let words = path.split_whitespace();
        let command = words.fold(&program, |parent, word| parent.find_subcommand(word).unwrap());
        let calls = calls(&examples::shown(command).join("\n"));
        let shows_it =
            |call: &Vec<String>| path.split_whitespace().all(|verb| call.contains(&verb.into()));
        assert!(calls.iter().any(shows_it), "`{path}` needs an example of itself");
        for call in calls {
            parse(&call).unwrap_or_else(|error| panic!("{error}"));
        }
    }
    for (heading, _) in examples::sections() {
        assert!(
            paths.contains(&heading.into()),
            "examples.txt has [{heading}], which is no command"
        );
    }
}
