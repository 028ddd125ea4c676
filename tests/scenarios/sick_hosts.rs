//! A sick host does not pass, though every step of its scenario would.

use crate::common::assert_mentions;
use crate::support::{Output, Scratch};

const NO_RATE_LIMIT: &str = "guest echo on >/proc/sys/kernel/printk_devkmsg";
/// Logs more than the 2 MiB that the kernel's ring holds.
const FLOOD: &str = r#"i=0; pad=$(printf %0900d 0); while [ $((i+=1)) -lt 4000 ]; do echo "<7>noise $i $pad"; done >/dev/kmsg"#;

fn run(scenario: &str, code: i32) -> Output {
    Scratch::new().write("s", scenario).run("run --vm --boot-timeout 10m s", code)
}

/// Runs `commands` at a priority that keeps the agent from reading the log meanwhile.
fn unobserved(commands: &str) -> String {
    format!("{NO_RATE_LIMIT}\nguest --timeout 5m chrt -f 50 sh -c '{commands}'")
}

fn a_panic_at_the_last_step_fails() {
    let scenario = "load start
        guest (grep -q 'Failing path' /dev/kmsg; echo c >/proc/sysrq-trigger) >/dev/null 2>&1 &
        port b1 offline";
    assert_mentions(&run(scenario, 1).err, &["Kernel panic"]);
}

#[test]
fn the_guest_can_report_lockups_and_an_older_kernels_oops_fails() {
    let scenario =
        "guest grep -x 1 /proc/sys/kernel/watchdog && grep -x 1 /proc/sys/kernel/soft_watchdog
        guest echo '<4>divide error: 0000 [#1] SMP PTI' >/dev/kmsg";
    assert_mentions(&run(scenario, 1).err, &["h1 is not well: divide error"]);
}

#[test]
fn a_warning_that_a_flood_has_overwritten_is_found_on_the_console() {
    let warn = r#"echo "<4>WARNING: CPU: 0 PID: 1 at planted.c:1 planted" >/dev/kmsg"#;
    let output = run(&unobserved(&format!("{warn}; {FLOOD}")), 1);
    assert_mentions(&output.err, &["h1 is not well: WARNING"]);
}

#[test]
fn a_panic_that_the_last_step_causes_is_waited_for() {
    a_panic_at_the_last_step_fails();
}

/// The hardware table of multipath-tools has this array queue for ever, and outranks `defaults`.
#[test]
fn a_setting_takes_effect_on_the_maps_of_an_array_that_the_hardware_table_knows() {
    let netapp = "config\nvendor = 'NETAPP'\nproduct = 'LUN C-Mode'\nend\nexpect paths 4";
    let queues = "dmsetup table --target multipath | grep queue_if_no_path";
    let steps = format!("guest {queues}\nmultipath-conf no_path_retry fail\nguest ! {queues}");
    run(&format!("{netapp}\n{steps}\nexpect paths 4"), 0);
    let output = run(&format!("{netapp}\nmultipath-conf no_such_key 1"), 2);
    assert_mentions(&output.err, &["s:6", "no_such_key"]);
}

mod full {
    use super::*;

    /// Only a grace period that has begun can stall, so the task spins again until it has met one.
    #[test]
    fn a_real_rcu_stall_fails() {
        let scenario = "guest echo 3 >/sys/module/rcupdate/parameters/rcu_cpu_stall_timeout
            guest echo -1 >/proc/sys/kernel/sched_rt_runtime_us
            guest mount -t debugfs none /sys/kernel/debug; echo 0 >/sys/kernel/debug/sched/fair_server/cpu0/runtime
            guest until dmesg | grep -q 'rcu: INFO'; do chrt -f 99 sh -c 'now() { read t _ </proc/uptime; t=${t%.*}; }; now; end=$((t + 7)); while [ $t -lt $end ]; do now; done'; done";
        assert_mentions(&run(scenario, 1).err, &["h1 is not well: rcu: INFO:", "stall"]);
    }

    #[test]
    fn lost_lines_of_the_log_give_no_verdict() {
        assert_mentions(&run(&unobserved(FLOOD), 3).err, &["lost"]);
    }

    /// The write tells the array that every other process has been stopped.
    #[test]
    fn a_word_in_a_guest_line_does_not_excuse_a_hang() {
        let scenario = "guest echo b reboot >/tmp/words
            expect paths 4
            fault add --op write delay 1ms
            guest (sleep 1; exec sh -c 'kill -STOP -1; dd if=/dev/zero of=/dev/alua/lun0 count=1 oflag=direct') >/dev/null 2>&1 &
            expect hits 1 --within 5m";
        assert_mentions(&run(scenario, 1).err, &["agent"]);
    }

    #[test]
    fn a_multipathd_that_hangs_with_io_queued_fails() {
        let scenario = "expect paths 4
            load start
            port a1 a2 b1 b2 offline
            expect paths --within 2m a=failed b=failed
            guest kill -STOP $(cat /run/multipathd.pid)
            port a1 a2 b1 b2 online";
        let output = run(scenario, 1);
        // The host's state, which follows, names multipathd after any failure.
        assert_mentions(&output.err.lines().take(8).collect::<String>(), &["multipathd"]);
    }

    #[test]
    fn a_panic_that_the_last_step_causes_is_found_every_time() {
        (0..3).for_each(|_| a_panic_at_the_last_step_fails());
    }

    #[test]
    fn a_panic_is_not_excused_by_an_outage_of_the_root_file_system() {
        let scenario = "vm --boot-from-array
            expect paths 4
            load start --file /var/tmp/load
            guest (grep -m4 'Failing path' /dev/kmsg; echo c >/proc/sysrq-trigger) >/dev/null 2>&1 &
            guest --within 1m pidof grep
            port a1 a2 b1 b2 offline
            sleep 10m";
        assert_mentions(&run(scenario, 1).err, &["Kernel panic"]);
    }
}
