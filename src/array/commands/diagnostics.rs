//! Log pages, the self-test and the echo buffer (SPC-4 6).

use super::call::{Call, GOOD, Handled, data_in, on_store};
use crate::array::fabric::Nexus;
use crate::array::lun::Lun;
use crate::scsi::cdb::{bad_field, bad_length, bad_parameter};
use crate::scsi::log::{self, Counters, Missing};
use crate::scsi::sense::{Asc, Sense};
use crate::store::{Compare, Op, Range};

const ECHO: u8 = 0x0a;
const ECHO_DESCRIPTOR: u8 = 0x0b;
const ECHO_CAPACITY: u16 = 4096;
/// The PC field that asks for current cumulative values.
const CUMULATIVE: u8 = 1;

pub fn log_sense(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    // There are no thresholds, and every default is zero.
    let counters =
        if call.cdb.byte(2) >> 6 == CUMULATIVE { lun.counters } else { Counters::default() };
    match log::page(
        call.cdb.byte(2) & 0x3f,
        call.cdb.byte(3),
        call.cdb.field(5, 2) as u16,
        counters,
    ) {
        Ok(data) => data_in(data, call.cdb.length(7, 2)),
        Err(Missing::Page) => Err(bad_field(2).into()),
        Err(Missing::Parameter) => Err(bad_field(5).into()),
    }
}

/// Counters can be reset, and cannot be set.
pub fn log_select(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    const DEFAULT_CUMULATIVE: u8 = 3;
    let (reset, page, subpage, len) =
        (call.cdb.bit(1, 1), call.cdb.byte(2) & 0x3f, call.cdb.byte(3), call.cdb.length(7, 2));
    if len != 0 {
        return Err(if reset || page != 0 || subpage != 0 {
            bad_field(7)
        } else {
            bad_parameter(0)
        }
        .into());
    }
    log::page(page, subpage, 0, lun.counters).map_err(|_| bad_field(2))?;
    if reset || call.cdb.byte(2) >> 6 == DEFAULT_CUMULATIVE {
        lun.counters.reset(page);
        lun.raise(Asc::LOG_PARAMETERS_CHANGED, |nexus| nexus != call.nexus, &call.cx);
    }
    GOOD
}

/// The default self-test reads the first block. The only diagnostic page is the list of them.
pub fn send(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let (page_format, self_test, len) =
        (call.cdb.bit(1, 4), call.cdb.bit(1, 2), call.cdb.length(3, 2));
    if len != 0 && (self_test || !page_format) {
        return Err(bad_field(3).into());
    }
    if self_test {
        call.progress.is_self_test = true;
        let range = Range { offset: 0, len: lun.geometry.bytes(1) };
        return on_store(Op::Verify(range, Compare::Nothing));
    }
    match call.parameters(len)?[..] {
        [] | [0, 0, 0, 0] => GOOD,
        [_] | [_, _] | [_, _, _] => Err(bad_length().into()),
        _ => Err(bad_parameter(0).into()),
    }
}

pub fn receive_results(call: &mut Call<'_>) -> Handled {
    if call.cdb.bit(1, 0) && call.cdb.byte(2) != 0 {
        return Err(bad_field(2).into());
    }
    data_in(vec![0x00, 0, 0, 1, 0x00], call.cdb.length(3, 2))
}

pub fn write_buffer(nexus: &mut Nexus, call: &mut Call<'_>) -> Handled {
    let len = call.cdb.length(6, 3);
    match call.cdb.byte(1) {
        ECHO if len > ECHO_CAPACITY.into() => Err(bad_field(6).into()),
        ECHO => {
            nexus.echo = Some(call.parameters(len)?);
            GOOD
        }
        _ => Err(bad_field(1).into()),
    }
}

pub fn read_buffer(nexus: &mut Nexus, call: &mut Call<'_>) -> Handled {
    // Each nexus has a buffer of its own, so no other can overwrite it.
    const EBOS: u8 = 0x01;
    let data = match call.cdb.byte(1) {
        ECHO => nexus.echo.clone().ok_or(Sense::illegal(Asc::COMMAND_SEQUENCE_ERROR))?,
        ECHO_DESCRIPTOR => [[EBOS, 0], ECHO_CAPACITY.to_be_bytes()].concat(),
        _ => return Err(bad_field(1).into()),
    };
    data_in(data, call.cdb.length(6, 3))
}
