use crate::config::{LunId, PortId};
use crate::record::PathBelief;
use crate::scenario::host::settings::in_force::Answer;
use crate::scenario::host::watch::snapshot::Disk;

const SAID: &str = r#"== files
/etc/multipath.conf:defaults {
/etc/multipath.conf:	no_path_retry 3 ! a comment
/etc/multipath.conf:	polling_interval 9
/etc/multipath.conf:}
/etc/multipath.conf:blacklist {
/etc/multipath.conf:	protocol "nvme"
/etc/multipath.conf:}
/etc/multipath/conf.d/b.conf:multipaths {
/etc/multipath/conf.d/b.conf:	multipath {
/etc/multipath/conf.d/b.conf:		wwid 31
/etc/multipath/conf.d/b.conf:		no_path_retry fail
/etc/multipath/conf.d/b.conf:	}
/etc/multipath/conf.d/b.conf:}
== disks
/sys/block/sda/device/vendor:NETAPP
/sys/block/sdb/device/vendor:NETAPP
/sys/block/sda/device/model:LUN C-Mode
/sys/block/sdb/device/model:LUN C-Mode
== tables
m0: 0 8 multipath 1 queue_if_no_path 1 alua 1 1 service-time 0 1 2 8:0 1 1
m 1: 0 8 multipath 0 1 alua 1 1 service-time 0 1 2 8:16 1 1
== paths
sda tur scsi:iscsi m0
sdb tur scsi:iscsi m 1
== daemon
defaults {
	no_path_retry 3
	polling_interval 4
	fast_io_fail_tmo 5
}
devices {
	device {
		vendor "NETAPP"
		product "^LUN"
		no_path_retry "queue"
	}
	device {
		vendor "IBM"
		product "LUN"
		no_path_retry 7
	}
}
overrides {
	protocol {
		type "scsi:iscsi"
		fast_io_fail_tmo 20
	}
	protocol {
		type "scsi:fcp"
		fast_io_fail_tmo 30
	}
}
multipaths {
	multipath {
		wwid "31"
		no_path_retry "fail"
	}
}
"#;

#[test]
fn each_map_has_the_setting_of_the_strongest_section_that_is_for_it() {
    let disk = |lun, name: &str| Disk {
        lun_number: LunId(lun),
        address: String::new(),
        name: name.into(),
        number: String::new(),
        port: PortId(0),
        lun: LunId(lun),
        wwid: format!("3{lun}"),
        map: None,
        belief: PathBelief::default(),
    };
    let maps = Answer::parse(SAID, None).maps(&[disk(1, "sdb"), disk(0, "sda")]);
    let setting = |lun: usize, key| {
        let it = maps[lun].settings.iter().find(|it| it.key == key).unwrap();
        let outranked = Vec::from_iter(it.outranked.iter().map(|(value, _)| value));
        format!("{} from {} over {outranked:?}", it.value.as_deref().unwrap(), it.origin)
    };
    assert_eq!(setting(0, "no_path_retry"), r#"queue from the hardware table over ["3"]"#);
    assert_eq!(
        setting(1, "no_path_retry"),
        r#"fail from /etc/multipath/conf.d/b.conf:4 (multipaths) over ["3"]"#
    );
    assert_eq!(setting(0, "polling_interval"), r#"4 from max_polling_interval over ["9"]"#);
    assert!(setting(0, "fast_io_fail_tmo").starts_with("20 "));
}
