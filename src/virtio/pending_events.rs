//! The LUN changes that wait for a driver to post buffers on its event queue.

use std::collections::{HashSet, VecDeque};

use crate::array::Notice;

/// A change that is already waiting moves to the back. That bounds the list, and leaves the
/// latest change of each LUN last.
#[derive(Debug, Default)]
pub struct PendingEvents {
    order: VecDeque<Notice>,
    present: HashSet<Notice>,
}

impl PendingEvents {
    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    pub fn push(&mut self, notice: Notice) {
        if !self.present.insert(notice) {
            self.order.retain(|&other| other != notice);
        }
        self.order.push_back(notice);
    }

    pub fn pop(&mut self) -> Option<Notice> {
        self.order.pop_front().inspect(|notice| _ = self.present.remove(notice))
    }
}
