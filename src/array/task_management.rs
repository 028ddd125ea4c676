//! Carries out task management functions (SAM-5 7).

use super::Array;
use super::commands::Command;
use super::context::{Cause, Context};
use super::disruption::{lose_nexus, power_on, reset_lun};
use super::fabric::Fabric;
use super::faults::Faults;
use super::types::events::{About, EventKind};
use super::types::{AbortReason, Effect, Function, FunctionResponse, Scope, Wait};
use crate::config::{LunId, NexusId};

/// A function from its arrival to its response.
#[derive(Debug)]
pub struct FunctionRequest {
    pub nexus: NexusId,
    /// The number that it was sent to, and the LUN that had it.
    number: LunId,
    lun: LunId,
    function: Function,
    /// The command with the function's tag, if there was one when the function arrived.
    command: Option<String>,
    /// The nexus's count of losses on arrival, and then once the function is carried out. If that
    /// changes while the function waits, the function fails.
    losses: u64,
    /// The rule that hit the function. It is not matched again when its wait ends.
    rule: Option<u32>,
}

impl FunctionRequest {
    pub fn what(&self) -> (NexusId, LunId, Function) {
        (self.nexus, self.number, self.function)
    }

    /// The sender's commands that the function names.
    fn scope(&self) -> Scope {
        let lun = self.function.names_lun().then_some(self.lun);
        let number = lun.and(Some(self.number));
        Scope { nexus: Some(self.nexus), lun, tag: self.function.tag(), number }
    }

    fn has_lost_path(&self, fabric: &Fabric) -> bool {
        fabric[self.nexus].is_cut() || fabric[self.nexus].losses() != self.losses
    }

    /// The response that a fault rule gives in the function's place, or the wait that it imposes.
    fn apply_rules(
        &mut self,
        faults: &mut Faults,
        cx: &mut Context<'_>,
    ) -> Result<Option<FunctionResponse>, Wait> {
        if self.rule.is_some() {
            return Ok(None);
        }
        let describe = || format!("{}{}", self.function.name(), self.for_command());
        let hit = faults.match_function(self.nexus, self.lun, self.function, describe, cx);
        self.rule = hit.as_ref().map(|hit| hit.rule);
        hit.map(|hit| hit.apply_to_function()).transpose()
    }

    fn record(&self, response: FunctionResponse, cx: &mut Context<'_>) {
        let Self { nexus, lun, function, .. } = *self;
        let message = format!(
            "{}: {}: {}{}",
            cx.path_name(nexus, lun),
            function.name(),
            response.name(),
            self.for_command()
        );
        let about = About {
            function: Some(function.name().into()),
            response: Some(response.name().into()),
            tag: function.tag().map(|tag| format!("{tag:#x}")),
            command: self.command.clone(),
            fault: self.rule,
            ..cx.about(Some(nexus), Some(lun))
        };
        cx.record(EventKind::TaskManagement, message, about);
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
        number: LunId,
        function: Function,
        find: impl Fn(Scope) -> Option<&'a Command>,
    ) -> FunctionRequest {
        let (lun, losses) = (self.luns.at(nexus, number), self.fabric[nexus].losses());
        let request =
            FunctionRequest { nexus, number, lun, function, command: None, losses, rule: None };
        let command = function.tag().and_then(|_| find(request.scope())).map(Command::describe);
        FunctionRequest { command, ..request }
    }

    /// Carries out a function, unless a rule makes it wait. `any_task` says whether the task set
    /// has a command in a scope.
    pub fn manage(
        &mut self,
        request: &mut FunctionRequest,
        any_task: impl Fn(Scope) -> bool,
    ) -> Result<FunctionResponse, Wait> {
        let (nexus, lun, function, own) =
            (request.nexus, request.lun, request.function, request.scope());
        let Self { env, luns, fabric, faults, .. } = self;
        let cx = &mut env.context(Cause::Request { name: function.name(), nexus });
        let injected = if request.has_lost_path(fabric) {
            Some(FunctionResponse::TransportFailure)
        } else {
            request.apply_rules(faults, cx)?
        };
        let number = luns.get(lun).and_then(|lun| lun.number_for(&fabric[nexus]));
        let lun_exists = number == Some(request.number) || lun == LunId::REPORT_LUNS;

        let response = injected.unwrap_or_else(|| match function {
            _ if !function.names_lun() => FunctionResponse::Complete,
            Function::Unknown => FunctionResponse::Rejected,
            _ if !lun_exists => FunctionResponse::IncorrectLun,
            Function::ClearAca => FunctionResponse::Rejected,
            Function::QueryTask(_) | Function::QueryTaskSet if any_task(own) => {
                FunctionResponse::Succeeded
            }
            _ => FunctionResponse::Complete,
        });
        request.record(response, cx);

        let (cause, has_session) = (cx.cause(), fabric[nexus].has_session());
        let abort = |scope| Effect::Abort(scope, AbortReason::Requested { by: nexus, cause });
        match function {
            Function::ClearAca
            | Function::QueryTask(_)
            | Function::QueryTaskSet
            | Function::Unknown => {}
            _ if response != FunctionResponse::Complete && has_session => {}
            // virtio_scsi goes on to reuse the memory of the commands that the function named.
            _ if response != FunctionResponse::Complete => {
                cx.emit(Effect::Abort(own, AbortReason::Abandoned))
            }
            Function::AbortTask(_) | Function::AbortTaskSet => cx.emit(abort(own)),
            Function::ClearTaskSet => cx.emit(abort(Scope { nexus: None, ..own })),
            Function::LunReset => reset_lun(lun, Some(nexus), luns, fabric, cx),
            Function::TargetWarmReset => {
                for lun in luns.visible_to(&fabric[nexus]) {
                    reset_lun(lun, Some(nexus), luns, fabric, cx);
                }
            }
            Function::TargetColdReset => {
                let about = cx.about(Some(nexus), None);
                cx.record(EventKind::Reset, "the array has a cold reset".into(), about);
                power_on(Some(nexus), luns, fabric, cx);
            }
            // The transport ends the session, once it has sent the response.
            Function::NexusReset if has_session => cx.emit(abort(own)),
            Function::NexusReset => {
                lose_nexus(nexus, luns, fabric, cx);
                fabric[nexus].bring_up(cx);
            }
        }
        request.losses = fabric[nexus].losses();
        Ok(response)
    }

    /// The response of a function that was carried out, and has since waited for disk jobs. It cannot
    /// come over a path that has failed meanwhile.
    pub fn response_after_wait(
        &mut self,
        request: &FunctionRequest,
        response: FunctionResponse,
    ) -> FunctionResponse {
        if response == FunctionResponse::TransportFailure || !request.has_lost_path(&self.fabric) {
            return response;
        }
        let cause = Cause::Request { name: request.function.name(), nexus: request.nexus };
        request.record(FunctionResponse::TransportFailure, &mut self.env.context(cause));
        FunctionResponse::TransportFailure
    }
}
