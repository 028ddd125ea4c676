//! Commands for the exercise: well-formed ones that change state, and mangled ones of every kind.

use super::{BUFFER, Rig, Sent, Tape};
use crate::array::commands::Command;
use crate::array::commands::table::ROWS;
use crate::config::LunId;
use crate::scsi::alua::AluaMode;
use crate::scsi::cdb::Cdb;
use crate::scsi::mode::Page;

impl Rig {
    pub(super) fn send(&mut self, tape: &mut Tape<'_>) {
        let (nexus, lun) = (tape.nexus(), if tape.one_in(32) { LunId(9) } else { tape.lun() });
        let (bytes, mut data) = command(tape, self.array.env.config.alua);
        let mut cdb = [0; 16];
        cdb[..bytes.len()].copy_from_slice(&bytes);
        if tape.one_in(8) {
            cdb[tape.below(16)] = tape.byte();
        }
        if !data.is_empty() && tape.one_in(4) {
            let at = tape.below(data.len());
            data[at] = tape.byte();
        }
        if tape.one_in(16) {
            data.truncate(tape.byte().into());
        }
        let data_in = if data.is_empty() { tape.pick(&[BUFFER, BUFFER, BUFFER, 0, 7]) } else { 0 };
        // Mostly as a host does, which sends a command again after an attention.
        for _ in 0..tape.pick(&[8, 8, 1]) {
            let command = Command::new(nexus, lun, 0, Cdb(cdb), data.len(), data_in);
            if !self.run(Sent { command, data: data.clone() }) {
                break;
            }
        }
    }
}

fn command(tape: &mut Tape<'_>, alua: AluaMode) -> (Vec<u8>, Vec<u8>) {
    match tape.below(16) {
        0 => (vec![0x00], Vec::new()),
        1 => (vec![0x28, 0, 0, 0, 0, tape.byte(), 0, 0, 1], Vec::new()),
        2 | 3 => (vec![0x2a, 0, 0, 0, 0, tape.byte(), 0, 0, 1], vec![tape.byte(); 4096]),
        4 => (vec![0xa3, 0x0a, 0, 0, 0, 0, 0, 0, 1, 0], Vec::new()),
        5 => {
            let mut list = vec![0; 4];
            for _ in 0..=tape.below(2) {
                list.extend([
                    tape.pick(&[0, 0, 0, 1, 2, 3, 0xe, 0xf]),
                    0,
                    0,
                    tape.pick(&[1, 2, 1, 2, 3]),
                ]);
            }
            (vec![0xa4, 0x0a, 0, 0, 0, 0, 0, 0, 0, list.len() as u8], list)
        }
        6..=8 => persistent_reserve_out(tape),
        9 => (vec![tape.pick(&[0x16, 0x17, 0x17, 0x56, 0x57, 0x57])], Vec::new()),
        10 => {
            let page = tape.pick(&Page::ALL);
            let mut values = page.default_values(alua);
            let flips = tape.byte();
            values
                .iter_mut()
                .zip(page.changeable(alua))
                .skip(2 + 2 * usize::from(page.code().1))
                .for_each(|(byte, mask)| *byte ^= mask & flips);
            let list = [vec![0; 4], values].concat();
            (vec![0x15, tape.pick(&[0x10, 0x11]), 0, 0, list.len() as u8], list)
        }
        11 => {
            let (opcode, function, len) = tape.pick(&[
                (0xd0, 0x20, 16),
                (0xd0, 0x04, 16),
                (0xd0, 0x30, 16),
                (0xd0, 0x08, 16),
                (0xd0, 0x01, 16),
                (0xd2, 0, 0),
                (0xd2, 0, 16),
                (0xd3, 0, 0),
                (0xd3, 0, 16),
                (0xd4, 0, 16),
            ]);
            let list =
                [&[tape.pick(b"AB"); 12][..], &[tape.pick(&[0x80, 0x40, 0x20]), 0, 0, 0]].concat();
            (vec![opcode, 0, function, 0, 0, 0, 0, 0, len], list)
        }
        _ => any_row(tape),
    }
}

fn persistent_reserve_out(tape: &mut Tape<'_>) -> (Vec<u8>, Vec<u8>) {
    let action = tape.pick(&[6, 6, 6, 1, 1, 1, 0, 2, 3, 4, 5, 7]);
    let mut list = vec![0; 24];
    (list[7], list[15]) = (tape.pick(&[1, 1, 2, 0]), tape.pick(&[1, 1, 2, 0]));
    if action == 7 {
        (list[17], list[19], list[23]) = (tape.byte() & 3, tape.byte() & 3, 24);
        list.extend([6, 0, 0, 0, 0x30, 0, 0, 0, 0, 0, 0, tape.pick(&[1, 2])]);
        list.resize(48, 0);
    } else {
        list[20] = tape.pick(&[0, 1, 4, 5]);
    }
    (vec![0x5f, action, tape.pick(&[1, 3, 5, 6, 7, 8]), 0, 0, 0, 0, 0, list.len() as u8], list)
}

/// Any supported command, with mostly small values in the fields that it reads.
fn any_row(tape: &mut Tape<'_>) -> (Vec<u8>, Vec<u8>) {
    let supported = ROWS[tape.below(ROWS.len())].supported();
    let mut cdb = supported.usage.to_vec();
    for byte in &mut cdb[1..] {
        *byte &= match tape.byte() {
            ..160 => 0,
            choice @ ..224 => choice % 16,
            224..240 => 0xff,
            _ => tape.byte(),
        };
    }
    if let Some(action) = supported.service_action {
        cdb[1] = cdb[1] & 0xe0 | action;
    }
    let mut data = vec![0; tape.pick(&[0, 0, 24, 512, 1024, 4096, BUFFER])];
    data.iter_mut().take(tape.below(48)).for_each(|byte| *byte = tape.byte());
    (cdb, data)
}
