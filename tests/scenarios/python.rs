//! The pytest plugin, from the checkout and from a wheel, and its worked example.

use std::path::Path;
use std::process::Command;

use crate::common::{PROGRAM, assert_mentions};
use crate::support::Scratch;

const TOP: &str = env!("CARGO_MANIFEST_DIR");

/// A program of the environment that `scripts/setup --tests` makes.
fn tool(name: &str) -> Command {
    let path = Path::new(TOP).join("target/python/bin").join(name);
    assert!(path.exists(), "{} is missing; run scripts/setup --tests", path.display());
    Command::new(path)
}

#[track_caller]
fn run(scratch: &Scratch, command: &mut Command, code: i32) -> String {
    let command = command.current_dir(scratch.path("")).env("TMPDIR", scratch.path("tmp"));
    let output = command.env("PYTHONDONTWRITEBYTECODE", "1").output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert_eq!(output.status.code(), Some(code), "{text}");
    text
}

#[test]
fn each_verdict_is_pytests_own_under_xdist_and_a_failed_test_keeps_its_report() {
    let scratch = Scratch::new();
    scratch.write("test_verdicts.py", include_str!("verdicts.py"));
    let folder = Path::new(PROGRAM).parent().unwrap().display();
    let mut pytest = tool("pytest");
    pytest
        .args("-p vhost_alua.plugin -n 2 -rs --alua-reports kept --junitxml junit.xml".split(' '))
        .env("PYTHONPATH", format!("{TOP}/python"))
        .env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
    let said = run(&scratch, &mut pytest, 1);
    assert_mentions(
        &said,
        &[
            "1 failed, 1 passed, 1 skipped, 1 error",
            "h1 is not well: BUG: planted",
            "no-such-program",
            "-no-such-option",
        ],
    );
    assert_mentions(&scratch.read("junit.xml"), &[r#"errors="1" failures="1" skipped="1""#]);
    let page = said.split_once("::test_fails_after_its_last_line: ").unwrap().1.lines().next();
    assert_mentions(&scratch.read(page.unwrap()), &["BUG: planted"]);
    assert_eq!(scratch.path("kept").read_dir().unwrap().count(), 2);
    scratch.assert_clean();
}

mod full {
    use super::*;

    /// pip builds the wheel in a clone of the last commit. The profile and the shared folder only save time.
    #[test]
    fn a_wheel_built_from_a_git_url_runs_the_worked_example() {
        let scratch = Scratch::new();
        let mut build = tool("pip");
        build
            .args(["wheel", "--quiet", &format!("git+file://{TOP}")])
            .env("MATURIN_PEP517_ARGS", "--profile dev")
            .env("CARGO_TARGET_DIR", format!("{TOP}/target/wheel"));
        run(&scratch, &mut build, 0);
        run(&scratch, tool("python").args(["-m", "venv", "own"]), 0);
        let own = |name: &str| Command::new(scratch.path("own/bin").join(name));
        let files = scratch.path("").read_dir().unwrap().map(|entry| entry.unwrap().path());
        let wheels = files.filter(|path| path.extension().is_some_and(|it| it == "whl"));
        run(&scratch, own("pip").args(["install", "--quiet", "pytest"]).args(wheels), 0);

        run(&scratch, Command::new("cp").args(["-r", &format!("{TOP}/examples/attach"), "."]), 0);
        assert_mentions(&run(&scratch, own("pytest").arg("attach"), 0), &["3 passed"]);
        assert_mentions(&run(&scratch, own("vhost-alua").arg("--version"), 0), &["vhost-alua"]);
        scratch.assert_clean();
    }
}
