//! Task management functions, and the commands that they end.

use super::initiator::*;
use crate::harness::*;

const ABORT_TASK: u8 = 1;
const ABORT_TASK_SET: u8 = 2;
const CLEAR_TASK_SET: u8 = 4;
const LUN_RESET: u8 = 5;
const WARM_RESET: u8 = 6;
const COLD_RESET: u8 = 7;
const QUERY_TASK: u8 = 9;
const QUERY_TASK_SET: u8 = 10;
const NEXUS_RESET: u8 = 11;

#[test]
fn a_function_ends_the_senders_commands_in_silence_and_others_with_a_response() {
    let array = serve("");
    let [mut own, mut other] = ["a1", "a2"].map(|port| Initiator::log_in(&array, port, ""));
    for (function, ends_others, attention) in [
        (ABORT_TASK_SET, false, ""),
        (CLEAR_TASK_SET, true, "06/2F/00"),
        (LUN_RESET, true, "06/29/03"),
        (WARM_RESET, true, "06/29/03"),
    ] {
        array.verb("fault add --op io hold");
        own.park(&array, "a1", &write(0, &blocks(1, 1)));
        other.park(&array, "a2", &read(0, 1));
        // This one waits for its data, which comes too late.
        let waiting = own.command(&write(0, &blocks(2, 1))).data(&[]);
        let r2t = own.exchange(&waiting);
        assert_eq!(own.manage(function, None), 0);
        own.send(&Pdu::new(0x05, 0x80, waiting.word(16)).set(20, r2t.word(20)).data(&blocks(2, 1)));
        array.verb("fault clear");
        assert_eq!(other.finish().1.verdict(), if ends_others { "TARGET FAILURE" } else { GOOD });
        assert_eq!(other.attentions(), attention);
        assert_eq!(own.assert_idle().word(32), own.cmd_sn + 127);
        own.attentions();
        assert_eq!(own.good(&read(0, 1)), blocks(0, 1));
    }
}

#[test]
fn abort_task_and_the_queries_tell_an_open_command_from_one_that_is_over() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "");
    array.verb("fault add --op read hold");
    let held = initiator.park(&array, "a1", &read(0, 1));
    let functions =
        [QUERY_TASK, QUERY_TASK_SET, ABORT_TASK, QUERY_TASK, QUERY_TASK_SET, ABORT_TASK];
    assert_eq!(functions.map(|it| initiator.manage(it, Some(&held))), [7, 7, 0, 0, 0, 1]);

    // RFC 7143 11.5.1: the abort of a command that was never sent fills its place in the window.
    let never_sent = initiator.command(&tur());
    assert_eq!(initiator.manage(ABORT_TASK, Some(&never_sent)), 0);
    assert_eq!(initiator.ask(&tur()), GOOD);

    assert_eq!([3, 8, 0x7f].map(|it| initiator.manage(it, None)), [5, 4, 5]);
    let elsewhere = initiator.function(LUN_RESET, None).bytes(8, &[0, 9]);
    assert_eq!(initiator.exchange(&elsewhere).header[2], 2);
}

#[test]
fn a_function_that_is_rejected_leaves_its_commands_running() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "");
    array.verb("fault add --op read hold");
    array.verb("fault add --op abort reject");
    array.verb("fault add --op target-reset reject");
    let held = initiator.park(&array, "a1", &read(0, 1));
    assert_eq!([ABORT_TASK, WARM_RESET].map(|it| initiator.manage(it, Some(&held))), [255, 255]);
    array.verb("fault clear 1");
    assert_eq!(initiator.finish().1.verdict(), GOOD);
}

#[test]
fn a_write_whose_data_comes_while_its_abort_waits_never_runs() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "");
    array.verb("fault add --op abort hold");
    let command = initiator.command(&write(0, &blocks(1, 1))).data(&[]);
    let r2t = initiator.exchange(&command);
    let abort = initiator.function(ABORT_TASK, Some(&command));
    initiator.send(&abort);
    initiator
        .send(&Pdu::new(0x05, 0x80, command.word(16)).set(20, r2t.word(20)).data(&blocks(1, 1)));
    initiator.assert_idle();
    array.verb("fault clear");
    assert_eq!(initiator.receive().header[..3], [0x22, 0x80, 0]);
    assert_eq!(initiator.good(&read(0, 1)), blocks(0, 1));
}

#[test]
fn a_nexus_reset_ends_one_session_and_a_cold_reset_all() {
    let array = serve("");
    let [mut own, mut other] = ["a1", "b1"].map(|port| Initiator::log_in(&array, port, ""));
    assert_eq!(own.manage(NEXUS_RESET, None), 0);
    own.assert_closed();
    assert_eq!(other.attentions(), "");
    let mut own = Initiator::log_in_as(&array, "a1", 1, &names(H1));
    assert_eq!(own.attentions(), "06/29/07");
    assert_eq!(own.manage(COLD_RESET, None), 0);
    own.assert_closed();
    other.assert_closed();
    assert_eq!(Initiator::log_in_as(&array, "b1", 1, &names(H1)).attentions(), "06/29/01");
    assert_eq!(array.nexus("a1")["losses"], 2);
}
