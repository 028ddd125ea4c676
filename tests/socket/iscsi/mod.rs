//! The iSCSI target, from an initiator that writes each byte as RFC 7143 lays it out, and from libiscsi.

mod conformance;
mod initiator;
mod login;
mod management;
mod peers;
mod transfers;
mod verbs;
