//! A private Ethernet between guests: each QEMU's card is a Unix socket, and frames are copied
//! from each to all the others. Nothing else is connected to it.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::config::HostId;
use crate::qemu::args::escaped;
use crate::wait::locked;

/// QEMU's own limit for a frame.
const MAX_FRAME: usize = 68 << 10;
/// Further frames for a guest that is not reading are dropped, as by a switch.
const MAX_QUEUED: usize = 256;

/// QEMU's arguments for the card of `hosts[index]`. The built-in guest takes its address from the
/// card's last byte, and the names from fw_cfg.
pub fn card_args(hosts: &[String], index: usize, socket: &Path) -> Vec<String> {
    let names: String =
        (1..).zip(hosts).map(|(number, host)| format!("192.0.2.{number} {host}\n")).collect();
    let mac = format!("52:54:00:41:4c:{:02x}", index + 1);
    let names = ["-fw_cfg".into(), format!("name=opt/vhost-alua/hosts,string={names}")];
    card("alua", &mac, socket).into_iter().chain(names).collect()
}

/// QEMU's arguments for the card by which a host reaches the array's iSCSI portals.
pub fn portal_card_args(host: HostId, socket: &Path) -> [String; 4] {
    card("alua-iscsi", &portal_card_mac(host), socket)
}

pub fn portal_card_mac(host: HostId) -> String {
    format!("52:54:00:41:49:{:02x}", host.0 + 1)
}

fn card(id: &str, mac: &str, socket: &Path) -> [String; 4] {
    let path = escaped(&socket.to_string_lossy());
    [
        "-netdev".into(),
        format!("stream,id={id}-net,server=on,addr.type=unix,addr.path={path}"),
        "-device".into(),
        format!("virtio-net-pci,id={id}-nic,netdev={id}-net,mac={mac},romfile="),
    ]
}

#[derive(Debug, Clone, Default)]
pub struct Network {
    /// Each with the queue of the frames for it.
    cards: Arc<Mutex<Vec<Queue>>>,
    is_active: Arc<AtomicBool>,
}

type Queue = (Arc<Card>, SyncSender<Vec<u8>>);

#[derive(Debug)]
struct Card {
    socket: UnixStream,
    /// A frame is being taken from the socket, and is not yet in the queues.
    is_sending: AtomicBool,
    /// The frames for it that have not been written yet.
    queued: AtomicUsize,
}

impl Card {
    fn is_ready(&self, flags: PollFlags, wait: Option<&Timespec>) -> bool {
        poll(&mut [PollFd::new(&self.socket, flags)], wait).is_ok_and(|count| count > 0)
    }
}

impl Network {
    /// Carries frames to and from `socket` until its QEMU closes it.
    pub fn join(&self, socket: UnixStream) -> io::Result<()> {
        let (queue, frames) = mpsc::sync_channel::<Vec<u8>>(MAX_QUEUED);
        let card = Arc::new(Card { socket, is_sending: false.into(), queued: 0.into() });
        let (network, receiver) = (self.clone(), Arc::clone(&card));
        thread::Builder::new().spawn(move || {
            frames.iter().try_for_each(|frame| {
                let written = (&receiver.socket).write_all(&frame);
                receiver.queued.fetch_sub(1, SeqCst);
                written
            })
        })?;
        let mut cards = locked(&self.cards);
        cards.push((Arc::clone(&card), queue));
        thread::Builder::new().spawn(move || {
            let _closed = network.forward(&card);
            locked(&network.cards).retain(|(other, _)| !Arc::ptr_eq(other, &card));
        })?;
        Ok(())
    }

    /// Whether every frame that has been sent is with its receivers, but for those that have no room.
    pub fn is_quiet(&self) -> bool {
        let (cards, now) = (locked(&self.cards), Some(&Timespec::default()));
        let any = |test: &dyn Fn(&Card) -> bool| cards.iter().any(|(card, _)| test(card));
        // In the order of a frame's way, so that none slips between two looks.
        !any(&|card| card.is_ready(PollFlags::IN, now) || card.is_sending.load(SeqCst))
            && !any(&|card| card.queued.load(SeqCst) > 0 && card.is_ready(PollFlags::OUT, now))
    }

    /// Whether a frame has been sent since the last call.
    pub fn take_activity(&self) -> bool {
        self.is_active.swap(false, SeqCst)
    }

    /// Each frame has its length before it, in four bytes.
    fn forward(&self, card: &Arc<Card>) -> io::Result<()> {
        let mut socket = &card.socket;
        loop {
            while !card.is_ready(PollFlags::IN, None) {}
            card.is_sending.store(true, SeqCst);
            let mut header = [0; 4];
            socket.read_exact(&mut header)?;
            let length = u32::from_be_bytes(header) as usize;
            if length > MAX_FRAME {
                return Err(io::ErrorKind::InvalidData.into());
            }
            let mut frame = header.to_vec();
            frame.resize(header.len() + length, 0);
            socket.read_exact(&mut frame[header.len()..])?;
            for (other, queue) in locked(&self.cards).iter().filter(|it| !Arc::ptr_eq(&it.0, card))
            {
                other.queued.fetch_add(1, SeqCst);
                if queue.try_send(frame.clone()).is_err() {
                    other.queued.fetch_sub(1, SeqCst);
                }
            }
            self.is_active.store(true, SeqCst);
            card.is_sending.store(false, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_network_is_quiet_only_once_a_frame_can_be_read() {
        let [(ours, mut sender), (ours_too, mut receiver)] =
            [(); 2].map(|()| UnixStream::pair().unwrap());
        let network = Network::default();
        [ours, ours_too].into_iter().for_each(|card| network.join(card).unwrap());
        receiver.set_nonblocking(true).unwrap();
        for _ in 0..200 {
            assert!(!network.take_activity());
            sender.write_all(&[0, 0, 0, 1, 7]).unwrap();
            while !network.is_quiet() {
                thread::yield_now();
            }
            receiver.read_exact(&mut [0; 5]).unwrap();
            assert!(network.take_activity());
        }
    }

    #[test]
    fn a_frame_reaches_every_other_card_though_one_reads_nothing() {
        let (ours, mut theirs): (Vec<_>, Vec<_>) =
            (0..3).map(|_| UnixStream::pair().unwrap()).unzip();
        let network = Network::default();
        ours.into_iter().for_each(|card| network.join(card).unwrap());
        // Far more than the third card's socket and queue hold.
        for round in 0..2000u16 {
            let frame = [&1500u32.to_be_bytes()[..], &round.to_be_bytes().repeat(750)].concat();
            let (from, to) = (usize::from(round % 2), usize::from(1 - round % 2));
            theirs[from].write_all(&frame).unwrap();
            let mut received = vec![0; frame.len()];
            theirs[to].read_exact(&mut received).unwrap();
            assert_eq!(received, frame);
        }
        let mut first = [1; 6];
        theirs[2].read_exact(&mut first).unwrap();
        assert_eq!(first, [0, 0, 5, 220, 0, 0]);
    }
}
