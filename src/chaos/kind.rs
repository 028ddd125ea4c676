//! The kinds of move, and what each asks of the array and the options.

use crate::text::keywords;

keywords! {
    pub enum Kind {
        /// Ownership moves at once
        Failover = "failover",
        /// Ownership moves through a timed transition
        Transition = "transition",
        /// A transition fails, and leaves its controller unavailable
        FailedTransition = "failed-transition",
        /// A port goes offline or is removed
        Port = "port",
        /// One host's cable is pulled
        Link = "link",
        /// An HBA is unplugged
        Unplug = "unplug",
        /// A controller goes down
        Controller = "controller",
        /// A nexus loss, LU reset, hard reset or power cycle
        Reset = "reset",
        /// Commands are held or delayed
        Stall = "stall",
        /// Commands fail in a way that a host retries
        Fault = "fault",
        /// Every path fails at once
        Blackout = "blackout",
        /// Commands are held until they time out
        Silent = "silent",
        /// Commands run, and their replies are lost
        LostReply = "lost-reply",
        /// A spare LUN is added or removed
        Lun = "lun",
        /// A LUN grows
        Resize = "resize",
        /// A spare LUN gets another number, or its number another LUN
        Renumber = "renumber",
        /// A guest migrates
        Migrate = "migrate",
        /// multipathd is restarted, or killed and started
        Restart = "restart",
        /// multipathd is reconfigured
        Reconfigure = "reconfigure",
        /// A host deletes the disks of a path, and later scans for them
        Delete = "delete",
        /// A host flushes a map
        Flush = "flush",
        /// A host reboots
        Reboot = "reboot",
        /// A host registers, reserves, preempts, releases or clears
        Reservation = "reservation",
        /// A host's LUNs are unmapped on one port
        Unmap = "unmap",
        /// A spare LUN is write-protected, or that is lifted
        Protect = "protect",
        /// A controller goes down, and its commands hang before they fail
        StalledController = "stalled-controller",
        /// A host takes the disks of a path offline, and later sets them running
        Offline = "offline",
        /// A host has the kernel read its disks' properties again
        Rescan = "rescan",
    }
}

impl Kind {
    /// A seed must keep its scenario from one release to the next, so no kind ever joins these.
    pub const DEFAULT: &[Self] = &[
        Self::Failover,
        Self::Transition,
        Self::FailedTransition,
        Self::Port,
        Self::Link,
        Self::Unplug,
        Self::Controller,
        Self::Reset,
        Self::Stall,
        Self::Fault,
        Self::Blackout,
    ];

    /// For the same reason, `--all-kinds` ends here.
    pub fn is_in_all_kinds(self) -> bool {
        self as u8 <= Self::Reservation as u8
    }

    /// It needs a QEMU that chaos has started, or leaves the array other than the next seed expects it.
    pub fn needs_private_array(self) -> bool {
        self.changes_luns() || matches!(self, Self::Migrate | Self::Reservation)
    }

    pub fn changes_luns(self) -> bool {
        matches!(self, Self::Lun | Self::Resize | Self::Renumber | Self::Unmap | Self::Protect)
    }

    /// It ends workloads and starts them again, which a `--workload` does not allow.
    pub fn needs_default_workload(self) -> bool {
        matches!(self, Self::Reboot | Self::Reservation)
    }

    /// It has a host scan every path, and Linux makes no disk of one that is unavailable.
    pub fn scans(self) -> bool {
        matches!(
            self,
            Self::Lun | Self::Renumber | Self::Delete | Self::Reboot | Self::Unmap | Self::Protect
        )
    }
}
