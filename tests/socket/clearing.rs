//! What nexus loss, LU reset, hard reset and power on clear, and what they keep (T10/02-232r0).
//! The ending of commands is in `task_management`.

use crate::harness::*;

const RESETS: [&str; 4] = ["reset nexus h1-a1", "reset lun 0", "reset hard", "reset power"];

/// Runs `check` for each reset in turn, with a new array and two paths.
fn for_each_reset(config: &str, check: impl Fn(&dyn Fn(), &Array, &[Path; 2], &str)) {
    for verb in RESETS {
        eprintln!("{verb}");
        let array = Array::new(config);
        let paths = array.paths(["a1", "b1"]);
        let reset = || {
            array.verb(verb);
            paths.iter().for_each(|path| drop(path.attentions()));
        };
        check(&reset, &array, &paths, verb);
    }
}

fn leave_deferred_error(array: &Array, path: &Path) {
    array.verb("fault add --op 0x35 --count 1 sense 03/0C/00 --deferred");
    path.good(&synchronize_cache().with(1, 0x02));
}

#[test]
fn each_reset_raises_its_own_attention_as_far_as_it_reaches() {
    let array = Array::new(&format!("{TWO_HOSTS}{TWO_LUNS}"));
    let [own, other] = array.paths(["h1-a1", "h2-a1"]);
    let expected = [
        ["29/07", "29/07", "", ""],
        ["29/03", "", "29/03", ""],
        ["29/02", "29/02", "29/02", "29/02"],
        ["29/01", "29/01", "29/01", "29/01"],
    ];
    for (verb, expected) in RESETS.into_iter().zip(expected) {
        array.verb(verb);
        let seen =
            [(&own, 0), (&own, 1), (&other, 0), (&other, 1)].map(|(p, lun)| p.attentions_on(lun));
        assert_eq!(seen, expected, "{verb}");
    }
}

#[test]
fn a_failed_immed_command_reports_a_deferred_error_once_to_its_own_nexus() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    leave_deferred_error(&array, &a1);
    b1.good(&tur());
    let answer = a1.send(&write(0, &blocks(1, 1)));
    assert_eq!(answer.response.sense(), hex("71 00 03 00000000 0a 00000000 0c 00 00 000000"));
    assert_eq!(a1.good(&read(0, 1)), blocks(0, 1));

    leave_deferred_error(&array, &a1);
    assert_eq!(a1.good(&request_sense().with(1, 1)), hex("73 03 0c 00 000000 00"));
    a1.good(&tur());
}

#[test]
fn every_reset_clears_the_deferred_errors_in_its_reach() {
    for verb in RESETS {
        let array = Array::new("");
        let [a1, b1] = array.paths(["a1", "b1"]);
        leave_deferred_error(&array, &a1);
        leave_deferred_error(&array, &b1);
        array.verb(verb);
        let failed = |path: &Path| (0..3).any(|_| path.ask(&tur()) == "03/0C/00");
        assert_eq!([failed(&a1), failed(&b1)], [false, verb.contains("nexus")], "{verb}");
    }
}

#[test]
fn no_sense_data_is_left_after_a_reset() {
    for_each_reset("", |reset, _, [a1, _], _| {
        a1.expect(&read(u64::MAX, 1), "05/21/00");
        reset();
        assert_eq!(a1.good(&request_sense())[2], 0);
    });
}

#[test]
fn every_reset_releases_a_reserve() {
    for_each_reset("", |reset, _, [a1, b1], _| {
        a1.good(&reserve_6());
        b1.expect(&read(0, 1), CONFLICT);
        reset();
        b1.good(&read(0, 1));
    });
}

#[test]
fn a_reserve_outlives_the_loss_of_another_nexus_and_the_reset_of_another_lun() {
    let array = Array::new(TWO_LUNS);
    let [a1, b1] = array.paths(["a1", "b1"]);
    a1.good(&reserve_6());
    array.verb("reset nexus h1-b1");
    array.verb("reset lun 1");
    b1.attentions();
    b1.expect(&read(0, 1), CONFLICT);
}

#[test]
fn only_power_on_clears_a_persistent_reservation_and_only_without_aptpl() {
    for flags in [0, APTPL] {
        for_each_reset(IMAGE, |reset, _, [a1, b1], verb| {
            a1.good(&register(0xa1, flags));
            a1.good(&reserve_out(Out::Reserve, 1, 0xa1, 0));
            reset();
            let (power, kept) = (verb == "reset power", verb != "reset power" || flags == APTPL);
            assert_eq!(b1.reservation(), kept.then_some((0xa1, 1)));
            assert_eq!(b1.keys().len(), usize::from(kept));
            assert_eq!(be(&b1.good(&reserve_in(0))[..4]), u64::from(!power), "the generation");
            a1.good(&write(0, &blocks(1, 1)));
        });
    }
}

#[test]
fn a_mode_page_reverts_according_to_its_policy() {
    // Whether the loss of one of the host's two nexuses reverts the page.
    for (policy, by_loss) in
        [("shared", false), ("per-port", false), ("per-host", false), ("per-nexus", true)]
    {
        for_each_reset(
            &format!("[mode_pages]\ncaching = '{policy}'"),
            |reset, _, [a1, _], verb| {
                a1.flip(WCE, false);
                reset();
                assert_eq!(a1.bit(WCE), by_loss || !verb.contains("nexus"), "{policy}");
            },
        );
    }
}

#[test]
fn a_per_host_page_reverts_when_the_hosts_last_nexus_goes() {
    let array = Array::new(&format!("{TWO_HOSTS}[mode_pages]\ncaching = 'per-host'"));
    let [a1, b1, other] = array.paths(["h1-a1", "h1-b1", "h2-a1"]);
    a1.flip(WCE, false);
    other.flip(WCE, false);
    a1.reset_device();
    b1.attentions();
    assert!(!b1.bit(WCE));
    b1.reset_device();
    let a1 = a1.boot();
    a1.attentions();
    assert_eq!([a1.bit(WCE), other.bit(WCE)], [true, false]);
}

#[test]
fn a_shared_page_outlives_the_loss_of_every_nexus() {
    let array = Array::new("");
    let a1 = array.path("a1");
    a1.flip(WCE, false);
    a1.reset_device();
    assert!(!array.path("b1").bit(WCE));
}

#[test]
fn a_page_reverts_to_its_saved_values_where_it_has_some() {
    for_each_reset(
        &format!("{IMAGE}[mode_pages]\ncaching = 'per-nexus'"),
        |reset, _, [a1, b1], _| {
            a1.flip(WCE, true);
            a1.flip(WCE, false);
            reset();
            assert_eq!([a1.bit(WCE), b1.bit(WCE)], [false, true]);
        },
    );
}

#[test]
fn capacity_and_data_outlive_every_reset() {
    for_each_reset(MEMORY, |reset, array, [a1, _], _| {
        a1.good(&write(7, &blocks(1, 1)));
        array.verb("lun resize 0 128M --silent");
        reset();
        assert_eq!((a1.capacity(), a1.good(&read(7, 1))), (262_144, blocks(1, 1)));
    });
}

#[test]
fn only_power_on_restores_implicit_states_and_it_says_so() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("failover --silent");
    let expected = [("29/07", "10"), ("29/03", "10"), ("29/02", "10"), ("29/01 2A/06", "01")];
    for (verb, (attentions, states)) in RESETS.into_iter().zip(expected) {
        array.verb(verb);
        assert_eq!([a1.attentions(), a1.states()], [attentions, states], "{verb}");
    }
}

#[test]
fn power_on_ends_a_transition() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("failover --over 1h");
    array.verb("reset power");
    assert_eq!(a1.states(), "01");
}

#[test]
fn a_stopped_unit_stays_stopped_across_a_nexus_loss_and_starts_at_power_on() {
    let array = Array::new("");
    let a1 = array.path("a1");
    a1.good(&cdb("1b 00 00 00 00 00"));
    for (verb, verdict) in [("reset nexus h1-a1", "02/04/02"), ("reset power", GOOD)] {
        array.verb(verb);
        a1.attentions();
        a1.expect(&tur(), verdict);
    }
}
