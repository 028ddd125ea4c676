//! Task management functions and their service responses (SAM-5 7).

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
    /// These two are iSCSI's (RFC 7143 11.5.1).
    TargetWarmReset,
    TargetColdReset,
    /// One that the transport does not define.
    Unknown,
}

impl Function {
    /// The bits of REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS: SAM-5's functions above, but CLEAR ACA.
    pub const SUPPORTED: [u8; 2] = [0xdc, 0x03];
    /// The bit that iSCSI adds to the first byte.
    pub const TARGET_RESET_SUPPORTED: u8 = 0x02;

    pub fn name(self) -> &'static str {
        match self {
            Self::AbortTask(_) => "ABORT TASK",
            Self::AbortTaskSet => "ABORT TASK SET",
            Self::ClearAca => "CLEAR ACA",
            Self::ClearTaskSet => "CLEAR TASK SET",
            Self::NexusReset => "I_T NEXUS RESET",
            Self::LunReset => "LOGICAL UNIT RESET",
            Self::QueryTask(_) => "QUERY TASK",
            Self::QueryTaskSet => "QUERY TASK SET",
            Self::TargetWarmReset => "TARGET WARM RESET",
            Self::TargetColdReset => "TARGET COLD RESET",
            Self::Unknown => "an unknown function",
        }
    }

    pub fn is_target_reset(self) -> bool {
        matches!(self, Self::TargetWarmReset | Self::TargetColdReset)
    }

    /// Whether it is for one LUN, and not for all.
    pub fn names_lun(self) -> bool {
        self != Self::NexusReset && !self.is_target_reset()
    }

    pub fn tag(self) -> Option<u64> {
        if let Self::AbortTask(tag) | Self::QueryTask(tag) = self { Some(tag) } else { None }
    }
}

/// The service response of a function.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FunctionResponse {
    Complete,
    Succeeded,
    Rejected,
    IncorrectLun,
    TransportFailure,
}

impl FunctionResponse {
    pub fn name(self) -> &'static str {
        match self {
            Self::Complete => "FUNCTION COMPLETE",
            Self::Succeeded => "FUNCTION SUCCEEDED",
            Self::Rejected => "FUNCTION REJECTED",
            Self::IncorrectLun => "INCORRECT LUN",
            Self::TransportFailure => "TRANSPORT_FAILURE",
        }
    }
}
