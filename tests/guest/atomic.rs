//! `RWF_ATOMIC` through dm-multipath, which needs a newer kernel than the default guest's.

mod full {
    use crate::harness::{Array, Guest, assert_says};

    /// Writes 64 KiB at a time and reads it back.
    const FIO: &str = "fio --name=atomic --filename=/dev/mapper/mpatha --ioengine=pvsync2 \
        --direct=1 --rw=write --bs=64k --size=1m --verify=crc32c";

    #[test]
    fn rwf_atomic_becomes_write_atomic_on_either_controller_and_is_never_torn() {
        let array = Array::serve("");
        let mut guest = Guest::boot(&array, &["--release", "trixie-backports"]);
        guest.until("alua-paths a=50 b=10");
        let queue = "/sys/block/$(basename $(readlink -f /dev/mapper/mpatha))/queue";
        let limits =
            guest.sh(&format!("cd {queue}; grep . atomic_write_max_bytes atomic_write_unit_min*"));
        assert_says(&limits, &["max_bytes:1048576", "min_bytes:4096"]);

        let hits = |rule: usize| array.status()["faults"][rule]["hits"].as_u64().unwrap();
        array.verb("fault add --op write torn-write 1");
        array.verb("fault add --on a --op write-atomic delay 1ms");
        array.verb("fault add --on b --op write-atomic delay 1ms");
        guest.sh(&format!("{FIO} --atomic=1"));
        array.verb("failover");
        guest.until("alua-paths a=10 b=50 using=b");
        guest.sh(&format!("{FIO} --atomic=1"));
        assert_eq!([0, 1, 2].map(hits), [0, 16, 16]);

        // Without the flag, the same writes are torn.
        array.verb("fault clear");
        array.verb("fault add --op write --count 1 torn-write 1");
        guest.sh(FIO);
        assert_eq!(hits(0), 1);
    }
}
