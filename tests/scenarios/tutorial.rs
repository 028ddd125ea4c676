//! docs/tutorial.md, followed as a reader would: each file is saved, and each command is run.

use std::path::Path;
use std::process::Command;

use pulldown_cmark::{CodeBlockKind, Event, Parser, Tag, TextMergeStream};

use crate::common::{PROGRAM, assert_mentions};
use crate::support::Scratch;

mod full {
    use super::*;

    #[test]
    fn every_command_of_the_tutorial_does_what_it_says() {
        let scratch = Scratch::new();
        let path = format!(
            "{}:{}",
            Path::new(PROGRAM).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        let events: Vec<_> =
            TextMergeStream::new(Parser::new(include_str!("../../docs/tutorial.md"))).collect();
        let (mut file, mut printed) = ("", String::new());
        for pair in events.windows(2) {
            match pair {
                [Event::Code(name), _] if name.ends_with(".scenario") => file = name,
                [Event::Start(Tag::CodeBlock(CodeBlockKind::Fenced(label))), Event::Text(text)] => {
                    match &**label {
                        "scenario" => drop(scratch.write(file, text)),
                        "text" => assert_mentions(&printed, &[text.trim()]),
                        _ => {
                            let mut shell = Command::new("sh");
                            shell.args(["-ec", &format!("exec 2>&1\n{text}")]).env("PATH", &path);
                            let output = shell.current_dir(scratch.path("")).output().unwrap();
                            printed += &String::from_utf8_lossy(&output.stdout);
                            assert!(output.status.success(), "{text}{printed}");
                        }
                    }
                }
                _ => {}
            }
        }
        assert_mentions(
            &printed,
            &["PASS outage.scenario", "FAIL no-queue.scenario", "exit status 1", "failed faulty"],
        );
        assert_mentions(&scratch.read("out/report.html"), &["load check"]);
    }
}
