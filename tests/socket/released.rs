//! What a released version wrote, under released/, means the same to this one. Those files are
//! never made again: a new format adds one.

use std::fs;
use std::process::Command;

use crate::harness::*;

/// The SHA-256 of the image's real path, in hex, by an outside tool.
fn hash_of_path(array: &Array) -> String {
    let script = r#"printf %s "$(realpath "$0")" | sha256sum"#;
    let output = Command::new("sh").args(["-c", script]).arg(array.file("disk.raw")).output();
    String::from_utf8(output.unwrap().stdout).unwrap()
}

#[test]
fn saved_state_of_version_1_opens_whole() {
    opens_whole("");
    opens_whole("initiator_ports = 'per-nexus'\n");
}

fn opens_whole(config: &str) {
    let array = Array::prepare(&format!(
        "{config}alua = 'explicit'\npassive = 'standby'\n{TWO_HOSTS}{IMAGE}[mode_pages]\ncaching = 'per-port'"
    ));
    let folder = array.file("state/vhost-alua");
    fs::create_dir_all(&folder).unwrap();
    let name = format!("{}.json", &hash_of_path(&array)[..32]);
    fs::write(folder.join(name), include_str!("released/state-1.json")).unwrap();
    array.start();

    let [other, holder, b2] = array.paths(["h1-b1", "h2-b1", "h1-b2"]);
    assert_eq!(holder.states(), "20");
    assert_eq!((holder.keys(), holder.reservation()), (vec![0xa, 0xb], Some((0xb, 3))));
    // The holder registered under its second identity, so it reads only if that came back too.
    assert_eq!([&holder, &other].map(|path| path.ask(&read(0, 1))), [GOOD, CONFLICT]);
    holder.good(&reserve_out(Out::Release, 3, 0xb, 0));
    assert_eq!([holder.bit(WCE), b2.bit(WCE)], [false, true]);
}

/// Hosts keep WWIDs in their multipath configuration and bindings.
#[test]
fn an_image_has_the_wwid_that_it_had() {
    let array = Array::new(IMAGE);
    let expected = format!("36025641{}", &hash_of_path(&array)[..25]);
    assert_eq!(array.status()["luns"][0]["wwid"], expected);
}
