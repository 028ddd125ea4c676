//! Task management functions (RFC 7143 11.5, 11.6; RFC 7144 6).

use super::context::{Context, End};
use super::early::Early;
use super::tasks::{OpenFunction, State, Tasks};
use crate::array::{Function, FunctionResponse};
use crate::iscsi::negotiation::Parameters;
use crate::iscsi::output::Output;
use crate::iscsi::pdu::{FINAL, Field, Header, Reply};

const TASK_REASSIGN: u8 = 8;

#[derive(Debug, Clone, Copy)]
enum Response {
    Complete = 0,
    NoSuchTask = 1,
    NoSuchLun = 2,
    NoReassignment = 4,
    NotSupported = 5,
    Succeeded = 7,
    Rejected = 255,
}

impl Tasks {
    pub(super) fn manage(&mut self, header: Header, early: &mut Early, cx: &mut Context<'_>) {
        let referenced = header.get(Field::REFERENCED_TAG);
        let function = match header.flags() & !FINAL {
            1 => Function::AbortTask(referenced.into()),
            2 => Function::AbortTaskSet,
            3 => Function::ClearAca,
            4 => Function::ClearTaskSet,
            5 => Function::LunReset,
            6 => Function::TargetWarmReset,
            7 => Function::TargetColdReset,
            TASK_REASSIGN => return respond(&header, Response::NoReassignment, cx.output),
            9 => Function::QueryTask(referenced.into()),
            10 => Function::QueryTaskSet,
            11 => Function::NexusReset,
            _ => Function::Unknown,
        };
        let mut open =
            OpenFunction { header, function, serial: self.next_serial(), lacks_task: false };
        if let Function::AbortTask(_) = function
            && !self.commands.get(&referenced).is_some_and(|task| open.names(task))
        {
            // RFC 7143 11.5.1: a command that has yet to come counts as received, and as aborted.
            let (missing, own) = (header.get(Field::REF_CMD_SN), header.get(Field::CMD_SN));
            let is_earlier = own.wrapping_sub(missing).cast_signed() > 0;
            open.lacks_task = !is_earlier || cx.output.place_in_window(missing).is_none();
            if !open.lacks_task {
                early.skip(missing);
            }
        }
        self.functions.push(open);
        cx.engine.end_batch(self.memory());
        let token = cx.token(header.task_tag());
        cx.engine.manage(token, self.nexus, header.lun(), function);
    }

    /// The engine has completed the commands that the function has ended, and this does so for the others.
    pub(super) fn end_function(
        &mut self,
        tag: u32,
        response: FunctionResponse,
        parameters: &Parameters,
        cx: &mut Context<'_>,
    ) -> Result<(), End> {
        let Some(at) = self.functions.iter().position(|it| it.header.task_tag() == tag) else {
            return Ok(());
        };
        let open = self.functions.remove(at);
        let kept = self.commands.iter().filter(|(_, it)| !matches!(it.state, State::WithEngine));
        let named = Vec::from_iter(kept.filter(|(_, task)| open.names(task)).map(|(&tag, _)| tag));
        let code = match response {
            FunctionResponse::TransportFailure => {
                return Err(End::Orderly("a task management function has failed in transport"));
            }
            FunctionResponse::Complete if open.is_query() && !named.is_empty() => {
                Response::Succeeded
            }
            FunctionResponse::Complete if open.lacks_task => Response::NoSuchTask,
            FunctionResponse::Complete => Response::Complete,
            FunctionResponse::Succeeded => Response::Succeeded,
            FunctionResponse::IncorrectLun => Response::NoSuchLun,
            FunctionResponse::Rejected => match open.function {
                Function::Unknown | Function::ClearAca => Response::NotSupported,
                _ => Response::Rejected,
            },
        };
        for tag in named {
            match code {
                Response::Complete => self.forget(tag, cx),
                _ => self.go_on(tag, parameters, cx),
            }
        }
        cx.engine.end_batch(self.memory());
        respond(&open.header, code, cx.output);
        match (open.function, code) {
            (Function::NexusReset | Function::TargetColdReset, Response::Complete) => {
                Err(End::Orderly("the initiator has asked for a reset that ends it"))
            }
            _ => Ok(()),
        }
    }
}

fn respond(request: &Header, response: Response, output: &mut Output) {
    output.end_request(request.is_numbered());
    let header = Header::new(Reply::Function, FINAL, request.task_tag());
    output.respond(header.with_bytes(2, &[response as u8]), &[]);
}
