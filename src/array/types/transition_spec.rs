//! How a script says that a transition should go.

use std::time::Duration;

use crate::text::keywords;

keywords! {
    /// The ways of answering during a transition (T10/06-390r1 5.8.2.5, T10/00-232r1 5.6.2).
    #[derive(Default)]
    pub enum During {
        /// 04/0A, but for the commands that T10/06-390r1 lets through
        #[default]
        NotReady = "not-ready",
        /// 04/0A to every command
        Inaccessible = "inaccessible",
        /// BUSY to every command
        Busy = "busy",
        /// As in the state being left
        Old = "old",
        /// As in the state being entered
        New = "new",
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct TransitionSpec {
    pub over: Duration,
    pub during: During,
    pub fail: bool,
    pub silent: bool,
}
