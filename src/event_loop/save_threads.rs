//! Writes saved state on threads of its own, one for each save.

use std::sync::{Arc, mpsc};
use std::thread;

use vmm_sys_util::eventfd::EventFd;

use crate::array::SaveJob;
use crate::array::saved::Nvram;
use crate::engine::{EndedSave, Saver};

pub struct SaveThreads {
    nvram: Arc<dyn Nvram>,
    wake: Arc<EventFd>,
    sender: mpsc::Sender<EndedSave>,
    ended: mpsc::Receiver<EndedSave>,
    running: usize,
}

impl SaveThreads {
    /// `wake` is signalled when a save ends.
    pub fn new(nvram: Arc<dyn Nvram>, wake: Arc<EventFd>) -> Self {
        let (sender, ended) = mpsc::channel();
        Self { nvram, wake, sender, ended, running: 0 }
    }
}

impl Saver for SaveThreads {
    fn submit(&mut self, job: SaveJob) {
        self.running += 1;
        let (nvram, sender, wake) = (self.nvram.clone(), self.sender.clone(), self.wake.clone());
        let end = move |saved| _ = sender.send(saved).map(|()| wake.write(1));
        // The job follows the thread, so that it is not lost with one that cannot start.
        let (give, given) = mpsc::channel::<SaveJob>();
        let end_there = end.clone();
        let work = move || {
            for job in given {
                let result = job.write(&*nvram);
                end_there((job, result));
            }
        };
        match thread::Builder::new().name("save".into()).spawn(work) {
            Ok(_) => _ = give.send(job),
            Err(error) => {
                end((job, Err(format!("no thread can be started to save state: {error}"))))
            }
        }
    }

    fn finished(&mut self, wait: bool) -> Option<EndedSave> {
        let saved = match self.running {
            0 => None,
            _ if wait => self.ended.recv().ok(),
            _ => self.ended.try_recv().ok(),
        };
        saved.inspect(|_| self.running -= 1)
    }

    fn is_busy(&self) -> bool {
        self.running > 0
    }
}
