//! Reading what is added to a file in a guest.

use crate::failure::Failure;
use crate::qemu::GuestFile;
use crate::scenario::host::shell::Shell;
use crate::text::shell_word;
use crate::wait::Cancel;

const CHUNK: usize = 64 << 10;
/// Of one read, so that a guest that logs without end does not keep the reader for ever.
const MAX_CHUNKS: usize = 16;

#[derive(Debug, Clone)]
pub struct Tail {
    path: String,
    offset: u64,
    access: Access,
    /// The start of a line whose end has not been written yet.
    partial: Vec<u8>,
}

#[derive(Debug, Clone, Copy)]
enum Access {
    /// Also after an error, when it is not known how far the agent has read.
    Closed,
    /// The agent's own file commands start no process, and so cost the guest next to nothing.
    Open(GuestFile),
    /// The agent allows only `guest-exec`.
    ByCommand,
}

impl Tail {
    pub fn new(path: String, offset: u64) -> Self {
        Self { path, offset, access: Access::Closed, partial: Vec::new() }
    }

    /// The new whole lines. `None` if the file can no longer be read, as after a restart.
    pub fn read(&mut self, shell: &Shell, cancel: Cancel) -> Result<Option<String>, Failure> {
        for _ in 0..MAX_CHUNKS {
            let Some(bytes) = self.read_chunk(shell, cancel)? else { return Ok(None) };
            self.offset += bytes.len() as u64;
            self.partial.extend(&bytes);
            if bytes.len() < CHUNK {
                break;
            }
        }
        let end = self.partial.iter().rposition(|&byte| byte == b'\n').map(|at| at + 1);
        let end = end.unwrap_or(if self.partial.len() >= CHUNK { self.partial.len() } else { 0 });
        let lines: Vec<_> = self.partial.drain(..end).collect();
        Ok(Some(String::from_utf8_lossy(&lines).into_owned()))
    }

    fn read_chunk(&mut self, shell: &Shell, cancel: Cancel) -> Result<Option<Vec<u8>>, Failure> {
        let file = match self.access {
            Access::Closed => shell.agent.open(&self.path, self.offset, cancel)?,
            Access::Open(file) => Some(file),
            Access::ByCommand => None,
        };
        if let Some(file) = file {
            self.access = Access::Closed;
            let bytes = shell.agent.read(file, CHUNK, cancel)?;
            if bytes.is_some() {
                self.access = Access::Open(file);
                return Ok(bytes);
            }
            // A handle that has worked and does no longer is from before a restart.
            if self.offset > 0 {
                return Ok(None);
            }
        }
        self.access = Access::ByCommand;
        let (path, first) = (shell_word(&self.path), self.offset + 1);
        let exit = shell.run(
            &format!("[ -r {path} ] && tail -c +{first} {path} 2>/dev/null | head -c {CHUNK}"),
            cancel,
        )?;
        Ok(exit.succeeded().then_some(exit.bytes))
    }

    pub fn is_cheap(&self) -> bool {
        !matches!(self.access, Access::ByCommand)
    }

    pub fn close(self, shell: &Shell, cancel: Cancel) {
        if let Access::Open(file) = self.access {
            // A handle that stays open costs the agent one descriptor.
            let _ = shell.agent.close(file, cancel);
        }
    }
}
