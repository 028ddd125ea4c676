//! Reported faults of hosts: each scenario fails where the fault is, and passes where it was mended.

/// Each with whether Debian 12 and Debian 13 fail it, and the step at which they do.
pub const CASES: [(&str, [bool; 2], &str); 15] = [
    ("foreign-release", [true, true], "saw no reservation"),
    ("fenced-host-returns", [true, true], "--within 15s 0xa1"),
    ("reserve-on-one-path", [true, true], "pr reserve"),
    ("last-path-hang", [true, false], "multipathd show maps"),
    ("queueing-returns", [true, false], "queue_if_no_path"),
    ("reservation-left-behind", [true, true], "data write moved"),
    ("nameless-path", [false, false], ""),
    ("twin-luns", [true, true], "dmsetup deps"),
    ("looks-blank", [true, true], "blkid"),
    ("rescan-before-unmap", [true, true], "a=gone b=gone"),
    ("turns-read-only", [false, false], ""),
    ("vendor-checker", [false, false], ""),
    ("mapping-by-port", [false, false], ""),
    ("lba-dependent", [false, false], ""),
    ("rescanned-path", [false, false], ""),
];

mod full {
    use serde_json::Value;

    use super::CASES;
    use crate::common::assert_mentions;
    use crate::parts::{Part, in_parts};
    use crate::support::Scratch;

    #[test]
    fn a_node_without_paths_restarts_itself_unless_its_watchdog_script_gives_up() {
        let scratch = Scratch::new();
        let mended = scratch.run("run --print watchdog-check", 0).out;
        let plant = "guest sed -i --follow-symlinks '/get_registration_keys(/s/, fail=False//' /usr/share/cluster/fence_mpath_check_hard*";
        scratch.write("faulty", &mended.replace("link h1", &format!("{plant}\nlink h1")));
        let output =
            scratch.run("run --clock simulated --boot-timeout 10m watchdog-check faulty", 1);
        assert_mentions(&output.out, &["PASS watchdog-check", "FAIL faulty"]);
        assert_mentions(&output.err, &["expect reboot"]);
    }

    in_parts!(each_reported_fault_shows_on_the_releases_that_have_it: part_1 part_2);
    fn each_reported_fault_shows_on_the_releases_that_have_it(part: Part) {
        let cases = part.of(&CASES);
        let names = Vec::from_iter(cases.iter().map(|case| case.0)).join(" ");
        let guests = "--guest '12=--release bookworm' --guest 13=";
        let differ = cases.iter().any(|(_, [on_12, on_13], _)| on_12 != on_13);
        let output = Scratch::new().run(&format!("compare {names} {guests} --json"), differ.into());
        let printed: Value = output.out.parse().unwrap();
        let results = printed["results"].as_array().unwrap();
        let cells = cases.iter().flat_map(|(_, fails, step)| fails.map(|fails| (fails, step)));
        assert_eq!(results.len(), 2 * cases.len());
        for (result, (fails, step)) in results.iter().zip(cells) {
            assert_eq!(result["failed"], u8::from(fails), "{result}");
            if fails {
                assert_mentions(result["cause"].as_str().unwrap(), &[step]);
            }
        }
    }
}
