//! One verb being carried out, and the ways in which it can use the array.

use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};

use crate::array::{Admin, Array, TransitionId};
use crate::control::Error;
use crate::server::session::Session;

pub struct Request<'a> {
    pub session: &'a Session<'a>,
    /// The verb's words, which become the cause of the events that follow from it.
    pub cause: String,
    /// The longest that the verb waits before it replies.
    pub wait: Duration,
}

impl Request<'_> {
    /// Reads the array, and replies with what `read` returns.
    pub fn query<T: Serialize + Send + 'static>(
        self,
        read: impl FnOnce(&Array) -> T + Send + 'static,
    ) -> Result<Value, Error> {
        to_json(self.session.call(|engine| Ok(read(&engine.array)))?)
    }

    /// Changes the array, and replies with an empty result.
    pub fn change(
        self,
        change: impl FnOnce(&mut Admin<'_>) -> Result<(), Error> + Send + 'static,
    ) -> Result<Value, Error> {
        self.apply(change).map(|()| no_result())
    }

    /// Begins a transition, and replies at once or, with `--wait`, when it has ended.
    pub fn transition(
        self,
        begin: impl FnOnce(&mut Admin<'_>) -> Result<TransitionId, Error> + Send + 'static,
    ) -> Result<Value, Error> {
        let (session, wait) = (self.session, self.wait);
        let id = self.apply(begin)?;
        if !wait.is_zero() {
            session
                .wait_for(wait, move |engine| Ok((!engine.array.is_running(id)).then_some(())))?;
        }
        Ok(no_result())
    }

    /// Changes the array with the verb as the cause, and returns what `change` does.
    pub fn apply<T: Send + 'static>(
        self,
        change: impl FnOnce(&mut Admin<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let cause = self.cause;
        self.session.call(move |engine| change(&mut engine.array.admin(cause)))
    }
}

pub fn no_result() -> Value {
    json!({})
}

/// Call this on the client's thread: a large status would hold up commands on the engine's.
pub fn to_json(result: impl Serialize) -> Result<Value, Error> {
    serde_json::to_value(result)
        .map_err(|error| Error::refused(format!("the result cannot be written as JSON: {error}")))
}
