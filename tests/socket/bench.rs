//! `bench`, checked against what the array counted. No test here judges a speed.

use std::io::{Read, Write};
use std::os::unix::net::UnixListener;

use serde_json::Value;

use crate::harness::*;

fn bench(array: &Array, options: &str) -> Value {
    let words = format!("bench --json --for 100ms --socket run/h1-a1.sock {options}");
    serde_json::from_str(&array.verb(&words)).unwrap()
}

#[test]
fn by_default_it_only_reads_and_its_count_is_the_arrays() {
    let array = Array::new(IMAGE);
    let result = bench(&array, "run/h1-b2.sock --queues 3 --depth 10 --size 8K");
    let total = |key: &str| {
        ["a1", "b2"].map(|name| array.nexus(name)[key].as_u64().unwrap()).iter().sum::<u64>()
    };
    let commands = result["commands"].as_u64().unwrap();
    assert_eq!(
        (total("reads"), total("read_bytes"), total("writes")),
        (commands, commands * 8192, 0)
    );
    assert!(commands >= 20 && result["seconds"].as_f64() >= Some(0.1) && result["version"] == 1);
    assert!(result["latency_us"]["p50"].as_f64() <= result["latency_us"]["max"].as_f64());
}

#[test]
fn with_poll_it_sleeps_only_for_a_command_that_is_slow() {
    let array = Array::new(IMAGE);
    array.verb("fault add delay 1ms");
    let result = bench(&array, "--depth 1 --poll");
    // It spins for 10 ms before each sleep.
    assert!(result["sleeps"].as_f64().unwrap() <= 100.0 * result["seconds"].as_f64().unwrap());
    array.verb("fault clear");
    array.verb("fault add delay 500ms");
    assert!(bench(&array, "--depth 1 --poll")["sleeps"].as_u64() > Some(0));
}

#[test]
fn writes_stay_inside_the_span_and_fill_covers_all_of_it() {
    for options in ["--fill --work idle", "--fill --work write --fua"] {
        let array = Array::new(IMAGE);
        bench(&array, &format!("--span 1M {options}"));
        let image = array.image(0, 2 << 20);
        let written: Vec<_> = image.chunks(4096).map(|piece| piece != [0; 4096]).collect();
        assert_eq!(written, [[true; 256], [false; 256]].concat());
    }
}

#[test]
fn a_command_that_meets_a_unit_attention_is_sent_again() {
    let array = Array::new("");
    array.verb("fault add --op read --count 3 sense 06/2A/06");
    let result = bench(&array, "");
    assert_eq!(
        (&result["attentions"], &result["commands"]),
        (&3.into(), &array.nexus("a1")["reads"])
    );
    array.verb("fault add --op write sense 06/2A/06");
    assert_mentions(
        &array.fails("bench --socket run/h1-a1.sock --span 4K --fill", 3),
        &["06/2A/06"],
    );
}

#[test]
fn failing_commands_are_named_and_fail_the_run() {
    let array = Array::new("passive = 'standby'");
    let exit = array.run("bench --for 50ms --socket run/h1-b1.sock");
    assert_eq!(exit.status, Some(3));
    assert_mentions(&exit.stderr, &["02/04/0B"]);
    assert_mentions(&exit.stdout, &["random reads of 4K at depth 32: 0 in", "commands/s"]);
}

#[test]
fn a_plan_that_cannot_work_says_why() {
    let array = Array::new(MEMORY);
    let _busy = array.path("a2");
    for (options, status, words) in [
        ("run/h1-a1.sock --size 1000", 2, "512-byte blocks"),
        ("run/h1-a1.sock --span 1G", 2, "64M"),
        ("run/h1-a1.sock --size 1G", 2, "16M"),
        ("run/h1-a1.sock --lun 3", 3, "05/25/00"),
        ("run/h1-a1.sock --queues 255", 2, "254"),
        ("run/h1-a2.sock", 3, "no other front end"),
        ("run/none.sock", 3, "none.sock"),
    ] {
        assert_mentions(&array.fails(&format!("bench --socket {options}"), status), &[words]);
    }
}

#[test]
fn a_back_end_with_too_few_queues_is_named_with_its_limit() {
    let array = Array::prepare("");
    let listener = UnixListener::bind(array.file("small.sock")).unwrap();
    let back_end = std::thread::spawn(move || {
        let (mut stream, mut header) = (listener.accept().unwrap().0, [0; 12]);
        while stream.read_exact(&mut header).is_ok() {
            stream.read_exact(&mut vec![0; header[8].into()]).unwrap();
            // GET_FEATURES: PROTOCOL_FEATURES. GET_PROTOCOL_FEATURES: MQ. GET_QUEUE_NUM: 6.
            let value: u64 = match header[0] {
                1 => 1 << 30,
                15 => 1,
                17 => 6,
                _ => continue,
            };
            let reply = [&header[..4], &hex("05000000 08000000"), &value.to_le_bytes()];
            stream.write_all(&reply.concat()).unwrap();
        }
    });
    let message = array.fails("bench --socket small.sock --queues 5", 3);
    assert_mentions(&message, &["small.sock", "at most --queues 4"]);
    back_end.join().unwrap();
}
