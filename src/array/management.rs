//! Task management functions (SAM-5 7).

use super::Array;
use super::clearing::Event;
use super::command::{Effect, Ending, Scope};
use super::events::EventKind;
use crate::config::{LunId, NexusId};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Function {
    AbortTask(u64),
    AbortTaskSet,
    ClearAca,
    ClearTaskSet,
    NexusReset,
    LunReset,
    QueryTask(u64),
    QueryTaskSet,
}

impl Function {
    /// The bits of REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS: all of the above but CLEAR ACA.
    pub(super) const SUPPORTED: [u8; 2] = [0xdc, 0x03];

    fn name(self) -> &'static str {
        match self {
            Self::AbortTask(_) => "ABORT TASK",
            Self::AbortTaskSet => "ABORT TASK SET",
            Self::ClearAca => "CLEAR ACA",
            Self::ClearTaskSet => "CLEAR TASK SET",
            Self::NexusReset => "I_T NEXUS RESET",
            Self::LunReset => "LOGICAL UNIT RESET",
            Self::QueryTask(_) => "QUERY TASK",
            Self::QueryTaskSet => "QUERY TASK SET",
        }
    }
}

/// The service response of a function.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Service {
    Complete,
    Succeeded,
    Rejected,
    IncorrectLun,
    TransportFailure,
}

impl Array {
    /// Carries out a function. `any_task` says whether the task set has a command in a scope.
    pub fn manage(
        &mut self,
        nexus: NexusId,
        lun: LunId,
        function: Function,
        any_task: impl Fn(Scope) -> bool,
    ) -> Service {
        self.because(format!("{} on {}", function.name(), self.topology().nexus_name(nexus)));
        let own = Scope { nexus: Some(nexus), lun: Some(lun), tag: None };
        let query = |scope| if any_task(scope) { Service::Succeeded } else { Service::Complete };
        let service = match function {
            _ if self.fabric.is_cut(nexus) => Service::TransportFailure,
            Function::NexusReset => Service::Complete,
            _ if !self.sees(nexus, lun) => Service::IncorrectLun,
            Function::ClearAca => Service::Rejected,
            Function::QueryTask(tag) => query(Scope { tag: Some(tag), ..own }),
            Function::QueryTaskSet => query(own),
            _ => Service::Complete,
        };
        let outcome = match service {
            Service::Complete => "FUNCTION COMPLETE",
            Service::Succeeded => "FUNCTION SUCCEEDED",
            Service::Rejected => "FUNCTION REJECTED",
            Service::IncorrectLun => "INCORRECT LUN",
            Service::TransportFailure => "TRANSPORT_FAILURE",
        };
        self.record_on_path(
            EventKind::TaskManagement,
            nexus,
            lun,
            format!("{}: {outcome}", function.name()),
        );

        let abort = |scope| Effect::End(scope, Ending::Aborted { by: nexus });
        match function {
            _ if service != Service::Complete => {}
            Function::AbortTask(tag) => {
                self.effects.push_back(abort(Scope { tag: Some(tag), ..own }))
            }
            Function::AbortTaskSet => self.effects.push_back(abort(own)),
            Function::ClearTaskSet => self.effects.push_back(abort(Scope { nexus: None, ..own })),
            Function::LunReset => self.clear(Event::LunReset(lun)),
            Function::NexusReset => {
                self.lose(nexus);
                self.bring_up(nexus);
            }
            Function::ClearAca | Function::QueryTask(_) | Function::QueryTaskSet => {}
        }
        service
    }
}
