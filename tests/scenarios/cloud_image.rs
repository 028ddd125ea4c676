//! `--image`, on an image with cloud-init that `cloud-image` builds from Debian's packages.

use crate::common::assert_mentions;
use crate::support::Scratch;

#[test]
fn a_file_that_cannot_boot_and_an_option_of_the_built_in_guest_are_refused() {
    let scratch = Scratch::new();
    scratch.write("packed.xz", "not a disk");
    for (options, expected) in [
        ("absent", "--image absent: No such file"),
        ("packed.xz", "unpack or convert it"),
        ("packed.xz --init systemd", "--init is for the built-in guest"),
        ("packed.xz --vm", "cannot be used with"),
    ] {
        assert_mentions(
            &scratch.run(&format!("run takeover --image {options}"), 2).err,
            &[expected],
        );
    }
}

mod full {
    use std::process::{Command, Stdio};

    use sha2::{Digest, Sha256};

    use super::*;

    fn image() -> String {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/scenarios/cloud-image");
        let built = Command::new(script).stderr(Stdio::inherit()).output().unwrap();
        assert!(built.status.success());
        String::from_utf8(built.stdout).unwrap().trim().to_owned()
    }

    #[test]
    fn a_cloud_image_gets_what_it_lacks_with_no_network_and_stays_unchanged() {
        let (scratch, image) = (Scratch::new(), image());
        let digest = || Sha256::digest(std::fs::read(&image).unwrap());
        let before = digest();
        let scenario = "guest hello
            guest [ \"$(ls /sys/class/net)\" = lo ] && grep -x nocloud /run/cloud-init/cloud-id
            expect paths 4 a=50 b=10
            load start
            controller a down
            expect io --on b --within 1m
            load stop";
        let words = format!("run s --image {image} --package hello --boot-timeout 15m");
        assert_mentions(&scratch.write("s", scenario).run(&words, 0).out, &["Hello, world!"]);
        assert_eq!(digest(), before);
    }

    #[test]
    fn a_seed_for_another_release_says_what_is_missing() {
        let words =
            format!("run takeover --image {} --release bookworm --boot-timeout 15m", image());
        assert_mentions(
            &Scratch::new().run(&words, 3).err,
            &["lacks qemu-guest-agent multipath-tools", "give --release trixie"],
        );
    }
}
