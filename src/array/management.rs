//! Task management functions (SAM-5 7).

use super::clearing::Event;
use super::command::{Command, Effect, Ending, Scope, Wait, WaitKey};
use super::events::{About, EventKind};
use super::fault_spec::{FaultAction, OpFilter};
use super::{Array, journal};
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
    /// One that virtio-scsi does not define.
    Unknown,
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
            Self::Unknown => "an unknown function",
        }
    }

    fn tag(self) -> Option<u64> {
        if let Self::AbortTask(tag) | Self::QueryTask(tag) = self { Some(tag) } else { None }
    }

    fn is_op(self, op: OpFilter) -> bool {
        match op {
            OpFilter::Abort => matches!(self, Self::AbortTask(_) | Self::AbortTaskSet),
            OpFilter::LunReset => self == Self::LunReset,
            OpFilter::Tmf => true,
            OpFilter::Read
            | OpFilter::Write
            | OpFilter::Io
            | OpFilter::Tur
            | OpFilter::Rtpg
            | OpFilter::Code(_) => false,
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

impl Service {
    fn name(self) -> &'static str {
        match self {
            Self::Complete => "FUNCTION COMPLETE",
            Self::Succeeded => "FUNCTION SUCCEEDED",
            Self::Rejected => "FUNCTION REJECTED",
            Self::IncorrectLun => "INCORRECT LUN",
            Self::TransportFailure => "TRANSPORT_FAILURE",
        }
    }
}

/// A function from its arrival to its response.
#[derive(Debug)]
pub struct FunctionRequest {
    pub nexus: NexusId,
    lun: LunId,
    function: Function,
    /// The command with the function's tag, if there was one when the function arrived.
    command: Option<String>,
    /// How often the nexus had been lost by then. A function does not outlive its nexus.
    losses: u64,
    /// The rule that hit it. A function meets the rules once.
    rule: Option<u32>,
}

impl FunctionRequest {
    /// The sender's commands that the function names.
    fn scope(&self) -> Scope {
        let lun = (self.function != Function::NexusReset).then_some(self.lun);
        Scope { nexus: Some(self.nexus), lun, tag: self.function.tag() }
    }

    fn for_command(&self) -> String {
        self.command.as_ref().map_or(String::new(), |command| format!(", for {command}"))
    }
}

impl Array {
    /// `find` gives a command of the task set that is in a scope.
    pub fn receive_function<'a>(
        &self,
        nexus: NexusId,
        lun: LunId,
        function: Function,
        find: impl Fn(Scope) -> Option<&'a Command>,
    ) -> FunctionRequest {
        let losses = self.fabric[nexus].losses;
        let request = FunctionRequest { nexus, lun, function, command: None, losses, rule: None };
        let command = function.tag().and_then(|_| find(request.scope())).map(journal::describe);
        FunctionRequest { command, ..request }
    }

    /// Carries out a function, unless a rule makes it wait. `any_task` says whether the task set
    /// has a command in a scope.
    pub fn manage(
        &mut self,
        request: &mut FunctionRequest,
        any_task: impl Fn(Scope) -> bool,
    ) -> Result<Service, Wait> {
        let (nexus, lun, function, own) =
            (request.nexus, request.lun, request.function, request.scope());
        let lost = self.fabric.is_cut(nexus) || self.fabric[nexus].losses != request.losses;
        let injected =
            if lost { Some(Service::TransportFailure) } else { self.meet_function_rules(request)? };
        self.because(format!("{} on {}", function.name(), self.topology().nexus_name(nexus)));
        let service = injected.unwrap_or_else(|| match function {
            Function::NexusReset => Service::Complete,
            Function::Unknown => Service::Rejected,
            _ if !self.sees(nexus, lun) && lun != LunId::REPORT_LUNS => Service::IncorrectLun,
            Function::ClearAca => Service::Rejected,
            Function::QueryTask(_) | Function::QueryTaskSet if any_task(own) => Service::Succeeded,
            _ => Service::Complete,
        });
        let message = format!(
            "{}: {}: {}{}",
            self.path_name(nexus, lun),
            function.name(),
            service.name(),
            request.for_command()
        );
        let about = About {
            function: Some(function.name().into()),
            response: Some(service.name().into()),
            tag: function.tag().map(|tag| format!("{tag:#x}")),
            command: request.command.clone(),
            fault: request.rule,
            ..self.about(Some(nexus), Some(lun))
        };
        self.record(EventKind::TaskManagement, message, about);

        let abort = |scope| Effect::End(scope, Ending::Aborted { by: nexus });
        match function {
            Function::ClearAca
            | Function::QueryTask(_)
            | Function::QueryTaskSet
            | Function::Unknown => {}
            // Linux goes on to reuse the memory of the commands that the function named.
            _ if service != Service::Complete => {
                self.effects.push_back(Effect::End(own, Ending::Abandoned))
            }
            Function::AbortTask(_) | Function::AbortTaskSet => self.effects.push_back(abort(own)),
            Function::ClearTaskSet => self.effects.push_back(abort(Scope { nexus: None, ..own })),
            Function::LunReset if lun == LunId::REPORT_LUNS => {
                self.effects.push_back(Effect::End(Scope { nexus: None, ..own }, Ending::Reset))
            }
            Function::LunReset => self.clear(Event::LunReset(lun)),
            Function::NexusReset => {
                self.lose(nexus);
                self.bring_up(nexus);
            }
        }
        Ok(service)
    }

    fn meet_function_rules(
        &mut self,
        request: &mut FunctionRequest,
    ) -> Result<Option<Service>, Wait> {
        if request.rule.is_some() {
            return Ok(None);
        }
        let function = request.function;
        let Some((_, id, action)) = self.hit_rule(
            request.nexus,
            request.lun,
            |spec| spec.op.is_some_and(|op| function.is_op(op)),
            || format!("{}{}", function.name(), request.for_command()),
        ) else {
            return Ok(None);
        };
        request.rule = Some(id);
        let wait = |until| Err(Wait { key: WaitKey::Rule(id), until });
        match action {
            FaultAction::Hold => wait(None),
            FaultAction::Delay { delay } => wait(Some(self.now + delay.0)),
            FaultAction::Transport => Ok(Some(Service::TransportFailure)),
            FaultAction::Reject => Ok(Some(Service::Rejected)),
            FaultAction::Sense { .. } | FaultAction::Status { .. } => {
                unreachable!("such a rule matches no function")
            }
        }
    }
}
