//! Text requests, by which an initiator finds the portals (RFC 7143 11.10, appendix C).

use std::net::{IpAddr, SocketAddr};

use super::context::Context;
use crate::array::Array;
use crate::config::PortId;
use crate::iscsi::negotiation::{MAX_SEGMENT_KEY, NOT_UNDERSTOOD, Parameters, REJECT};
use crate::iscsi::output::Reject;
use crate::iscsi::pdu::{CONTINUE, FINAL, Field, Header, NO_TAG, Pdu, Reply};
use crate::iscsi::text::{self, MAX_TEXT};

/// A connection has one exchange at a time, so one tag serves.
const TRANSFER_TAG: u32 = 0;

/// A request or a response that does not fit one PDU.
#[derive(Debug, Default)]
pub struct Exchange {
    task_tag: Option<u32>,
    request: Vec<u8>,
    unsent: Vec<u8>,
}

impl Exchange {
    pub fn receive(
        &mut self,
        Pdu { header, data, .. }: &Pdu<'_>,
        parameters: &mut Parameters,
        is_discovery: bool,
        cx: &mut Context<'_>,
    ) -> Result<(), Reject> {
        match header.get(Field::TRANSFER_TAG) {
            NO_TAG => *self = Self { task_tag: Some(header.task_tag()), ..Self::default() },
            TRANSFER_TAG if self.task_tag == Some(header.task_tag()) => {}
            _ => return Err(Reject::InvalidField),
        }
        if self.request.len() + self.unsent.len() + data.len() > MAX_TEXT {
            return Err(Reject::ProtocolError);
        }
        self.request.extend_from_slice(data);
        if !header.has(CONTINUE) {
            let request = std::mem::take(&mut self.request);
            for (key, value) in text::parse(&request).map_err(|_| Reject::ProtocolError)? {
                self.answer(key, value, parameters, is_discovery, cx);
                if self.unsent.len() > MAX_TEXT {
                    return Err(Reject::ProtocolError);
                }
            }
        }
        let len = self.unsent.len().min(parameters.max_segment as usize);
        let (flags, tag) = match header.has(FINAL) && !header.has(CONTINUE) {
            _ if len < self.unsent.len() => (CONTINUE, TRANSFER_TAG),
            true => (FINAL, NO_TAG),
            false => (0, TRANSFER_TAG),
        };
        let response = Header::new(Reply::Text, flags, header.task_tag());
        let response = response.with_lun(header.address()).with(Field::TRANSFER_TAG, tag);
        cx.output.respond(response, self.unsent.drain(..len).as_slice());
        self.task_tag = self.task_tag.filter(|_| tag != NO_TAG);
        Ok(())
    }

    fn answer(
        &mut self,
        key: &str,
        value: &str,
        parameters: &mut Parameters,
        is_discovery: bool,
        cx: &Context<'_>,
    ) {
        let (array, reply) = (&cx.engine.array, &mut self.unsent);
        let target = &array.iscsi().target;
        let answer = match (key, value, is_discovery) {
            ("SendTargets", "All", false) | ("SendTargets", "", true) => Some(REJECT.to_owned()),
            ("SendTargets", ..) => {
                if matches!(value, "All" | "") || value.eq_ignore_ascii_case(target) {
                    text::put(reply, "TargetName", target);
                    for port in array.topology().ports() {
                        text::put(reply, "TargetAddress", target_address(array, port, cx.local));
                    }
                }
                None
            }
            (MAX_SEGMENT_KEY | "InitiatorAlias", ..) => parameters.negotiate(key, value, false),
            // The other keys are for a login alone.
            _ => Parameters::default()
                .negotiate(key, value, false)
                .map(|answer| if answer == NOT_UNDERSTOOD { answer } else { REJECT.to_owned() }),
        };
        answer.into_iter().for_each(|answer| text::put(reply, key, answer));
    }
}

/// A portal with its group's tag. Where it listens on every address, `local` is one that the initiator can reach.
pub fn target_address(array: &Array, port: PortId, local: IpAddr) -> String {
    let portal = array.portal(port).expect("a transport is added with its portals");
    let address = if portal.ip().is_unspecified() { local.to_canonical() } else { portal.ip() };
    format!("{},{}", SocketAddr::new(address, portal.port()), port.relative())
}
