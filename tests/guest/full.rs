//! Tests too long for every run.

use std::fs;

use crate::PATIENCE;
use crate::harness::{Array, Machine};

/// The udev rules to turn off. They run programs for every disk, which for 1,024 disks takes a
/// quarter of an hour without KVM.
const SLOW_UDEV_RULES: [&str; 10] = [
    "55-scsi-sg3_id",
    "56-dm-mpath",
    "56-dm-parts",
    "58-scsi-sg3_symlink",
    "60-block",
    "60-kpartx",
    "60-multipath",
    "60-persistent-storage",
    "60-persistent-storage-dm",
    "68-del-part-nodes",
];

/// Takes WWIDs from sysfs, since the udev rules that supply them are off.
const MULTIPATH_CONF: &str = r#"
defaults {
    user_friendly_names yes
    find_multipaths no
    path_grouping_policy group_by_prio
    failback immediate
    no_path_retry queue
    uxsock_timeout 300000
}
overrides {
    uid_attribute ""
}
"#;

#[test]
fn a_guest_sees_256_luns_over_four_paths_and_fails_them_all_over() {
    let luns: String = (0..256).map(|id| format!("[[lun]]\nid = {id}\nsize = '16M'\n")).collect();
    let array = Array::serve(&format!("passive = 'standby'\n{luns}"));
    let overlay = array.path("overlay");
    fs::create_dir_all(overlay.join("etc/udev/rules.d")).unwrap();
    fs::write(overlay.join("etc/multipath.conf"), MULTIPATH_CONF).unwrap();
    for rules in SLOW_UDEV_RULES {
        fs::write(overlay.join(format!("etc/udev/rules.d/{rules}.rules")), "").unwrap();
    }
    let overlay = overlay.to_str().unwrap();
    // Without loglevel=1, the partition scan prints some ten errors for each standby path.
    let options = ["--overlay", overlay, "--append", "loglevel=1", "-boot", "strict=on"];
    let machine = Machine::start(&options, &array.qemu_args("--memory 2G"));
    let mut guest = machine.into_guest_within(5 * PATIENCE);

    // Adding all paths takes minutes on a busy machine, so each wait is only for some progress.
    for count in (64..=1024).step_by(64) {
        let added = "$(ls -d /sys/block/dm-*/slaves/* | wc -l)";
        guest.until(&format!("test {added} -ge {count} || {{ sleep 5; false; }}"));
    }
    let paths = |state: &str| {
        format!("test $(multipathd show paths raw format '%t %T' | grep -c '{state}') = 512")
    };
    guest.until(&format!("{}; {}", paths("active ready"), paths("active ghost")));
    guest.until("test $(ls /dev/alua | wc -l) = 256");
    guest.sh(
        "for lun in $(seq 0 255); do echo LUN $lun >/tmp/$lun; done
         for lun in $(seq 0 255); do dd if=/tmp/$lun of=/dev/alua/lun$lun conv=sync oflag=direct status=none; done",
    );
    assert_eq!(array.counts("writes")[2..], [0, 0]);

    array.verb("failover");
    let before = array.counts("reads");
    let read_back = guest.sh(
        "for lun in $(seq 0 255); do dd if=/dev/alua/lun$lun count=1 iflag=direct status=none; done | tr -d '\\0'",
    );
    assert_eq!(read_back, (0..256).map(|lun| format!("LUN {lun}\n")).collect::<String>());
    let after = array.counts("reads");
    assert_eq!(after[..2], before[..2]);
    assert!(after[2] + after[3] >= before[2] + before[3] + 256, "{before:?} became {after:?}");
}
