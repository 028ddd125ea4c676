//! What every well-behaved program does, and the files under contrib/ and examples/.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::common::{Running, assert_mentions};
use crate::support::{Array, Exits, ROOT, alua, tool};

fn closed_pipe() -> std::io::PipeWriter {
    std::io::pipe().unwrap().1
}

#[test]
fn help_and_version_are_results_and_no_verb_at_all_is_bad_usage() {
    assert_eq!(
        alua("--version").exits(0).out,
        format!("vhost-alua {}\n", env!("CARGO_PKG_VERSION"))
    );
    for line in ["port a1 offline --help", "port a1 offline -h", "help port offline"] {
        assert_mentions(
            &alua(line).exits(0).out,
            &["Examples:\n  # Lose a port at once\n  vhost-alua port a1 offline\n"],
        );
    }
    let said = alua("").exits(2);
    assert_eq!(said.out, "");
    assert_mentions(&said.err, &["Usage: vhost-alua"]);
}

#[test]
fn capabilities_are_printed_whatever_else_is_asked_and_match_the_descriptor() {
    let descriptor = fs::read_to_string(format!("{ROOT}/contrib/50-vhost-alua-scsi.json")).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&descriptor).unwrap()["type"], "scsi");
    for line in [
        "--print-capabilities",
        "--socket-path=x --print-capabilities",
        "serve --print-capabilities",
    ] {
        let printed: Value = serde_json::from_str(&alua(line).exits(0).out).unwrap();
        assert_eq!(printed, json!({"type": "scsi"}));
    }
}

#[test]
fn bash_completes_verbs_and_their_options() {
    let script = r#"source <(vhost-alua completions bash)
        function=$(complete -p vhost-alua | sed 's/.*-F \([^ ]*\).*/\1/')
        COMP_WORDS=(vhost-alua "$@") COMP_CWORD=$#
        "$function" vhost-alua "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        echo "${COMPREPLY[*]}""#;
    let complete = |words: &[&str]| tool("bash").args(["-c", script, "-"]).args(words).exits(0).out;
    assert_eq!(complete(&["fail"]), "failover failback\n");
    assert_eq!(complete(&["failover", "--du"]), "--during\n");
    assert_eq!(complete(&["fault", "add", "rej"]), "reject\n");
    assert_eq!(complete(&["expect", "res"]), "reservation\n");
}

#[test]
fn man_renders_the_page_without_a_warning() {
    let mut man = tool("bash");
    man.args(["-c", "set -o pipefail; vhost-alua man | man --warnings -l -"]);
    let said = man.env("MANWIDTH", "200").env("LC_ALL", "C").exits(0);
    assert_eq!(said.err, "");
    for part in [
        "VHOST-ALUA(1)",
        "fault add sense",
        "vhost-alua fault add --op abort reject",
        "expect reservation",
        "--remove-after <D>",
        "vhost-alua lun resize 0 2G",
        "EXIT STATUS",
    ] {
        assert_mentions(&said.out, &[part]);
    }
}

#[test]
fn a_closed_pipe_is_met_in_silence() {
    let array = Array::new("");
    let lines = [
        "--help",
        "man",
        "completions zsh",
        "preset list",
        "status",
        "status --json",
        "events",
        "qemu-args",
        "fault list",
    ];
    for line in lines {
        assert_eq!(array.alua(line).stdout(closed_pipe()).exits(0).err, "", "{line}");
    }
}

#[test]
fn an_endless_verb_ends_with_its_reader_though_it_has_nothing_to_say() {
    let array = Array::new("");
    for line in ["events --follow", "status --watch --interval 10m"] {
        let mut verb =
            Running::start(array.alua(line).stdout(Stdio::piped()).stderr(Stdio::piped()));
        BufReader::new(verb.0.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        assert_eq!(verb.end().code(), Some(0), "{line}");
        assert_eq!(verb.0.stderr.take().unwrap().read(&mut [0]).unwrap(), 0, "{line}");
    }
}

#[test]
fn the_exit_status_survives_a_closed_standard_error() {
    let array = Array::new("");
    for (line, status) in
        [("expect io --on a --within 1ms", 1), ("nonsense", 2), ("status --dir none", 3)]
    {
        array.alua(line).env("RUST_LOG", "debug").stderr(closed_pipe()).exits(status);
    }
}

#[test]
fn a_result_that_cannot_be_written_is_an_error() {
    let full = File::options().write(true).open("/dev/full").unwrap();
    assert_mentions(
        &alua("preset show cluster").stdout(full).exits(3).err,
        &["cannot write to standard output"],
    );
}

#[test]
fn a_terminal_gets_colour_unless_no_color_is_set() {
    let array = Array::new("");
    for line in ["vhost-alua status", "vhost-alua --help"] {
        let on_terminal = |no_color| {
            let mut script = array.tool("script");
            script.args(["-qec", line, "/dev/null"]).env("TERM", "xterm").env("NO_COLOR", no_color);
            script.exits(0).out.contains('\x1b')
        };
        assert!(on_terminal("") && !on_terminal("1"), "{line}");
    }
    assert!(!array.ok("status").contains('\x1b'));
}

#[test]
fn every_preset_prints_as_a_config_that_serves_the_same_array() {
    let list = alua("preset list").exits(0).out;
    let names: Vec<_> = list.lines().filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(
        names,
        [
            "optimized",
            "symmetric",
            "standby",
            "explicit",
            "cluster",
            "netapp-ontap",
            "netapp-eseries",
            "dell-unity",
            "hpe-3par",
            "pure",
            "lio"
        ]
    );
    for name in names {
        let copied = Array::new(&alua(&format!("preset show {name}")).exits(0).out);
        let built_in = Array::with("sockets", "", |serve| _ = serve.args(["--preset", name]));
        let [copied, built_in] = [copied, built_in].map(|array| array.json("status --json"));
        for field in ["/alua", "/hosts", "/luns/0/states", "/luns/0/preferred"] {
            assert_eq!(copied.pointer(field).unwrap(), built_in.pointer(field).unwrap(), "{name}");
        }
    }
}

#[test]
fn the_pytest_example_passes() {
    // Debian's pytest belongs to Debian's Python, which need not be the first on PATH.
    let mut pytest = tool("/usr/bin/python3");
    pytest
        .args(["-B", "-m", "pytest", "-p", "no:cacheprovider", "examples/test_failover.py"])
        .current_dir(ROOT);
    assert_mentions(&pytest.exits(0).out, &["3 passed"]);
}
