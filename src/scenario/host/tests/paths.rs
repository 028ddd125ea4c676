use crate::config::{ArrayChoice, HostId, LunId, Topology};
use crate::scenario::host::steps::claims::{States, holds};
use crate::scenario::host::watch::beliefs::Beliefs;
use crate::scenario::host::watch::snapshot::{Multipathd, Snapshot};
use crate::scsi::alua::AccessState;

fn topology() -> Topology {
    ArrayChoice::default().config(&[]).unwrap().topology
}

/// HBA 0 is of other storage. Of the array's, b1 comes first, and b2 has no disk.
fn sysfs() -> String {
    let disk = |hba: u8, name: &str| {
        format!("disk {hba}:0:0:0 {name} 8:{} running standby dm-0 naa.6001\n", hba * 16)
    };
    let disks = [disk(0, "sda"), disk(1, "sdb"), disk(2, "sdc"), disk(3, "sdd")].concat();
    format!("{disks}port sdb b1\nport sdc a1\nport sdd a2\n")
}

fn running(paths: &str) -> Snapshot {
    let map = "mpatha: 0 131072 multipath 2 0 0 0 2 2 E 0 2 2 8:32 F 1 0 1 8:48 A 0 0 1 A 0 1 2 8:16 A 0 0 1 ";
    let text = format!("{}multipathd running\n{map}\npaths\n{paths}end\n", sysfs());
    Snapshot::parse(&text, &topology()).unwrap()
}

fn answering() -> Snapshot {
    running("path sdb 1 ghost\npath sdc 50 faulty\npath sdd 50 i/o pending\n")
}

fn silent() -> Snapshot {
    running("timeout\nno answer\n")
}

fn true_claims(snapshot: &Snapshot, claims: &str) -> String {
    true_with(snapshot, claims, States { passive: AccessState::Standby, have_priorities: true })
}

fn true_with(snapshot: &Snapshot, claims: &str, states: States) -> String {
    let is_true =
        |claim: &&str| holds(&claim.parse().unwrap(), snapshot, LunId(0), &topology(), states);
    claims.split(' ').filter(is_true).collect::<Vec<_>>().join(" ")
}

#[test]
fn claims_hold_only_for_the_paths_as_they_are() {
    let claims = "0 1 2 a=failed a1=failed a2=failed a2=up a2=50 b=up b=1 b1=10 b=gone b2=gone b2=up using=a using=b";
    assert_eq!(true_claims(&answering(), claims), "1 a1=failed b=up b=1 b2=gone using=b");
    assert_eq!(
        (silent().multipathd, true_claims(&silent(), claims)),
        (Multipathd::Silent, "a1=failed b2=gone".into())
    );
}

#[test]
fn a_claim_by_state_follows_the_arrays_passive_state_and_the_hosts_prioritizer() {
    let claims =
        "a1=optimized a1=unavailable b=optimized b=non-optimized b=standby b=unavailable b=passive";
    assert_eq!(true_claims(&answering(), claims), "a1=unavailable b=standby b=passive");
    let mut states = States { passive: AccessState::NonOptimized, have_priorities: true };
    assert_eq!(true_with(&answering(), claims, states), "a1=unavailable b=standby");
    let preferred = running("path sdb 90 ready\n");
    assert_eq!(true_with(&preferred, claims, states), "a1=unavailable b=non-optimized b=passive");
    states.have_priorities = false;
    assert_eq!(
        true_with(&answering(), claims, states),
        "a1=unavailable b=optimized b=non-optimized b=standby b=passive"
    );
}

#[test]
fn a_snapshot_that_is_cut_short_is_not_believed() {
    let text = format!("{}multipathd stopped\n", sysfs());
    assert!(Snapshot::parse(&format!("{text}end\n"), &topology()).is_some());
    assert!(Snapshot::parse(&text, &topology()).is_none());
}

#[test]
fn the_kernels_log_dates_the_changes_between_snapshots() {
    let mut beliefs = Beliefs::new(HostId(0), &topology());
    beliefs.learn_names(&answering());
    beliefs.add_snapshot(1.0, &answering());
    beliefs.add_snapshot(2.0, &silent());
    let lines = [
        (3.0, "sd 1:0:0:0: [sdb] tag#12 abort"),
        (4.0, "device-mapper: multipath: 253:0: Failing path 8:16."),
        (5.0, "device-mapper: multipath: 253:0: Reinstating path 8:16."),
    ];
    for (time, line) in lines {
        assert_eq!(beliefs.add_line(time, line).unwrap(), "h1-b1");
    }
    assert_eq!(beliefs.add_line(6.0, "sd 0:0:0:0: [sda] tag#1 abort"), None);
    let changes = beliefs.changes[3..]
        .iter()
        .map(|it| (it.time, it.belief.clone().unwrap().dm_state.unwrap()));
    assert_eq!(Vec::from_iter(changes), [(4.0, "failed".into()), (5.0, "active".into())]);
    assert_eq!(Vec::from_iter(beliefs.timeouts.iter().map(|it| it.time)), [3.0]);

    beliefs.add_line(7.0, "sd 2:0:0:0: alua: port group 01 state N non-preferred supports TOlUSNA");
    let changes = beliefs.changes[5..]
        .iter()
        .map(|it| format!("{} {}", it.nexus, it.belief.clone().unwrap().access_state.unwrap()));
    assert_eq!(
        Vec::from_iter(changes),
        ["h1-a1 active/non-optimized", "h1-a2 active/non-optimized"]
    );
}
