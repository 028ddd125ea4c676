//! vhost-user and the rings: every legal way to send a command, and the life of a connection.

use std::fs;
use std::os::fd::AsRawFd;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use vhost::vhost_user::VhostUserFrontend;
use vhost::{VhostBackend, VhostUserMemoryRegionInfo};
use vmm_sys_util::eventfd::EventFd;

use crate::frontend::Memory;
use crate::frontend::ring::{self, Buffer, INDIRECT};
use crate::harness::*;

fn shaped(array: &Array, shape: Shape) -> Path {
    let path = Path::unstarted(&array.socket("a1"), shape);
    path.start();
    path.attentions();
    path
}

/// Moves a chain into an indirect table.
fn indirect(
    layout: impl Fn(&mut Memory, [Buffer; 2]) -> Vec<Buffer>,
) -> impl Fn(&mut Memory, [Buffer; 2]) -> Vec<Buffer> {
    move |memory, areas| {
        let chain = layout(memory, areas);
        let address = memory.allocate(chain.len() * 16);
        ring::describe_chain(memory, address, 0, &chain);
        vec![Buffer { address, length: chain.len() as u32 * 16, flags: INDIRECT }]
    }
}

#[track_caller]
fn assert_round_trip(path: &Path, seed: usize, count: usize, layout: Layout) {
    let data = pattern(seed, count * 512);
    let run = |command: Command| path.finish(&path.submit_on(0, &command, layout));
    assert_eq!(run(write(3, &data)).response.to_string(), GOOD);
    assert!(path.good(&read(3, count)) == data, "the write went wrong");
    let answer = run(read(3, count));
    assert!(
        answer.data == data && answer.written as usize == 108 + data.len(),
        "the read went wrong"
    );
    assert_eq!(&run(inquiry()).data[8..13], b"VHOST");
    assert_eq!(run(read(u64::MAX, 1)).response.to_string(), "05/21/00");
}

fn up_and_losses(array: &Array) -> (bool, u64) {
    let nexus = array.nexus("a1");
    (nexus["up"] == true, nexus["losses"].as_u64().unwrap())
}

#[test]
fn the_features_that_qemu_needs_are_offered() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let offered = a1.hba().link.talk("asking", |frontend| {
        Ok((frontend.get_features()?, frontend.get_protocol_features()?.bits()))
    });
    let (features, protocol) = offered.unwrap();
    // HOTPLUG, CHANGE, T10_PI, INDIRECT_DESC, EVENT_IDX, LOG_ALL, PROTOCOL_FEATURES and VERSION_1.
    assert_eq!(features & 0x1_7400_000e, 0x1_7400_000e);
    // MQ, LOG_SHMFD, REPLY_ACK, INFLIGHT_SHMFD, RESET_DEVICE and CONFIGURE_MEM_SLOTS.
    assert_eq!(protocol, 0xb00b);
}

#[test]
fn a_feature_that_changes_layout_or_addressing_is_refused_with_the_option_to_remove() {
    let array = Array::new("");
    for (bit, words) in [
        (0, "VIRTIO_SCSI_F_INOUT"),
        (33, "iommu_platform=on"),
        (34, "packed=on"),
        (35, "in_order=on"),
    ] {
        let a1 = Path::unstarted(&array.socket("a1"), Shape::LINUX);
        a1.hba().link.features |= 1 << bit;
        assert!(a1.hba().start().is_err(), "feature {bit} was accepted");
        wait_until("the log names the option", || array.log().contains(words));
    }
    assert_eq!(up_and_losses(&array), (false, 0));
}

#[test]
fn features_that_qemu_implements_alone_are_served_and_unknown_ones_are_logged() {
    let array = Array::new("");
    // NOTIFY_ON_EMPTY, ANY_LAYOUT and RING_RESET; then a bit that virtio has not assigned.
    for (extra, logged) in [(1 << 24 | 1 << 27 | 1 << 40, 0), (1 << 49, 1)] {
        let a1 = Path::unstarted(&array.socket("a1"), Shape::LINUX);
        a1.hba().link.features |= extra;
        a1.start();
        a1.attentions();
        assert_round_trip(&a1, 0, 2, &whole);
        assert_eq!(array.events("error").len(), logged);
    }
    assert_mentions(&array.log(), &["unknown virtio features 0x2000000000000"]);
}

#[test]
fn reset_owner_loses_no_nexus_and_no_command() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --op write hold");
    let held = array.park(&a1, &write(0, &blocks(1, 1)));
    a1.hba().link.talk("giving it up", |it| it.reset_owner().and(it.get_features())).unwrap();
    array.verb("fault clear");
    assert_eq!(up_and_losses(&array), (true, 0));
    assert_eq!((a1.verdict(&held), a1.attentions()), (GOOD.into(), String::new()));
}

#[test]
fn headers_and_data_may_be_split_over_descriptors_in_any_way() {
    on_each_store(|_, a1| {
        assert_round_trip(a1, 0, 2, &whole);
        for cut in 1..120 {
            assert_round_trip(a1, cut, 2, &split_at(&[cut], &[cut]));
        }
        let each_byte: Vec<_> = (1..60).collect();
        assert_round_trip(a1, 1, 2, &split_at(&each_byte, &each_byte));
        // A repeated offset makes an empty descriptor.
        assert_round_trip(a1, 2, 2, &split_at(&[0, 51, 51, 52, 600], &[0, 108, 108, 109, 619]));
    });
}

#[test]
fn an_indirect_table_may_be_longer_than_the_ring_and_than_one_system_call_takes() {
    on_each_store(|_, a1| {
        assert_round_trip(a1, 0, 2, &indirect(split_at(&[51], &[108])));
        let cuts: Vec<_> = (1..1100).map(|piece| piece * 100).collect();
        assert_round_trip(a1, 1, 256, &indirect(split_at(&cuts, &cuts)));
    });
}

#[test]
fn a_buffer_may_cross_from_one_memory_region_into_the_next() {
    on_each_store(|_, a1| {
        // Every buffer allocated from here on is bigger than a region, up to the last of eight.
        let start = a1.hba().memory.allocate(4096);
        let whole_memory = a1.hba().memory.region();
        let mut ends: Vec<_> = (1..8).map(|region| start + region * 0x8000).collect();
        ends.push(whole_memory.memory_size);
        let mut at = 0;
        let regions: Vec<_> = ends
            .into_iter()
            .map(|end| part(whole_memory, std::mem::replace(&mut at, end), end))
            .collect();
        let sent = a1.hba().link.talk("remapping", |frontend| {
            frontend.set_mem_table(&regions).and_then(|_| frontend.get_features())
        });
        sent.unwrap();
        assert_round_trip(a1, 0, 128, &whole);
    });
}

/// The part of a region from one offset to another.
fn part(whole: VhostUserMemoryRegionInfo, from: u64, to: u64) -> VhostUserMemoryRegionInfo {
    VhostUserMemoryRegionInfo {
        guest_phys_addr: whole.guest_phys_addr + from,
        memory_size: to - from,
        userspace_addr: whole.userspace_addr + from,
        mmap_offset: whole.mmap_offset + from,
        ..whole
    }
}

/// Sends ADD_MEM_REG. Returns whether the back end is still there.
fn add_region(path: &Path, region: VhostUserMemoryRegionInfo) -> bool {
    let link = &mut path.hba().link;
    link.talk("adding it", |it| it.add_mem_region(&region).and(it.get_features())).is_ok()
}

fn remove_region(path: &Path, region: VhostUserMemoryRegionInfo) -> bool {
    let link = &mut path.hba().link;
    link.talk("removing it", |it| it.remove_mem_region(&region).and(it.get_features())).is_ok()
}

#[test]
fn io_goes_on_between_the_messages_that_split_and_join_a_region() {
    on_each_store(|array, a1| {
        let all = a1.hba().memory.region();
        let parts = [(0x8000, 0x1_0000), (0, 0x8000), (0x1_0000, all.memory_size)];
        let parts = parts.map(|(from, to)| part(all, from, to));
        for (removed, added) in [(&[all][..], &parts[..]), (&parts, &[all])] {
            for &region in removed {
                assert!(remove_region(a1, region));
                assert_round_trip(a1, 0, 128, &whole);
            }
            for &region in added {
                assert!(add_region(a1, region));
                assert_round_trip(a1, 1, 128, &whole);
            }
        }
        assert_eq!(array.events("error").len(), 0);
    });
}

#[test]
fn regions_can_be_added_up_to_512_and_one_that_is_removed_is_unmapped() {
    let array = Array::new("");
    let a1 = array.path("a1");
    assert_eq!(a1.hba().link.talk("asking", |it| it.get_max_mem_slots()).unwrap(), 512);
    let memory = Memory::new(1).unwrap();
    let dimm = |n: u64| VhostUserMemoryRegionInfo { guest_phys_addr: n << 32, ..memory.region() };
    let mapped = || {
        let maps = fs::read_to_string(format!("/proc/{}/maps", array.pid())).unwrap();
        maps.matches("memfd:guest").count()
    };
    assert!((1..512).all(|number| add_region(&a1, dimm(number))));
    assert_eq!(mapped(), 512);

    memory.write(0, &blocks(9, 1));
    let data_in_the_last = |_: &mut Memory, [request, response]: [Buffer; 2]| {
        let data = Buffer { address: 511 << 32, length: 512, flags: 0 };
        vec![Buffer { length: 51, ..request }, data, response]
    };
    let ticket = a1.submit_on(0, &write(0, &blocks(1, 1)), &data_in_the_last);
    assert_eq!((a1.verdict(&ticket), a1.good(&read(0, 1))), (GOOD.into(), blocks(9, 1)));

    assert!(remove_region(&a1, dimm(1)));
    wait_until("it is unmapped", || mapped() == 511);
    assert!(add_region(&a1, dimm(512)) && !add_region(&a1, dimm(513)));
    wait_until("the log gives the limit", || array.log().contains("over 512 regions"));
}

#[test]
fn a_region_that_overlaps_another_or_was_never_added_is_refused() {
    let array = Array::new("");
    let [a1, a2] = array.paths(["a1", "a2"]);
    let [first, second] = [&a1, &a2].map(|path| part(path.hba().memory.region(), 0x1000, 0x2000));
    assert!(!add_region(&a1, first) && !remove_region(&a2, second));
    for words in ["two regions overlap at 0x1000", "no region at 0x1000"] {
        wait_until("the log says why", || array.log().contains(words));
    }
}

#[test]
fn a_buffer_larger_than_the_transfer_leaves_a_residual() {
    on_each_store(|_, a1| {
        assert_eq!(a1.send(&write(0, &blocks(1, 1)).out(&blocks(1, 3))).residual, 1024);
        let answer = a1.send(&read(0, 2).room(1500));
        assert_eq!((answer.residual, answer.data), (476, [blocks(1, 1), blocks(0, 1)].concat()));
        assert_eq!(answer.buffer[1024..], [UNTOUCHED; 476]);
    });
}

#[test]
fn a_buffer_smaller_than_the_transfer_is_never_answered_good() {
    on_each_store(|_, a1| {
        a1.expect(&read(0, 2).room(1023), "OVERRUN");
        a1.expect(&write(0, &blocks(1, 2)).out(&blocks(1, 1)), "OVERRUN");
        assert_ne!(a1.ask(&write(0, &blocks(1, 1)).out(&[]).room(512)), GOOD);
        assert_eq!(a1.good(&read(0, 2)), blocks(0, 2));
    });
}

#[test]
fn all_254_request_queues_are_served_with_no_more_threads_than_one() {
    let array = Array::new("");
    let _b1 = array.path("b1");
    let one = shaped(&array, Shape::LINUX);
    let threads = array.process_status("Threads");
    drop(one);
    array.verb("expect nexus h1-a1 lost");

    // This process takes two descriptors for each queue.
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let a1 = shaped(&array, Shape { queues: 254, ..Shape::LINUX });
    assert!(a1.hba().link.max_rings >= Some(256));
    let submit =
        |queue: usize| a1.submit_on(queue, &write(queue as u64, &blocks(queue as u8, 1)), &whole);
    let tickets: Vec<_> = (0..254).map(submit).collect();
    tickets.iter().for_each(|ticket| assert_eq!(a1.verdict(ticket), GOOD));
    assert_eq!(
        a1.good(&read(0, 254)),
        (0..254).flat_map(|value| blocks(value, 1)).collect::<Vec<_>>()
    );
    wait_until("the threads are as before", || array.process_status("Threads") <= threads);
}

#[test]
fn a_full_ring_of_1024_can_be_held_and_released() {
    for config in [MEMORY, IMAGE] {
        let array = Array::new(config);
        let a1 = shaped(&array, Shape { ring_size: 1024, ..Shape::LINUX });
        array.verb("fault add --op write hold");
        let submit =
            |lba: u64| a1.submit_on(0, &write(lba, &blocks(lba as u8, 1)), &indirect(whole));
        let tickets: Vec<_> = (0..1024).map(submit).collect();
        wait_until("all are held", || array.nexus("a1")["held"] == 1024);
        array.verb("fault clear");
        tickets.iter().for_each(|ticket| assert_eq!(a1.verdict(ticket), GOOD));
        assert!(
            a1.good(&read(0, 1024))
                == (0..1024_u64).flat_map(|lba| blocks(lba as u8, 1)).collect::<Vec<_>>()
        );
    }
}

#[test]
fn no_notification_is_lost_with_or_without_event_idx() {
    for features in [0, ring::F_EVENT_IDX] {
        let array = Array::new(IMAGE);
        let a1 = shaped(&array, Shape { features, ring_size: 16, queues: 1 });
        for round in 0..1000 {
            let commands = [read(0, 1), write(0, &blocks(1, 1)), tur()];
            let tickets: Vec<_> =
                commands[..=round % 3].iter().map(|command| a1.submit(command)).collect();
            tickets.iter().for_each(|ticket| assert_eq!(a1.verdict(ticket), GOOD));
        }
    }
}

#[test]
fn a_blocking_call_descriptor_is_signalled_and_stays_blocking() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let call = EventFd::new(0).unwrap();
    let sent = a1.hba().link.talk("setting it", |frontend| {
        frontend.set_vring_call(2, &call).and_then(|()| frontend.get_features())
    });
    sent.unwrap();
    let field = |name: &str, radix| {
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", call.as_raw_fd())).unwrap();
        i32::from_str_radix(
            info.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim(),
            radix,
        )
        .unwrap()
    };
    let before = field("eventfd-count:", 16);
    a1.hba().wait(Duration::ZERO).unwrap();
    a1.submit(&tur());
    wait_until("it is signalled", || field("eventfd-count:", 16) > before);
    assert_eq!(field("flags:", 8) & libc::O_NONBLOCK, 0);
}

#[test]
fn a_queue_that_is_never_enabled_holds_up_no_task_management() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let kick = EventFd::new(0).unwrap();
    let sent = a1.hba().link.talk("setting it", |frontend| {
        frontend.set_vring_kick(3, &kick).and_then(|()| frontend.get_features())
    });
    sent.unwrap();
    assert_eq!(a1.manage(Function::AbortTaskSet, 0, 0), FUNCTION_COMPLETE);
}

#[test]
fn ring_indices_wrap_around() {
    let array = Array::new("");
    let a1 = Path::unstarted(&array.socket("a1"), Shape::LINUX);
    a1.start();
    for _ in 0..1100 {
        let tickets: Vec<_> = (0..60).map(|_| a1.submit_on(0, &tur(), &whole)).collect();
        tickets.iter().for_each(|ticket| drop(a1.collect(ticket)));
    }
    a1.stop();
    assert_eq!(a1.hba().rings[2].base, 464, "66000 less 65536");
    a1.start();
    a1.good(&tur());
}

#[test]
fn stop_and_cont_are_invisible() {
    on_each_store(|array, a1| {
        a1.good(&reserve_6());
        for round in 0..20 {
            let running: Vec<_> =
                (0..16).map(|lba| a1.submit(&write(lba, &blocks(round, 1)))).collect();
            a1.stop();
            assert_eq!(up_and_losses(array), (true, 0));
            // Its kick may be long forgotten by the time the ring runs again.
            let waiting = a1.submit(&tur());
            a1.hba().rings[2].kick.read().ok();
            a1.start();
            running
                .iter()
                .chain([&waiting])
                .for_each(|ticket| assert_eq!(a1.verdict(ticket), GOOD));
            assert_eq!(a1.good(&read(0, 16)), blocks(round, 16));
        }
        assert_eq!(array.status()["luns"][0]["reserved_by"], json!("h1-a1"));
    });
}

#[test]
fn a_device_reset_is_a_nexus_loss_that_leaves_the_others_alone() {
    let array = Array::new("");
    let [a1, a2] = array.paths(["a1", "a2"]);
    array.verb("fault add --op io hold");
    array.park(&a1, &write(0, &blocks(1, 1)));
    let (lost, kept) = (array.park(&a1, &read(0, 1)), array.park(&a2, &write(1, &blocks(2, 1))));
    a1.reset_device();
    assert_eq!(up_and_losses(&array), (false, 1));
    array.verb("fault clear");
    assert_eq!((a2.verdict(&kept), a2.attentions()), (GOOD.into(), String::new()));
    assert!(a1.is_untouched(&lost));

    let a1 = a1.boot();
    assert_eq!((up_and_losses(&array), a1.attentions()), ((true, 1), "29/07".into()));
    assert_eq!(a1.good(&read(0, 2)), [blocks(0, 1), blocks(2, 1)].concat());
}

#[test]
fn resets_of_a_device_that_is_not_running_are_no_losses() {
    let array = Array::new("");
    let a1 = Path::unstarted(&array.socket("a1"), Shape::LINUX);
    let reset = || {
        a1.hba()
            .link
            .talk("resetting", |frontend| {
                frontend.reset_device().and_then(|()| frontend.get_features())
            })
            .unwrap()
    };
    reset();
    assert_eq!(up_and_losses(&array), (false, 0));
    a1.start();
    a1.reset_device();
    reset();
    assert_eq!(up_and_losses(&array), (false, 1));
    // It never took its first attention, and the broader one stays.
    assert_eq!(a1.boot().attentions(), "29/01");
}

#[test]
fn a_device_can_be_plugged_again_on_the_same_connection() {
    let array = Array::new("");
    let mut a1 = array.path("a1");
    for (losses, with_reset) in (1..).zip([true, false, true]) {
        if with_reset {
            a1.reset_device()
        } else {
            a1.stop()
        }
        a1.hba().link.talk("plugging", |frontend| frontend.set_owner()).unwrap();
        a1 = a1.boot();
        assert_eq!((a1.attentions(), up_and_losses(&array)), ("29/07".into(), (true, losses)));
    }
}

#[test]
fn a_hang_up_is_a_nexus_loss_and_the_next_front_end_is_served() {
    let array = Array::new("");
    let a1 = array.path("a1");
    a1.good(&write(0, &blocks(1, 1)));
    array.verb("fault add --op write hold");
    array.park(&a1, &write(0, &blocks(2, 1)));
    drop(a1);
    // No waiting: a new QEMU may connect before the array has noticed that the old one is gone.
    let a1 = Path::connect(&array.socket("a1"));
    array.verb("fault clear");
    assert_eq!((a1.attentions(), up_and_losses(&array)), ("29/07".into(), (true, 1)));
    assert_eq!(a1.good(&read(0, 1)), blocks(1, 1));
}

#[test]
fn rings_outside_shared_memory_get_a_message_that_says_to_share_it() {
    let array = Array::new("");
    let a1 = Path::unstarted(&array.socket("a1"), Shape::LINUX);
    let hba = &mut *a1.hba();
    // QEMU leaves RAM that is not shared out of the memory table.
    let (other, ring, features) =
        (Memory::new(1).unwrap(), hba.rings[2].addresses(&hba.memory), hba.link.features);
    let outcome = hba.link.talk("starting", |frontend| {
        frontend.set_features(features)?;
        frontend.set_mem_table(&[other.region()])?;
        frontend.set_vring_num(2, 128)?;
        frontend.set_vring_addr(2, &ring)?;
        frontend.set_vring_kick(2, &hba.rings[2].kick)?;
        frontend.set_vring_enable(2, true)?;
        frontend.get_features()
    });
    assert!(outcome.is_err());
    wait_until("the log says what to do", || array.log().contains("share=on"));
}
