//! The security stage of a login: no authentication, or CHAP in one direction or both
//! (RFC 7143 12.1.3).

use md5::Md5;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::text;
use crate::config::{Credentials, IscsiConfig};
use crate::text::hex;

pub const KEYS: [&str; 6] = ["AuthMethod", "CHAP_A", "CHAP_I", "CHAP_C", "CHAP_N", "CHAP_R"];
const MAX_CHALLENGE: usize = 1024;

#[derive(Debug, Clone, Copy)]
pub enum Algorithm {
    Md5 = 5,
    Sha256 = 7,
}

impl Algorithm {
    /// RFC 1994 4.1.
    fn response(self, id: u8, credentials: &Credentials, challenge: &[u8]) -> Vec<u8> {
        let input = [&[id], credentials.secret.as_bytes(), challenge].concat();
        match self {
            Self::Md5 => Md5::digest(input).to_vec(),
            Self::Sha256 => Sha256::digest(input).to_vec(),
        }
    }
}

#[derive(Debug)]
pub enum Authentication {
    AwaitsMethod,
    AwaitsAlgorithm,
    AwaitsResponse { algorithm: Algorithm, id: u8, challenge: Vec<u8> },
    Done,
}

impl Authentication {
    pub fn new(config: &IscsiConfig) -> Self {
        if config.chap.is_some() { Self::AwaitsMethod } else { Self::Done }
    }

    pub fn is_done(&self) -> bool {
        matches!(self, Self::Done)
    }

    /// Takes one request's keys, and adds the answers to `reply`. An error says why the login fails.
    pub fn step<'a>(
        &mut self,
        value: impl Fn(&str) -> Option<&'a str>,
        config: &IscsiConfig,
        reply: &mut Vec<u8>,
    ) -> Result<(), &'static str> {
        let offers =
            |method| value("AuthMethod").map(|list| list.split(',').any(|it| it == method));
        let Some(credentials) = &config.chap else {
            match offers("None") {
                Some(true) => text::put(reply, "AuthMethod", "None"),
                Some(false) => {
                    return Err("it insists on authentication, and the array has no CHAP");
                }
                None => {}
            }
            return Ok(());
        };
        *self = match self {
            Self::AwaitsMethod if offers("CHAP") == Some(true) => {
                text::put(reply, "AuthMethod", "CHAP");
                Self::AwaitsAlgorithm
            }
            Self::AwaitsMethod => return Err("it does not offer CHAP, which the array needs"),
            Self::AwaitsAlgorithm => challenge(value("CHAP_A").unwrap_or_default(), reply)?,
            Self::AwaitsResponse { algorithm, id, challenge } => {
                let expected = algorithm.response(*id, credentials, challenge);
                let response = value("CHAP_R").and_then(text::binary).unwrap_or_default();
                let has_secret = bool::from(expected.ct_eq(&response));
                if !has_secret || value("CHAP_N") != Some(&credentials.user) {
                    return Err("its CHAP user or secret is wrong");
                }
                if value("CHAP_I").or(value("CHAP_C")).is_some() {
                    answer(value, *algorithm, challenge, config, reply)?;
                }
                Self::Done
            }
            Self::Done => Self::Done,
        };
        Ok(())
    }
}

fn challenge(algorithms: &str, reply: &mut Vec<u8>) -> Result<Authentication, &'static str> {
    let known =
        |code| [Algorithm::Md5, Algorithm::Sha256].into_iter().find(|&it| Some(it as u32) == code);
    let algorithm = algorithms.split(',').map(text::number).find_map(known);
    let algorithm = algorithm.ok_or("it offers neither MD5 nor SHA-256 for CHAP")?;
    let mut random = [0; 33];
    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())
        .map_err(|_| "the array has no random numbers")?;
    // RFC 7143 9.2.1: a challenge is as long as the hash.
    let len = if matches!(algorithm, Algorithm::Md5) { 16 } else { 32 };
    let (id, challenge) = (random[0], random[1..=len].to_vec());
    text::put(reply, "CHAP_A", algorithm as u32);
    text::put(reply, "CHAP_I", id);
    text::put(reply, "CHAP_C", format_args!("0x{}", hex(&challenge)));
    Ok(Authentication::AwaitsResponse { algorithm, id, challenge })
}

/// Answers the initiator's own challenge.
fn answer<'a>(
    value: impl Fn(&str) -> Option<&'a str>,
    algorithm: Algorithm,
    our_challenge: &[u8],
    config: &IscsiConfig,
    reply: &mut Vec<u8>,
) -> Result<(), &'static str> {
    let credentials = config.target_chap.as_ref();
    let credentials =
        credentials.ok_or("it asks for mutual CHAP, and the array has no target_chap")?;
    let id = value("CHAP_I").and_then(text::number).and_then(|id| u8::try_from(id).ok());
    let challenge = value("CHAP_C").and_then(text::binary);
    let challenge = challenge.filter(|it| (1..=MAX_CHALLENGE).contains(&it.len()));
    let (id, challenge) = id.zip(challenge).ok_or("its CHAP challenge is not valid")?;
    if challenge == our_challenge {
        return Err("it has sent the array's own CHAP challenge back");
    }
    let response = algorithm.response(id, credentials, &challenge);
    text::put(reply, "CHAP_N", &credentials.user);
    text::put(reply, "CHAP_R", format_args!("0x{}", hex(&response)));
    Ok(())
}
