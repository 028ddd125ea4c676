use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::file::{Scenario, unrolled};
use super::fuzz::fuzz;
use crate::config::ArrayChoice;
use crate::text::FileError;

fn checked(text: &str) -> Result<Scenario, FileError> {
    let scenario = Scenario::parse("s", text, Path::new("/base"))?;
    scenario.array(&ArrayChoice::default())?;
    Ok(scenario)
}

fn steps(text: &str) -> Vec<String> {
    unrolled(&checked(text).unwrap().lines).map(|line| line.step.to_string()).collect()
}

#[test]
fn keywords_read_in_any_case_and_free_text_keeps_its_own() {
    let text = "PORT A1 Offline --STALL 2S # why\n\tMark Two Words\nLUN ADD 1 --Image Disk.raw\n\
        lun add 2 --IMAGE=Other.raw\nsleep\u{a0}1s\nStatus --json";
    assert_eq!(
        steps(text),
        [
            "port a1 offline --stall 2s",
            "mark 'Two Words'",
            "lun add 1 --image /base/Disk.raw",
            "lun add 2 --image /base/Other.raw",
            "sleep 1s",
            "status --json",
        ]
    );
}

#[test]
fn on_hit_takes_a_step_for_a_rule_that_the_scenario_has_added() {
    let read = checked("fault add hold\nON-HIT 1 guest --May-Fail Echo").unwrap().as_read();
    assert_eq!(read[1], "on-hit 1 guest --may-fail Echo");
    checked("fault add hold\non-hit 1 lun remove 1\nlun add 1 --size 1M").unwrap();
    for (lines, part) in [
        ("on-hit 2 failover", "s:2: there is no rule 2"),
        ("on-hit 0 failover", "s:2: write `on-hit N STEP`"),
        ("on-hit 1", "s:2: write `on-hit N STEP`"),
        ("on-hit 1 repeat 2\nend", "s:2: `on-hit` stands after `setup`"),
        ("on-hit 1 port c9 offline", "s:2: "),
        ("repeat 257\non-hit 1 failover\nend", "s:3: this would run more than the limit of 256"),
    ] {
        let error = checked(&format!("fault add hold\n{lines}")).unwrap_err().to_string();
        assert!(error.contains(part), "{error}");
    }
}

#[test]
fn a_guest_command_is_kept_as_written() {
    assert_eq!(
        steps("GUEST --Within=5s  --host H1  echo  \"it's\" --host $# # x\nguest -- -x 'y"),
        ["guest --host h1 --within 5s echo  \"it's\" --host $# # x", "guest -- -x 'y"]
    );
}

#[test]
fn steps_for_the_host_read_in_any_case_and_patterns_keep_their_own() {
    let text = "LOAD START --Host H1 --File /mnt/My\nload check\nExpect Paths --within 5s 4 A=50 Using=B\n\
        expect log Failing\u{a0}path 8:\\d+ --within 5s # why\nallow log 'BUG: a  #1'\n\
        multipath-conf No_Path_Retry -1 features '1 queue_if_no_path'\nREBOOT --hard\ntimeouts 2000ms\ntimeouts Off\n\
        Expect REBOOT --within 90s --host H1\nALLOW Reboot";
    assert_eq!(
        steps(text),
        [
            "load start --host h1 --file /mnt/My",
            "load check",
            "expect paths --within 5s 4 a=50 using=b",
            "expect log --within 5s 'Failing path 8:\\d+'",
            "allow log 'BUG: a  #1'",
            "multipath-conf no_path_retry -1 features '1 queue_if_no_path'",
            "reboot --hard",
            "timeouts 2s",
            "timeouts off",
            "expect reboot --host h1 --within 90s",
            "allow reboot",
        ]
    );
}

#[test]
fn an_administrators_steps_read_in_any_case() {
    let text = "Expect Maps --within 5s\nRESTART-MULTIPATHD --Kill\ndisks Scan --host H1\ndisks online\n\
        Disks Delete A1 b --lun 0\nload start --Fenced";
    assert_eq!(
        steps(text),
        [
            "expect maps --within 5s",
            "restart-multipathd --kill",
            "disks scan --host h1",
            "disks online",
            "disks delete --lun 0 a1 b",
            "load start --fenced",
        ]
    );
}

#[test]
fn the_steps_that_forbid_or_administer_print_as_they_read() {
    let text = "Expect No Log a --for 2s # why\nexpect no log --host h1 'A --for b'\nexpect log a --for b\n\
        expect paths --for 3s 4\nload start\nload expect-error --within 5s --lun 0\ndisks offline a\ndisks rescan\n\
        maps flush --lun 0\nmaps resize --within 5s\nmaps reconfigure --all\nPR Preempt A1 b2 --abort --type 6 --host h1\n\
        fs mount --options ro,noatime\ndata write reboot --on a1 --refused --within 2s\nexpect data x --block 3";
    let printed = [
        "expect no log --for 2s 'a'",
        "expect no log --host h1 'A --for b'",
        "expect log 'a --for b'",
        "expect paths --for 3s 4",
        "load start",
        "load expect-error --lun 0 --within 5s",
        "disks offline a",
        "disks rescan",
        "maps flush --lun 0",
        "maps resize --within 5s",
        "maps reconfigure --all",
        "pr preempt 0xa1 0xb2 --abort --type 6 --host h1",
        "fs mount --options=ro,noatime",
        "data write reboot --on a1 --refused --within 2s",
        "expect data x --block 3",
    ];
    assert_eq!(steps(text), printed);
    assert_eq!(steps(&printed.join("\n")), printed);
}

#[test]
fn a_step_is_checked_against_the_mappings_that_earlier_ones_leave() {
    checked("lun unmap 0\nexpect paths a=failed\nlun map 0 --as 7\nload start --lun 7").unwrap();
    for (text, part) in [
        ("lun unmap 0\nload start", "s:2: LUN 0 is not mapped to this host"),
        (
            "lun unmap 0 --port b\nexpect io --on b --lun 0",
            "s:2: LUN 0 is not mapped to a host on b",
        ),
        ("lun protect 0 on\nload start", "s:2: LUN 0 is read-only"),
        ("lun map 1", "s:1: there is no LUN 1"),
        ("lun map 0 --host h2", "s:1: no host is called"),
        ("load expect-error", "s:1: no such workload"),
        ("load start\nload expect-error\nload stop", "s:3: no such workload"),
        ("maps flush --lun 3", "s:1: there is no LUN 3"),
        ("disks offline", "s:1: the following required arguments"),
        ("data write x --on c1", "s:1: no port is called"),
        ("data write 'x;y'", "letters and digits"),
        ("lun add 1 --image x\nfs create --lun 1", "s:2: LUN 1 is an image"),
        (
            "lun add 1 --image x\nlun unmap 0\nlun map 1 --as 0\ndata write x",
            "s:4: LUN 1 is an image",
        ),
        ("link h1 down\nexpect io --on a", "s:2: no I/O can succeed on a"),
    ] {
        let error = checked(text).unwrap_err().to_string();
        assert!(error.contains(part), "{error}");
    }
}

#[test]
fn the_paths_of_put_and_get_keep_their_case_and_order() {
    assert_eq!(
        steps("PUT /A '/B c' # d\nGet --HOST h1 /B /A\nPause"),
        ["put /A '/B c'", "get --host h1 /B /A", "pause"]
    );
}

#[test]
fn a_here_document_belongs_to_its_command() {
    let text = "repeat 1\n  guest cat <<'A' - <<B # c\n  end\n   # kept\n  A\nB\nend\nguest echo '<<X' $((1<<2))";
    assert_eq!(
        steps(text),
        ["guest cat <<'A' - <<B # c\nend\n # kept\nA\nB", "guest echo '<<X' $((1<<2))"]
    );
}

#[test]
fn setup_and_vm_stand_apart_from_the_steps() {
    let scenario =
        checked("vm --release Bookworm --overlay Own --BUILD Make\nsetup\nrepeat 2\nmark\nend\nend\nfailover")
            .unwrap();
    assert_eq!(
        scenario.as_read(),
        [
            "vm --release bookworm --overlay /base/Own --build Make",
            "setup",
            "repeat 2",
            "mark",
            "end",
            "end",
            "failover"
        ]
    );
}

#[test]
fn each_mistake_in_a_step_for_the_host_is_named_with_its_line() {
    for (text, expected) in [
        ("expect paths c=50", "s:1: no controller or port is called \"c\""),
        ("expect paths using=a1", "s:1: no controller is called \"a1\""),
        ("expect paths a=good", "write a claim like 4, a=optimized"),
        ("expect paths 5", "s:1: no host can have 5 paths"),
        ("expect paths --lun 3 4", "s:1: there is no LUN 3"),
        ("expect log (", "not a regular expression: unclosed group"),
        ("allow log --host h2 x", "s:1: no host is called \"h2\""),
        ("disks delete c1", "s:1: no controller or port is called \"c1\""),
        ("disks delete --lun 3 a", "s:1: there is no LUN 3"),
        ("load start --fenced --file /mnt/f", "cannot be used with"),
        ("load stop", "s:1: no such workload runs"),
        ("load start\nreboot\nload check", "s:3: no such workload runs"),
        ("load start\nload start --lun 0", "s:2: that workload is running already"),
        ("put data here", "a whole path in the guest"),
        ("get data /here", "a whole path in the guest"),
        ("fault add hold\non-hit 1 pause", "s:2: `on-hit` stands after"),
        ("load start --file here", "the whole path of a file"),
        ("lun add 1 --image x.raw\nload start --lun 1", "s:2: LUN 1 is an image"),
        ("multipath-conf failback", "s:1: `multipath-conf` needs a value for failback"),
        ("multipath-conf failback 'a\"b'", "has a quote or a control character"),
        ("timeouts 1.5s", "whole seconds from 1s to 1h"),
        ("fault add hold\nexpect hits 2", "s:2: there is no rule 2"),
        ("guest cat <<EOF\nmark", "s:1: this here-document has no line with EOF"),
        ("setup\nmark", "s:1: this `setup` has no `end`"),
        ("mark\nsetup\nend", "s:2: `setup` must come before the first step"),
        ("migrate --to h2", "s:1: no host is called \"h2\""),
        (
            "preset cluster\nguest --host h2 true\nmigrate --host h1 --to h2",
            "s:3: h2 has had another guest",
        ),
        ("vm --qemu /bin/sh\nmark", "s:1: in a scenario, --qemu takes a version"),
    ] {
        let error = checked(text).unwrap_err().to_string();
        assert!(error.contains(expected), "{text:?} gave: {error}");
    }
    checked("lun add 1 --image x.raw\nload start --lun 1 --overwrite").unwrap();
}

#[test]
fn repeats_nest_and_may_run_no_times() {
    let text = "repeat 2\nmark a\nrepeat 2\nmark b\nend\nrepeat 0\nrepeat 3\nmark c\nend\nend\nend\nmark d";
    assert_eq!(steps(text).join(",").replace("mark ", ""), "a,b,b,a,b,b,d");
}

#[test]
fn each_mistake_is_named_with_its_line() {
    for (text, expected) in [
        ("mark\nfailovr", "s:2: \"failovr\" is not a step; choose from: state, failover"),
        ("port a1 ofline", "s:1: `port a1 ofline` needs one of: offline, remove"),
        ("expect", "s:1: `expect` needs one of: io, quiet, nexus, gap"),
        ("status --watch", "s:1: unexpected argument '--watch' found; `status` takes: --json"),
        ("failover --help", "s:1: unexpected argument '--help'"),
        ("mark\nlun add 1 --size 1000", "s:2: a size of 1000 bytes"),
        ("sleep 5", "is not a duration"),
        ("failover \u{2013}to b", "U+2013"),
        ("mark 'open", "s:1: a quote is not closed"),
        (
            "\nport c1 offline",
            "s:2: no controller or port is called \"c1\"; choose from: a, b, a1, a2, b1, b2",
        ),
        ("guest --host h2 true", "s:1: no host is called \"h2\""),
        ("guest --within 5s # none", "s:1: `guest` needs a command"),
        ("guest --witin 5s true", "s:1: unexpected argument '--witin'"),
        ("repeat 0\nunplug a1\nend", "s:2: no nexus is called \"a1\""),
        ("lun remove 0\nreset lun 0", "s:2: there is no LUN 0 at this point"),
        ("repeat 2\nlun add 1 --size 1M\nend", "s:2: LUN 1 already exists"),
        ("repeat 2\nmark", "s:1: this `repeat` has no `end`"),
        ("mark\nend", "s:2: this `end` has no `repeat`"),
        ("repeat 1000\nrepeat 1000\nmark\nend\nend", "s:2: this would run more than the limit"),
        ("mark\npreset cluster", "s:2: `preset` must come before the first step"),
        ("preset big\nmark", "s:1: no preset is called \"big\""),
        ("# c\nconfig\nalua = \"none\"\nmark", "s:2: this `config` has no `end`"),
        ("# c\nconfig\n\nalau = \"none\"\nend\nmark", "s:4: unknown field `alau`"),
        ("# nothing\n", "s: has no steps"),
    ] {
        let error = checked(text).unwrap_err().to_string();
        assert!(error.contains(expected), "{text:?} gave: {error}");
    }
}

#[test]
fn limits_are_stated_when_they_are_passed() {
    for (text, expected) in [
        ("repeat 1\n".repeat(9), "s:9: `repeat` is nested over the limit of 8"),
        (format!("guest {}", "x".repeat(16384)), "s:1: the line is over the limit of 16 KiB"),
        ("end\n".repeat(20_001), "s:20001: the file is over the limit of 20000 steps"),
    ] {
        let error = checked(&text).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn a_config_outranks_a_preset_and_the_command_line_outranks_its_like() {
    let scenario = checked("preset cluster\nconfig\nalua = \"both\"\nEnd # x\nmark").unwrap();
    let choice = ArrayChoice { preset: "standby".parse().ok(), config: None };
    let config = scenario.array(&choice).unwrap();
    assert_eq!(config.topology.hosts().len(), 2);
    assert_eq!(format!("{} {}", config.alua, config.passive), "both standby");
}

fn line() -> impl Strategy<Value = String> {
    let whole = "repeat 3|repeat 4294967295|end|config|preset cluster|failover --over 1.5s|mark|\
        setup|load start|load stop|expect paths 4|expect log a|allow log b|multipath-conf a b|reboot|\
        timeouts 2s|guest cat <<a|a|vm|\
        guest --background true|lun add 1 --size 1M|lun remove 1|fault add --on a1 hold|plug h1-a1";
    let words = "guest|mark|port|fault|add|expect|io|gap|lun|sleep|state|a|a1|h1-a1|offline|\
        standby|--|--on|--lun|--within|--host|--image|--under|--chance|5%|1s|0|-1|#|'|\\|=|[[lun]]";
    let pick = |list: &'static str| {
        prop::sample::select(list.split('|').map(str::to_owned).collect::<Vec<_>>())
    };
    let word = prop_oneof![9 => pick(words), 1 => "\\PC{0,6}"];
    let tail = prop::collection::vec(word, 0..5).prop_map(|words| words.join(" "));
    prop_oneof![
        3 => pick(whole),
        1 => (pick(whole), tail.clone()).prop_map(|(head, tail)| format!("{head} {tail}")),
        1 => tail,
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_text_is_read_back_or_refused_at_one_of_its_lines(
        lines in prop::collection::vec(line(), 1..5),
    ) {
        let text = lines.join("\n");
        fuzz(text.as_bytes());
        if let Err(error) = checked(&text) {
            let number = error.place.strip_prefix("s:").map_or(1, |n| n.parse().unwrap());
            prop_assert!((1..=lines.len()).contains(&number), "{error}");
        }
    }

    #[test]
    fn any_bytes_are_read_without_a_panic(bytes in prop::collection::vec(any::<u8>(), 0..64)) {
        fuzz(&bytes);
    }
}
