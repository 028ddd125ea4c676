//! The array's verbs from a shell: their results, their exit statuses and their messages.

use serde_json::json;

use crate::common::assert_mentions;
use crate::support::{Array, Exits};

#[test]
fn a_verb_prints_nothing_and_its_effect_holds_when_it_returns() {
    let array = Array::new("");
    for (line, field, value) in [
        ("failover", "/luns/0/owner", json!("b")),
        ("failback --over 50ms --wait", "/luns/0/states/a", json!("optimized")),
        ("state B Standby", "/luns/0/states/b", json!("standby")),
        ("prefer b", "/luns/0/preferred", json!(["b"])),
        ("port a1 offline", "/ports/0/online", json!(false)),
        ("port A1 online", "/ports/0/online", json!(true)),
        ("link h1-a2 down", "/nexuses/1/link", json!(false)),
        ("lag b1 --for 1h", "/ports/2/lagging", json!(true)),
        ("lun add 7 --size '64 MiB'", "/luns/1/size", json!(67_108_864)),
        ("lun resize 7 1G", "/luns/1/size", json!(1_073_741_824)),
        ("reset power", "/luns/0/states/b", json!("non-optimized")),
        ("controller a down --over 1h", "/luns/0/states/b", json!("transitioning")),
    ] {
        let said = array.alua(line).exits(0);
        assert_eq!((said.out + &said.err).as_str(), "", "{line}");
        assert_eq!(array.json("status --json").pointer(field), Some(&value), "{line}");
    }
}

#[test]
fn an_image_is_found_from_where_the_verb_is_typed() {
    let array = Array::new("");
    array.write("disk.raw", [0; 4096]);
    array.ok("lun add 1 --image disk.raw");
    assert_eq!(array.json("status --json")["luns"][1]["size"], 4096);
}

#[test]
fn fault_add_prints_the_id_that_list_shows_and_clear_takes() {
    let array = Array::new("");
    assert_eq!(array.json("fault list --json"), json!([]));
    let id = array.ok("fault add --on a1 --op read sense 03/11/00");
    array.ok("fault add delay 1s --lun 0");
    assert_eq!(
        array.ok("fault list"),
        "FAULT      HITS  STATE   RULE\n\
         1             0  active  --on a1 --op read sense 03/11/00\n\
         2             0  active  --lun 0 delay 1s\n"
    );
    array.ok(&format!("fault clear {id}"));
    assert_eq!(
        array.json("fault list --json"),
        json!([{"id": 2, "rule": "--lun 0 delay 1s", "hits": 0, "active": true}])
    );
}

#[test]
fn a_mistyped_name_is_bad_usage_and_gets_the_valid_ones() {
    let array = Array::new("");
    for (line, valid) in [
        ("failovr", "failover, failback"),
        ("port a1 down", "offline, remove, online"),
        ("fault add drop", "sense, status, transport, delay, hold"),
        ("state a active", "optimized, non-optimized, standby, unavailable"),
        ("state c standby", "choose from: a, b\n"),
        ("port a3 offline", "a1, a2, b1, b2"),
        ("link a3 down", "h1-a1, h1-a2, h1-b1, h1-b2"),
        ("expect io --on z", "h1-b2"),
        ("fault add --op reed hold", "read, write, io"),
        ("expect event abort", "one of: start, state, port"),
        ("qemu-args --host h2", "choose from: h1"),
        ("qemu-args --format xml", "shell, json, libvirt"),
        ("preset show x", "optimized, symmetric"),
    ] {
        let said = array.alua(line).exits(2);
        assert_mentions(&said.err, &[valid]);
        assert_eq!(said.out, "", "{line}");
    }
}

#[test]
fn the_exit_status_tells_a_failing_host_from_a_mistake_and_a_refusal() {
    let array = Array::new("alua = \"explicit\"");
    for (line, status, message) in [
        ("expect nexus h1-a1 up --within 10ms", 1, "but saw h1-a1 lost"),
        ("expect io --on b --within 10ms", 1, "expected I/O on b within 10ms, but saw none"),
        ("expect io --on b --within 10", 2, "500ms, 1.5s or 2m"),
        ("expect keys --lun 9 none", 2, "there is no LUN 9"),
        ("expect reservation --lun 9 none", 2, "there is no LUN 9"),
        ("expect keys 0xg1", 2, "hex digits"),
        ("expect keys 0x10000000000000000", 2, "hex digits"),
        ("expect reservation 0", 2, "`none`"),
        ("expect keys none 0xa1 --dir none", 2, "not both"),
        ("expect hits 0 --dir none", 2, "count from 1"),
        ("expect hits 1 --at-least 0", 2, "invalid value '0' for '--at-least"),
        ("reset lun 9", 2, "there is no LUN 9"),
        ("lun add 1 --size 100", 2, "100 bytes is not a whole number of 512-byte blocks"),
        ("qemu-args --memory 100K", 2, "512M"),
        ("failover", 3, "only a host may change them"),
        ("expect io --on b --dir none", 3, "no array can be reached"),
    ] {
        assert_mentions(&array.alua(line).exits(status).err, &[message]);
    }
    assert_eq!(array.ok("expect quiet --on a --for 10ms"), "no I/O on a for 10ms\n");
}

#[test]
fn text_from_a_user_cannot_act_on_the_terminal_or_forge_an_event() {
    let hostile = "x\x1b[2J\x07\u{9b}\u{202e}\r\n    9.000  state        forged";
    let array = Array::new("");
    array.alua("mark").arg(hostile).exits(0);
    array.write(hostile, [0; 512]);
    array.alua("lun add 1 --image").arg(hostile).exits(0);
    let mut shown = array.ok("events") + &array.ok("status");
    assert!(!shown.lines().any(|line| line.starts_with("    9.000")), "{shown}");
    assert_mentions(&shown, &[r"x\u{1b}[2J"]);
    shown += &(array.ok("events --json") + &array.ok("status --json"));
    for (line, status) in
        [("", 2), ("state a", 2), ("prefer", 2), ("status --dir", 3), ("serve --config", 2)]
    {
        shown += &array.alua(line).arg(hostile).exits(status).err;
    }
    assert!(!shown.contains(['\x1b', '\x07', '\u{9b}', '\u{202e}', '\r']), "{shown:?}");
    assert_eq!(
        array.json("status --json")["luns"][1]["image"],
        array.home.path().join(hostile).to_str().unwrap()
    );
}
