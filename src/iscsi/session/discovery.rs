//! Text requests, by which an initiator finds the portals (RFC 7143 11.10, appendix C).

use std::net::{IpAddr, SocketAddr};

use super::context::Context;
use crate::array::Array;
use crate::array::events::DRIVER_CAUSE;
use crate::config::{IscsiConfig, PortId};
use crate::iscsi::negotiation::{MAX_SEGMENT_KEY, NOT_UNDERSTOOD, Parameters};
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
                self.answer(key, value, parameters, is_discovery, cx)?;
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

    /// An error resets the exchange (RFC 7143 6.4).
    fn answer(
        &mut self,
        key: &str,
        value: &str,
        parameters: &mut Parameters,
        is_discovery: bool,
        cx: &mut Context<'_>,
    ) -> Result<(), Reject> {
        let answer = match key {
            "SendTargets" => return self.list_targets(value, is_discovery, cx),
            MAX_SEGMENT_KEY | "InitiatorAlias" => parameters.negotiate(key, value, is_discovery),
            _ if key.starts_with("X-") || key.starts_with("X#") => Some(NOT_UNDERSTOOD.to_owned()),
            // The standard's other keys are for a login alone.
            _ => return Err(Reject::NegotiationReset),
        };
        answer.into_iter().for_each(|answer| text::put(&mut self.unsent, key, answer));
        Ok(())
    }

    fn list_targets(
        &mut self,
        wanted: &str,
        is_discovery: bool,
        cx: &mut Context<'_>,
    ) -> Result<(), Reject> {
        let array = &mut cx.engine.array;
        let is_listed = match (wanted, is_discovery) {
            ("All", true) | ("", false) => true,
            ("All", false) => {
                let message = "SendTargets=All lists nothing outside a discovery session";
                array.warn(None, message.to_owned(), DRIVER_CAUSE);
                false
            }
            (name, _) if IscsiConfig::is_name(name) => {
                name.eq_ignore_ascii_case(&array.iscsi().target)
            }
            _ => return Err(Reject::NegotiationReset),
        };
        if is_listed {
            text::put(&mut self.unsent, "TargetName", &array.iscsi().target);
            for port in array.topology().ports() {
                text::put(&mut self.unsent, "TargetAddress", target_address(array, port, cx.local));
            }
        }
        Ok(())
    }
}

/// A portal with its group's tag. Where it listens on every address, `local` is one that the initiator can reach.
pub fn target_address(array: &Array, port: PortId, local: IpAddr) -> String {
    let portal = array.portal(port).expect("a transport is added with its portals");
    let address = if portal.ip().is_unspecified() { local.to_canonical() } else { portal.ip() };
    format!("{},{}", SocketAddr::new(address, portal.port()), port.relative())
}
