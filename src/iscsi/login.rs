//! The login phase of one connection (RFC 7143 6.3, 11.12, 11.13). It only works out each response:
//! `target` decides whether and when that is sent.

use std::collections::HashMap;

use super::chap::{self, Authentication};
use super::negotiation::{LOGIN_SEGMENT, MAX_SEGMENT, MAX_SEGMENT_KEY, Parameters};
use super::pdu::{CONTINUE, FINAL, Header, Pdu, Reply, request};
use super::text::{self, MAX_TEXT};
use crate::config::{HostId, IscsiConfig, PortId};
use crate::scsi::transport_id::Isid;

const SECURITY: u8 = 0;
const OPERATIONAL: u8 = 1;
const FULL_FEATURE: u8 = 3;
const MAX_REQUESTS: usize = 64;
/// Some initiators declare these again in each stage.
const NAMES: [&str; 3] = ["InitiatorName", "TargetName", "SessionType"];

/// The class and detail of a login that fails (RFC 7143 11.13.5).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    MovedTemporarily = 0x0101,
    InitiatorError = 0x0200,
    AuthenticationFailure = 0x0201,
    AuthorizationFailure = 0x0202,
    NotFound = 0x0203,
    UnsupportedVersion = 0x0205,
    TooManyConnections = 0x0206,
    MissingParameter = 0x0207,
    SessionTypeNotSupported = 0x0209,
    SessionDoesNotExist = 0x020a,
    InvalidDuringLogin = 0x020b,
    ServiceUnavailable = 0x0301,
    OutOfResources = 0x0302,
}

#[derive(Debug)]
pub struct Refusal {
    pub status: Status,
    pub why: String,
}

impl Status {
    pub fn because(self, why: impl Into<String>) -> Refusal {
        Refusal { status: self, why: why.into() }
    }
}

#[derive(Debug)]
pub struct Response {
    flags: u8,
    pub text: Vec<u8>,
}

impl Response {
    /// Whether it ends the login with success.
    pub fn is_last(&self) -> bool {
        self.flags & FINAL != 0 && self.flags & 3 == FULL_FEATURE
    }
}

#[derive(Debug)]
pub struct Login {
    first: Header,
    port: PortId,
    stage: u8,
    requests: usize,
    bytes: usize,
    /// The text of requests that had their C bit set.
    unread: Vec<u8>,
    offered: HashMap<String, String>,
    authentication: Authentication,
    has_declared: bool,
    /// Present once its name is known to be a host's.
    pub host: Option<HostId>,
    pub is_discovery: bool,
    pub parameters: Parameters,
}

impl Login {
    pub fn new(first: Header, port: PortId, config: &IscsiConfig) -> Self {
        Self {
            first,
            port,
            stage: first.flags() >> 2 & 3,
            requests: 0,
            bytes: 0,
            unread: Vec::new(),
            offered: HashMap::new(),
            authentication: Authentication::new(config),
            has_declared: false,
            host: None,
            is_discovery: false,
            parameters: Parameters::default(),
        }
    }

    pub fn isid(&self) -> Isid {
        Isid(self.first.bytes(8))
    }

    /// The session that the connection is to join, or 0 for a new one.
    pub fn tsih(&self) -> u16 {
        u16::from_be_bytes(self.first.bytes(14))
    }

    pub fn connection_id(&self) -> u16 {
        self.first.connection_id()
    }

    pub fn is_authenticated(&self) -> bool {
        self.host.is_some() && self.authentication.is_done()
    }

    pub fn header(&self, response: &Response, tsih: u16) -> Header {
        Header::new(Reply::Login, response.flags, self.first.task_tag())
            .with_bytes(8, &self.isid().0)
            .with_bytes(14, &tsih.to_be_bytes())
    }

    pub fn failure_header(&self, status: Status) -> Header {
        let header = self.header(&Response { flags: 0, text: Vec::new() }, self.tsih());
        header.with_bytes(36, &(status as u16).to_be_bytes())
    }

    pub fn receive(&mut self, pdu: &Pdu<'_>, config: &IscsiConfig) -> Result<Response, Refusal> {
        self.check(pdu)?;
        self.unread.extend_from_slice(pdu.data);
        let mut response = Response { flags: self.stage << 2, text: Vec::new() };
        if pdu.header.has(CONTINUE) {
            return Ok(response);
        }
        let unread = std::mem::take(&mut self.unread);
        let pairs = text::parse(&unread).map_err(|why| Status::InitiatorError.because(why))?;
        self.answer(&pairs, config, &mut response.text)?;
        if pdu.header.has(FINAL) && self.authentication.is_done() {
            self.stage = pdu.header.flags() & 3;
            response.flags |= FINAL | self.stage;
        }
        if response.text.len() > LOGIN_SEGMENT {
            return Err(Status::InitiatorError.because("the answers to its keys do not fit a PDU"));
        }
        Ok(response)
    }

    fn check(&mut self, Pdu { header, data, .. }: &Pdu<'_>) -> Result<(), Refusal> {
        (self.requests, self.bytes) = (self.requests + 1, self.bytes + data.len());
        let (stage, next) = (header.flags() >> 2 & 3, header.flags() & 3);
        let may_go_on = next > stage && matches!(next, OPERATIONAL | FULL_FEATURE);
        let (status, why) = if header.opcode() != request::LOGIN {
            (Status::InvalidDuringLogin, "it has sent another kind of PDU")
        } else if header.0[3] != 0 {
            (Status::UnsupportedVersion, "it does not speak version 0")
        } else if self.requests > MAX_REQUESTS || self.bytes > MAX_TEXT {
            (Status::InitiatorError, "it is over the limit of 64 requests or 64 KiB")
        } else if header.address() != self.first.address() {
            (Status::InitiatorError, "its ISID or TSIH has changed")
        } else if stage != self.stage
            || stage > OPERATIONAL
            || header.has(FINAL) && (header.has(CONTINUE) || !may_go_on)
        {
            (Status::InitiatorError, "its stages are out of order")
        } else {
            return Ok(());
        };
        Err(status.because(why))
    }

    fn answer(
        &mut self,
        pairs: &[(&str, &str)],
        config: &IscsiConfig,
        reply: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        for &(key, value) in pairs {
            let earlier = self.offered.insert(key.to_owned(), value.to_owned());
            if earlier.is_some_and(|earlier| earlier != value || !NAMES.contains(&key)) {
                return Err(Status::InitiatorError.because(format!("it has sent {key} twice")));
            }
        }
        let value = |key: &str| pairs.iter().find(|pair| pair.0 == key).map(|pair| pair.1);
        if self.host.is_none() {
            self.identify(value, config, reply)?;
        }
        if self.stage == SECURITY {
            let step = self.authentication.step(value, config, reply);
            step.map_err(|why| Status::AuthenticationFailure.because(why))?;
        } else if !self.authentication.is_done() {
            return Err(Status::AuthenticationFailure.because("it has skipped CHAP"));
        }
        let is_operational = |key| !NAMES.contains(key) && !chap::KEYS.contains(key);
        for (key, value) in pairs.iter().filter(|(key, _)| is_operational(key)) {
            let answer = self.parameters.negotiate(key, value, self.is_discovery);
            answer.into_iter().for_each(|answer| text::put(reply, key, answer));
        }
        if self.stage == OPERATIONAL && !std::mem::replace(&mut self.has_declared, true) {
            text::put(
                reply,
                MAX_SEGMENT_KEY,
                if self.is_discovery { LOGIN_SEGMENT } else { MAX_SEGMENT },
            );
        }
        Ok(())
    }

    /// Takes the names that the first request must have.
    fn identify<'a>(
        &mut self,
        value: impl Fn(&str) -> Option<&'a str>,
        config: &IscsiConfig,
        reply: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        let needed = |key| {
            value(key).ok_or_else(|| Status::MissingParameter.because(format!("it has no {key}")))
        };
        let unknown = |status: Status, name: &str, what| {
            status.because(format!("{:?} is not {what}", &name[..name.floor_char_boundary(255)]))
        };
        self.is_discovery = match value("SessionType").unwrap_or("Normal") {
            "Normal" => false,
            "Discovery" => true,
            kind => {
                return Err(unknown(Status::SessionTypeNotSupported, kind, "a type of session"));
            }
        };
        let initiator = needed("InitiatorName")?;
        self.host = config.host(initiator);
        if self.host.is_none() {
            return Err(unknown(Status::AuthorizationFailure, initiator, "the name of a host"));
        }
        if !self.is_discovery {
            let target = needed("TargetName")?;
            if !target.eq_ignore_ascii_case(&config.target) {
                return Err(unknown(Status::NotFound, target, "the name of the target"));
            }
            text::put(reply, "TargetPortalGroupTag", self.port.relative());
        }
        Ok(())
    }
}
