//! Splitting a line into words: as a shell would, but for the free text of some steps.

use std::fmt;

/// The hyphen, and what word processors turn it into.
pub const DASHES: [char; 4] = ['-', '\u{2013}', '\u{2014}', '\u{2212}'];

/// What word processors and web pages turn a space into.
const NO_BREAK_SPACES: [char; 2] = ['\u{a0}', '\u{202f}'];

/// The options whose value is a path or a shell command.
const TEXT_OPTIONS: [&str; 6] =
    ["--build", "--image", "--file", "--kernel", "--modules", "--overlay"];
/// The keys of multipath.conf whose value is free text.
const TEXT_KEYS: [&str; 11] = [
    "alias_prefix",
    "bindings_file",
    "config_dir",
    "enable_foreign",
    "multipath_dir",
    "partition_delimiter",
    "prio_args",
    "prkeys_file",
    "uid_attribute",
    "uid_attrs",
    "wwids_file",
];
/// The options that may stand beside a shell command or a regular expression.
pub const VALUE_OPTIONS: [&str; 3] = ["--host", "--within", "--timeout"];

pub fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    (word, rest.trim_start())
}

fn shell_split(text: &str) -> Result<Vec<String>, String> {
    shlex::split(&text.replace(NO_BREAK_SPACES, " "))
        .ok_or_else(|| "a quote is not closed, or the line ends in a backslash".to_owned())
}

/// Splits a line as a shell would, dropping its comment. All but free text goes to lower case.
pub fn split(line: &str) -> Result<Vec<String>, String> {
    let mut words = shell_split(line)?;
    let is_mark = words.first().is_some_and(|verb| verb.eq_ignore_ascii_case("mark"));
    let mut is_text = false;
    for word in words.iter_mut().take(if is_mark { 1 } else { usize::MAX }) {
        if !is_text {
            let end = word.find('=').filter(|_| word.starts_with("--")).unwrap_or(word.len());
            word[..end].make_ascii_lowercase();
        }
        let word = word.as_str();
        is_text = !is_text && (TEXT_OPTIONS.contains(&word) || TEXT_KEYS.contains(&word));
    }
    if is_mark && words.len() > 2 && !words[1].starts_with('-') {
        let label = words.split_off(1).join(" ");
        words.push(label);
    }
    Ok(words)
}

/// The words of a step that takes paths, which keep their letter case.
pub fn paths(text: &str) -> Result<Vec<String>, String> {
    let mut words = shell_split(text)?;
    let options = words.iter_mut().take_while(|word| *word != "--");
    options.filter(|word| word.starts_with("--")).for_each(|word| word.make_ascii_lowercase());
    Ok(words)
}

/// The options at the start of `text`, in lower case, and the text after them.
/// `with_values` are those that have a value.
pub fn leading_options<'a>(mut text: &'a str, with_values: &[&str]) -> (Vec<String>, &'a str) {
    let mut options = Vec::new();
    while text.starts_with(DASHES) {
        let option;
        (option, text) = first_word(text);
        let option = option.to_ascii_lowercase();
        if option == "--" {
            break;
        }
        let has_value = with_values.contains(&option.as_str());
        options.push(option);
        if has_value && !text.is_empty() {
            let value;
            (value, text) = first_word(text);
            options.push(value.to_ascii_lowercase());
        }
    }
    (options, text)
}

/// The words for what follows `expect log` or `allow log`: the options, then `--` and the
/// expression. An expression without quotes is taken as written, spaces and backslashes included.
pub fn options_and_pattern(text: &str, with_values: &[&str]) -> Result<Vec<String>, String> {
    let (mut words, rest) = leading_options(text, with_values);
    let (pattern, options) = if rest.starts_with(['\'', '"']) {
        let mut split = shell_split(rest)?.into_iter();
        (split.next(), split.collect())
    } else {
        let starts_word = |at: usize| at == 0 || rest[..at].ends_with(char::is_whitespace);
        let ends_pattern = |at: usize| {
            let word = first_word(&rest[at..]).0.to_ascii_lowercase();
            word == "#" || with_values.contains(&word.split('=').next().unwrap_or_default())
        };
        let marks = rest.match_indices(['#', '-']).map(|(at, _)| at);
        let end = marks.into_iter().find(|&at| starts_word(at) && ends_pattern(at));
        let (pattern, options) = rest.split_at(end.unwrap_or(rest.len()));
        let pattern = Some(pattern.trim_end()).filter(|pattern| !pattern.is_empty());
        (pattern.map(|pattern| pattern.replace(NO_BREAK_SPACES, " ")), shell_split(options)?)
    };
    words.extend(options.iter().map(|word: &String| word.to_ascii_lowercase()));
    words.extend(pattern.into_iter().flat_map(|pattern| ["--".to_owned(), pattern]));
    Ok(words)
}

/// An option and its value after a space, if there is a value.
pub fn option(name: &str, value: &Option<impl fmt::Display>) -> String {
    value.as_ref().map_or_else(String::new, |value| format!(" {name} {value}"))
}

pub fn flag(name: &str, is_set: bool) -> String {
    if is_set { format!(" {name}") } else { String::new() }
}
