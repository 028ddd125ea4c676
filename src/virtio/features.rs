//! The virtio features that the back end offers, and what it does about the others. QEMU lets a
//! driver accept whatever the options of `-device` turn on, whether or not we offered it.

use virtio_bindings::virtio_config::*;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use virtio_bindings::virtio_scsi::{
    VIRTIO_SCSI_F_CHANGE, VIRTIO_SCSI_F_HOTPLUG, VIRTIO_SCSI_F_INOUT, VIRTIO_SCSI_F_T10_PI,
};

/// vhost-user's own feature bits. Without PROTOCOL_FEATURES, rings need no SET_VRING_ENABLE.
pub const PROTOCOL_FEATURES: u32 = 30;
pub const LOG_ALL: u32 = 26;

pub const OFFERED: u64 = 1 << VIRTIO_F_VERSION_1
    | 1 << PROTOCOL_FEATURES
    | 1 << LOG_ALL
    | 1 << VIRTIO_RING_F_INDIRECT_DESC
    | 1 << VIRTIO_RING_F_EVENT_IDX
    | 1 << VIRTIO_SCSI_F_HOTPLUG
    | 1 << VIRTIO_SCSI_F_CHANGE
    | 1 << VIRTIO_SCSI_F_T10_PI;

/// Not offered, and harmless: the front end implements these alone, or we behave so anyway.
const TOLERATED: u64 = 1 << VIRTIO_F_NOTIFY_ON_EMPTY
    | 1 << VIRTIO_F_ANY_LAYOUT
    | 1 << VIRTIO_F_ORDER_PLATFORM
    | 1 << VIRTIO_F_SR_IOV
    | 1 << VIRTIO_F_NOTIFICATION_DATA
    | 1 << VIRTIO_F_NOTIF_CONFIG_DATA
    | 1 << VIRTIO_F_RING_RESET;

/// The features under which we would misread a request or break a promise to the driver: the
/// bit, what it means, and the remedy.
#[rustfmt::skip]
const REFUSED: [(u32, &str, &str); 4] = [
    (VIRTIO_SCSI_F_INOUT, "bidirectional commands", "turn VIRTIO_SCSI_F_INOUT off in the front end"),
    (VIRTIO_F_ACCESS_PLATFORM, "addresses behind an IOMMU", "remove iommu_platform=on from QEMU's -device"),
    (VIRTIO_F_RING_PACKED, "packed rings", "remove packed=on from QEMU's -device"),
    (VIRTIO_F_IN_ORDER, "completion in order", "remove in_order=on from QEMU's -device"),
];

/// Refuses the features that cannot be served, and returns the bits that we do not know.
pub fn check(features: u64) -> Result<u64, String> {
    let refused = REFUSED.iter().filter(|(bit, ..)| features >> bit & 1 == 1);
    let reasons: Vec<_> = refused
        .map(|(_, what, remedy)| format!("the array does not support {what}; {remedy}"))
        .collect();
    match reasons.is_empty() {
        true => Ok(features & !(OFFERED | TOLERATED)),
        false => Err(reasons.join("; ")),
    }
}
