//! RESERVE and RELEASE (SPC-2 5.5), alone and beside persistent reservations.

use serde_json::json;

use crate::harness::*;
use crate::reservations::{access, cluster, reserved};

#[test]
fn reserve_belongs_to_one_nexus_and_lets_only_a_few_commands_of_others_through() {
    let ten = |code: &str| cdb(&format!("{code} 00 00 00 00 00 00 0000 00"));
    for (reserve, release) in [(reserve_6(), release_6()), (ten("56"), ten("57"))] {
        let array = Array::new("");
        let [holder, sibling] = array.paths(["a1", "a2"]);
        holder.good(&reserve);
        holder.good(&reserve);
        for command in [inquiry(), request_sense(), report_luns(), release.clone()] {
            sibling.good(&command);
        }
        for command in [reserve.clone(), mode_sense(8, 0), synchronize_cache()] {
            sibling.expect(&command, CONFLICT);
        }
        assert_eq!([access(&holder), access(&sibling)], ["rw", "--"]);
        holder.good(&release);
        assert_eq!(access(&sibling), "rw");
    }
}

#[test]
fn third_party_reservations_are_refused() {
    let array = Array::new("");
    let a1 = array.path("a1");
    a1.expect(&cdb("56 10 00 01 00 00 00 0000 00"), "05/24/00");
    assert_eq!(array.status()["luns"][0]["reserved_by"], json!(null));
}

#[test]
fn the_two_kinds_of_reservation_exclude_each_other() {
    let array = Array::new("");
    let [a1, a2] = array.paths(["a1", "a2"]);
    a1.good(&reserve_6());
    for path in [&a1, &a2] {
        path.expect(&reserve_in(0), CONFLICT);
        path.expect(&register(0xa, 0), CONFLICT);
    }

    // SPC-4 5.13.3: those whom the reservation admits get GOOD, and nothing changes.
    for (kind, expected) in [(1, [GOOD, CONFLICT, CONFLICT]), (5, [GOOD, GOOD, CONFLICT])] {
        let (_array, paths) = reserved(kind);
        assert_eq!(paths.each_ref().map(|path| path.ask(&reserve_6())), expected);
        assert_eq!(access(&paths[2]), "r-");
        assert_eq!(paths.each_ref().map(|path| path.ask(&release_6())), expected);
        assert_eq!(paths[2].reservation(), Some((0xa, kind)));
    }
    let (_array, paths) = cluster();
    assert_eq!(paths.each_ref().map(|path| path.ask(&reserve_6())), [CONFLICT; 3]);
}
