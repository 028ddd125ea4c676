//! Every verb prints as the words that parse to it, and says which names must exist.

use clap::{Command, CommandFactory, Parser};

use super::Verb;
use crate::config::{LunId, Topology};

#[derive(Parser)]
#[command(no_binary_name = true)]
struct Line {
    #[command(subcommand)]
    verb: Verb,
}

/// Each verb and each of its options, spelled as it is printed.
const LINES: &[&str] = &[
    "state b standby --lun 1 --over 1.5s --during busy --fail --silent --wait",
    "failover --to b",
    "failback --lun 0",
    "next-stpg --over 2s --fail",
    "prefer a --lun 3 --off",
    "port a1 offline --stall 2s --remove-after 5s",
    "port a1 remove",
    "port a1 online",
    "link h1-a1 down --stall 500ms",
    "link h1-a1 up",
    "portal a hang",
    "portal a1 refuse",
    "portal h1-a1 redirect b1",
    "portal h1 accept",
    "portal b request-logout",
    "portal b1 bad-digest data",
    "fault add --op target-reset reject",
    "controller a down --over 2s --wait",
    "reset nexus h1-a1 --new-identity",
    "reset lun 2",
    "reset hard",
    "reset power",
    "lun add 1 --size 64M --owner b --silent",
    "lun add 1 --image 'a b'",
    "lun add 1 --image=-x",
    "lun add 1 --size 1M --read-only --host h1 --port a --port b1",
    "lun map 1",
    "lun map 1 --host h1 --port a1 --as 7 --silent",
    "lun unmap 1 --host h1 --port b --as 7 --silent",
    "lun protect 0 on",
    "lun protect 0 off --silent",
    "controller a down --stall 5s",
    "port a offline",
    "link h1 down",
    "fault add --op write --blocks 8..16 torn-write 1",
    "fault add --op inquiry --page 0xd0 reply 00d0",
    "fault add --op 0xe1 reply",
    "lun remove 1",
    "lun remove 1 --silent",
    "lun resize 0 2G --silent",
    "lun resize 0 2G",
    "fault add --on a1 --lun 0 --op 0x35 --lba 8..15 --count 2 --for 1s --chance 0.25 --seed 7 sense 03/11/00 --deferred",
    "fault add --op io status task-set-full",
    "fault add transport",
    "fault add --lun 9 --absent --op inquiry --page none --retries transport",
    "fault add delay 20ms",
    "fault add hold",
    "fault add --op abort reject",
    "fault add --op lun-reset delay 1s",
    "fault add --op tmf hold",
    "fault add --op prout-register --after 2 lost-reply",
    "fault add --op write late-write 5s",
    "fault add torn-write 3",
    "fault add bad-tag guard",
    "fault add bad-tag reference --stored",
    "lun add 1 --size 1M --protection type2",
    "fault add --op inquiry --page 0x83 patch 20 00ff",
    "fault add --op read-capacity-16 truncate 8",
    "port a1 b1 online",
    "link h1-a1 h1-b1 down",
    "controller a down --keep 0.5 --seed 3",
    "reset power --keep 0.5 --seed 3",
    "lun add 1 --size 1M --wwid 360000000000000000000000000000001 --allow-duplicate --write-cache volatile",
    "fault list",
    "fault list --json",
    "fault clear 3",
    "attention 2A/09 --on h1",
    "lag b1 --for 3s",
    "expect io --on a --lun 0 --within 5s",
    "expect quiet --on b --for 1s",
    "expect nexus h1-a1 lost",
    "expect gap --under 10s --on h1",
    "mark 'two words'",
    "trace on",
    "trace on --pcap '/tmp/a b.pcapng'",
    "failover --lun 1 --over 1s --during old --fail --silent --wait",
    "failback --over 1s --during new --fail --silent --wait",
    "next-stpg --lun 1 --during inaccessible --silent",
    "link h1-a1 down --remove-after 1s",
    "fault clear",
    "attention 2A/09 --lun 1",
    "expect quiet --on b --lun 1 --for 1s",
    "expect nexus h1-a1 up --within 120s",
    "expect gap --under 10s --lun 1",
    "expect hits 2 --at-least 3 --within 1s",
    "expect event task-management --on a --within 1s",
    "expect keys --lun 1 0xa1 0xffffffffffffffff --within 1s",
    "expect keys none",
    "expect reservation --lun 1 0xa1 --within 1s",
    "expect reservation none",
    "mark -- -x",
    "mark",
];

fn parse(line: &str) -> Verb {
    let words = shlex::split(line).unwrap();
    Line::try_parse_from(words).unwrap_or_else(|error| panic!("{line}: {error}")).verb
}

#[test]
fn every_verb_survives_words_and_json() {
    for line in LINES {
        let verb = parse(line);
        assert_eq!((verb.to_string().as_str(), verb.check()), (*line, Ok(())));
        let json = serde_json::to_string(&verb).unwrap();
        // `--json` says how the client prints the reply, and is not sent.
        let sent = parse(line.trim_end_matches(" --json"));
        assert_eq!(serde_json::from_str::<Verb>(&json).unwrap(), sent);
    }
}

#[test]
fn a_rule_whose_action_does_not_suit_its_op_is_refused_without_an_array() {
    for (line, remedy) in [
        ("fault add reject", "needs --op abort, lun-reset or tmf"),
        ("fault add --absent transport", "--absent needs --lun"),
        ("fault add --for 1s --retries transport", "either --retries or --for"),
        ("fault add --op abort status busy", "use reject, transport, delay or hold"),
        ("fault add --op tmf --lba 0..7 hold", "takes no --lba"),
        ("fault add --op abort lost-reply", "use reject, transport, delay or hold"),
        (
            "fault add --op read late-write 1s",
            "needs a command that writes, and --op read chooses none",
        ),
        ("fault add --page 0x83 late-write 1s", "--page chooses none"),
        ("fault add --op compare-and-write torn-write 1", "one after another"),
        ("fault add --op read bad-tag guard --stored", "writes blocks"),
        ("fault add --op unmap torn-write 1", "one after another"),
        ("fault add --op write patch 0 00", "returns data"),
        ("fault add --op 0x00 truncate 1", "returns data"),
        ("fault add --op rtpg --page 0x83 hold", "asks for no page"),
        ("fault add --op tmf --page 0x83 hold", "asks for no page"),
        ("fault add --page 0x83 --lba 0..0 hold", "--page or --lba"),
    ] {
        assert!(parse(line).check().is_err_and(|error| error.contains(remedy)), "{line}");
    }
}

/// The words of each command below `command`, alone and with each of its options.
fn spellings(command: &Command, path: &[String]) -> Vec<Vec<String>> {
    let with = |word: String| [path, &[word]].concat();
    let options = command.get_arguments().filter_map(|arg| Some(format!("--{}", arg.get_long()?)));
    let below =
        command.get_subcommands().flat_map(|sub| spellings(sub, &with(sub.get_name().into())));
    options.map(with).chain(below).chain([path.to_vec()]).collect()
}

#[test]
fn the_round_trip_covers_every_verb_and_option() {
    let mut missing = spellings(&Line::command(), &[]);
    let has = |line: &str, word: &String| line.split(' ').any(|found| found == word);
    missing.retain(|words| !LINES.iter().any(|line| words.iter().all(|word| has(line, word))));
    // `check` refuses this one.
    assert_eq!(missing, [["next-stpg", "--wait"]], "add the others to LINES");
}

#[test]
fn every_name_and_lun_in_a_verb_is_checked() {
    let ports = |name: &str| (name.to_owned(), vec![format!("{name}1")]);
    let ours = Topology::new(vec![ports("a"), ports("b")], vec!["h1".into()]);
    let other = Topology::new(vec![ports("x")], vec!["h9".into()]);
    for line in LINES {
        let (verb, words) = (parse(line), shlex::split(line).unwrap());
        let has_name = words.iter().any(|word| ours.place(Some(word)).is_ok());
        assert!(verb.check_names(&ours).is_ok(), "{line}");
        assert_eq!(verb.check_names(&other).is_err(), has_name, "{line}");

        let before_lun = |word: &String| match words[0].as_str() {
            "lun" => *word == words[1] && word != "add",
            _ => word == "--lun" || word == "lun",
        };
        let lun = words.iter().position(before_lun).map(|at| words[at + 1].parse::<LunId>());
        let lun = lun.filter(|_| !line.contains("--absent"));
        assert_eq!(verb.existing_lun(), lun.map(Result::unwrap), "{line}");
    }
}
