//! Log pages (SPC-4 7.3).

use serde::{Deserialize, Serialize};

use super::bytes::Put;

/// One LUN's counts of bytes and errors.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counters {
    pub reads: Direction,
    pub writes: Direction,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Direction {
    pub bytes: u64,
    pub errors: u64,
}

const WRITE_ERRORS: u8 = 0x02;
const READ_ERRORS: u8 = 0x03;
const EXCEPTIONS: u8 = 0x2f;
const PAGES: [u8; 4] = [0x00, WRITE_ERRORS, READ_ERRORS, EXCEPTIONS];

impl Counters {
    /// Zeroes what one page shows, or with page 0 everything.
    pub fn reset(&mut self, page: u8) {
        match page {
            0 => *self = Self::default(),
            WRITE_ERRORS => self.writes = Direction::default(),
            READ_ERRORS => self.reads = Direction::default(),
            _ => {}
        }
    }
}

/// Which field of a LOG SENSE names something that does not exist.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Missing {
    Page,
    Parameter,
}

/// A page, with its parameters from the code `first` on.
pub fn page(code: u8, subpage: u8, first: u16, counters: Counters) -> Result<Vec<u8>, Missing> {
    /// Disable save: log parameters are never saved.
    const DS: u8 = 0x80;
    const SPF: u8 = 0x40;
    const TSD: u8 = 0x20;
    const BINARY_LIST: u8 = 0x03;
    const NO_TEMPERATURE: u8 = 0xff;

    let counter = |code, value: u64| (code, 0, value.to_be_bytes().to_vec());
    let errors = |of: Direction| vec![counter(5, of.bytes), counter(6, of.errors)];

    let mut data = vec![if subpage == 0 { DS | code } else { DS | SPF | code }, subpage, 0, 0];
    let mut parameters = Vec::new();
    match (code, subpage) {
        (0x00, 0x00) => data.extend(PAGES),
        (0x00, 0xff) => data.extend(PAGES.iter().flat_map(|&page| [page, 0, page, 0xff])),
        (_, 0xff) if PAGES.contains(&code) => data.extend([code, 0, code, 0xff]),
        (WRITE_ERRORS, 0) => parameters = errors(counters.writes),
        (READ_ERRORS, 0) => parameters = errors(counters.reads),
        (EXCEPTIONS, 0) => parameters.push((0, BINARY_LIST, vec![0, 0, NO_TEMPERATURE, 0])),
        _ => return Err(Missing::Page),
    }
    if first > parameters.last().map_or(0, |(code, _, _)| *code) {
        return Err(Missing::Parameter);
    }
    for (code, format, value) in parameters.into_iter().filter(|(code, _, _)| *code >= first) {
        data.put16(code);
        data.extend([TSD | format, value.len() as u8]);
        data.extend(value);
    }
    data.set_length(2..4);
    Ok(data)
}
