//! Stock Debian takes each vendor's preset for that vendor's array.

mod full {
    use crate::common::assert_mentions;
    use crate::parts::{Part, in_parts};
    use crate::support::{Scratch, plain_image};

    /// The checker that multipath-tools 0.11 chooses, and the prioritizer of its hardware table with
    /// the priorities that this gives to a and to b.
    const PRESETS: [(&str, &str, &str); 6] = [
        ("netapp-ontap", "tur", "a=4 b=1"),
        ("netapp-eseries", "rdac", "a=14 b=9"),
        ("dell-unity", "emc_clariion", "a=4 b=1"),
        ("hpe-3par", "tur", "a=50 b=50"),
        ("pure", "tur", "a=50 b=50"),
        ("lio", "directio", "a=50 b=10"),
    ];

    in_parts!(each_preset_passes_a_takeover_on_the_hardware_table_alone: part_1 part_2);
    fn each_preset_passes_a_takeover_on_the_hardware_table_alone(part: Part) {
        let image = shlex::try_quote(plain_image()).unwrap();
        for (preset, checker, priorities) in part.of(&PRESETS) {
            let scratch = Scratch::new();
            let takeover = scratch.run("run --print takeover", 0).out;
            let has_checker =
                format!("guest multipathd show paths raw format %c | grep -x {checker}");
            let of_table =
                format!("multipath-conf detect_prio no\nexpect paths {priorities}\nexpect paths 4");
            scratch.write("detected", &format!("{takeover}{has_checker}"));
            scratch.write("table", &takeover.replace("expect paths 4", &of_table));
            let options = "--clock simulated --boot-timeout 10m";
            let words = format!("run --preset {preset} {options} detected table -- {image}");
            let output = scratch.run(&words, 0);
            assert_mentions(&(output.out + &output.err), &["h1 has no multipath.conf"]);
        }
    }

    #[test]
    fn a_host_that_detects_its_checker_misses_what_only_the_vendors_page_says() {
        let scratch = Scratch::new();
        let scenario = scratch.run("run --print vendor-checker", 0).out;
        let detecting = scenario.replace("expect paths 4", "multipath-conf detect_checker yes");
        let output = scratch.write("s", &detecting).run("run --vm --clock simulated s", 1);
        assert_mentions(&output.err, &["not so: 3 a1=failed"]);
    }

    #[test]
    fn multipathd_reads_the_name_of_a_3par_volume() {
        let scenario = "preset hpe-3par\nexpect paths 4\nguest multipathd show maps raw format %g | grep -x lun0";
        Scratch::new().write("s", scenario).run("run --vm s", 0);
    }
}
