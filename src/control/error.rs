//! The error that every verb and command can end in, and its exit status.

use serde::{Deserialize, Serialize};

use crate::array::Refusal;
use crate::config::UnknownName;
use crate::text::FileError;

/// Why a verb did not succeed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ErrorKind {
    /// An expectation or guest step failed. This always points at the host under test.
    Failed,
    /// Bad usage or a bad file.
    Usage,
    /// The array refuses, or it or QEMU cannot be reached.
    Refused,
}

impl ErrorKind {
    pub fn exit_status(self) -> u8 {
        match self {
            Self::Failed => 1,
            Self::Usage => 2,
            Self::Refused => 3,
        }
    }
}

impl Error {
    pub fn failed(message: impl ToString) -> Self {
        Self { kind: ErrorKind::Failed, message: message.to_string() }
    }

    pub fn usage(message: impl ToString) -> Self {
        Self { kind: ErrorKind::Usage, message: message.to_string() }
    }

    pub fn refused(message: impl ToString) -> Self {
        Self { kind: ErrorKind::Refused, message: message.to_string() }
    }
}

impl From<UnknownName> for Error {
    fn from(error: UnknownName) -> Self {
        Self::usage(error)
    }
}

impl From<FileError> for Error {
    fn from(error: FileError) -> Self {
        Self::usage(error)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Mistake(message) => Self::usage(message),
            Refusal::NotNow(message) => Self::refused(message),
        }
    }
}
