//! The here-documents of a `guest` command, whose lines follow it in the file.

/// Linux takes at most 128 KiB in one argument of a program.
const MAX_COMMAND_BYTES: usize = 96 << 10;

/// Appends to `command` the lines of each here-document that it opens. `indent` is what stands
/// before the step on its line. A document whose last line is indented alike loses that
/// indentation, so that it can stand inside `repeat` or `setup`.
pub fn append<'a>(
    command: &mut String,
    indent: &str,
    rows: &mut impl Iterator<Item = &'a str>,
) -> Result<(), String> {
    for Opening { word, strips_tabs } in openings(command) {
        let mut body = Vec::new();
        let mut size = command.len();
        let indent = loop {
            let row = rows
                .next()
                .ok_or_else(|| format!("this here-document has no line with {word} to end it"))?;
            let (before, text) = row.split_at(row.len() - row.trim_start().len());
            let is_in_place = before.is_empty()
                || before == indent
                || (strips_tabs && before.chars().all(|c| c == '\t'));
            if is_in_place && text.trim_end() == word {
                break before;
            }
            size += row.len() + 1;
            if size > MAX_COMMAND_BYTES {
                let limit = MAX_COMMAND_BYTES >> 10;
                return Err(format!(
                    "this here-document has no line with {word} within the limit of {limit} KiB"
                ));
            }
            body.push(row);
        };
        let body = body.into_iter().map(|row| row.strip_prefix(indent).unwrap_or(row));
        command.extend(body.chain([word.as_str()]).flat_map(|row| ["\n", row]));
    }
    Ok(())
}

struct Opening {
    word: String,
    /// `<<-`.
    strips_tabs: bool,
}

/// Each `<<WORD` of one line of shell that is not quoted, in a comment or in arithmetic.
fn openings(line: &str) -> Vec<Opening> {
    let mut found = Vec::new();
    let mut rest = line;
    // How many parentheses are open since a `((`.
    let mut arithmetic = 0usize;
    while let Some(c) = rest.chars().next() {
        let before = &line[..line.len() - rest.len()];
        let mut length = token_length(rest);
        match c {
            '#' if before.ends_with(char::is_whitespace) && arithmetic == 0 => break,
            '(' if arithmetic > 0 || rest.starts_with("((") => arithmetic += 1,
            ')' => arithmetic = arithmetic.saturating_sub(1),
            '<' if rest.starts_with("<<<") => length = 3,
            '<' if rest.starts_with("<<") && arithmetic == 0 => {
                let after = rest[2..].strip_prefix('-');
                let text = after.unwrap_or(&rest[2..]).trim_start();
                let mut end = 0;
                while text[end..]
                    .starts_with(|c: char| !c.is_whitespace() && !";&|<>()".contains(c))
                {
                    end += token_length(&text[end..]);
                }
                let word = text[..end].replace(['\'', '"', '\\'], "");
                found.extend((end > 0).then_some(Opening { word, strips_tabs: after.is_some() }));
                length = rest.len() - text.len() + end;
            }
            _ => {}
        }
        rest = &rest[length..];
    }
    found
}

/// The length of the quoted string, escaped character or plain character that `text` begins with.
fn token_length(text: &str) -> usize {
    let mut chars = text.char_indices();
    match chars.next() {
        Some((_, '\\')) => drop(chars.next()),
        Some((_, quote @ ('\'' | '"'))) => {
            while let Some((_, c)) = chars.next().filter(|&(_, c)| c != quote) {
                if c == '\\' && quote == '"' {
                    chars.next();
                }
            }
        }
        _ => {}
    }
    chars.offset()
}
