//! The `portal` verb: what only an iSCSI target can do to a host.

use super::Admin;
use crate::array::types::events::EventKind;
use crate::array::types::iscsi::{Digest, LoginPolicy, Session, Signal};
use crate::array::types::{Effect, Refusal};
use crate::config::{NexusId, Place};

impl Admin<'_> {
    pub fn set_logins(&mut self, place: Place, policy: LoginPolicy) -> Result<(), Refusal> {
        let (nexuses, topology) = (self.iscsi_nexuses(place)?, self.topology());
        let what = match policy {
            LoginPolicy::Accept => "are accepted".to_owned(),
            LoginPolicy::Hang => "hang".to_owned(),
            LoginPolicy::Refuse => "are refused".to_owned(),
            LoginPolicy::Redirect(to) => {
                let name = topology.port_name(to);
                if nexuses.iter().any(|&nexus| topology.port_of(nexus) == to) {
                    return Err(Refusal::Mistake(format!("port {name} would redirect to itself")));
                }
                format!("are redirected to {name}")
            }
        };
        for nexus in nexuses {
            if std::mem::replace(&mut self.fabric[nexus].logins, policy) != policy {
                let message = format!("the logins of {} {what}", topology.nexus_name(nexus));
                self.signal(nexus, Signal::Changed, message);
            }
        }
        Ok(())
    }

    pub fn request_logout(&mut self, place: Place) -> Result<(), Refusal> {
        for nexus in self.sessions(place, "session", |_| true)? {
            let message = format!("{} is asked to log out", self.topology().nexus_name(nexus));
            self.signal(nexus, Signal::RequestLogout, message);
        }
        Ok(())
    }

    pub fn send_bad_digest(&mut self, place: Place, digest: Digest) -> Result<(), Refusal> {
        let has_it = |session: Session| match digest {
            Digest::Header => session.header_digest,
            Digest::Data => session.data_digest,
        };
        for nexus in self.sessions(place, &format!("session with {digest} digests"), has_it)? {
            let name = self.topology().nexus_name(nexus);
            let message = format!("the next {digest} digest for {name} is to be wrong");
            self.signal(nexus, Signal::BadDigest(digest), message);
        }
        Ok(())
    }

    fn signal(&mut self, nexus: NexusId, signal: Signal, message: String) {
        self.cx.record(EventKind::Setting, message, self.cx.about(Some(nexus), None));
        self.cx.emit(Effect::Signal(nexus, signal));
    }

    fn iscsi_nexuses(&self, place: Place) -> Result<Vec<NexusId>, Refusal> {
        if !self.fabric.has_portals() {
            let advice = "give `serve` --iscsi, or `run` --transport iscsi";
            return Err(Refusal::Mistake(format!("the array has no portals; {advice}")));
        }
        Ok(self.topology().nexuses_in(place))
    }

    /// The nexuses that have such a session, of which there must be one. `kind` has it in words.
    fn sessions(
        &self,
        place: Place,
        kind: &str,
        wanted: impl Fn(Session) -> bool,
    ) -> Result<Vec<NexusId>, Refusal> {
        let mut nexuses = self.iscsi_nexuses(place)?;
        nexuses.retain(|&nexus| self.fabric[nexus].session().is_some_and(&wanted));
        if nexuses.is_empty() {
            let name = self.topology().place_name(place).unwrap_or("the array");
            return Err(Refusal::NotNow(format!("{name} has no {kind}")));
        }
        Ok(nexuses)
    }
}
